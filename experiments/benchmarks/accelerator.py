"""The tables of `speed.py --device`: every family on JAX's default device, with results that stay there."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jtraffic as jt

from .environments import events_stepped
from .speed_jobs import CAPP, HURST, MMPP, SCENE, SHAPE, TARMA, WINDOW, WINDOW_HURST, Job, bulk, in_blocks, race, table

WIDE, LONG, BLOCK = (16_384, 4096), (64, 10**6), 1024
ENVIRONMENTS, STEPS, EVENTS_A_SLOT = 8192, 200, 3

_TIMED = jt.tarma(ar=[0.9], polynomial=[0.01, 0.002], channel="gap")


def on_device(fitted: jt.Model, shrink: int, rounds: int) -> None:
    _families(fitted, shrink, rounds)
    _by_time(fitted, shrink, rounds)


def _families(fitted: jt.Model, shrink: int, rounds: int) -> None:
    models = {
        "TARMA": TARMA,
        "CAPP": CAPP,
        "MMPP": MMPP,
        "scene video": jt.scene_video(**SCENE),
        "M/G/∞": jt.mginf(rate=1, shape=SHAPE),
        "fGn": jt.fgn(HURST),
        "cascade": jt.cascade(hurst=HURST, window_hurst=WINDOW_HURST, window=WINDOW, mean=5000),
        "fitted": fitted,
        "a mix of two fitted": jt.mix([fitted, fitted]),
        "a schedule of TARMA": jt.schedule(_TIMED, [0, 60], [50, 150]),
    }
    (streams, length), key = (max(1, WIDE[0] // shrink), WIDE[1]), jax.random.key(0)
    normals = jax.jit(lambda key: jax.random.normal(key, (streams, length)))
    plain = jax.jit(functools.partial(_plain_scan, streams=streams, length=length))
    jobs = {"normal": lambda: normals(key).block_until_ready(), "scan": lambda: plain(key).block_until_ready()}
    normal, scan = race(jobs, rounds).values()
    print(f"Million samples a second. `jax.random.normal`: {normal:.4g}; AR(1) by `lax.scan`: {scan:.4g}.\n")
    header = ["model", "first call, s", f"{streams:,} × {length:,}", "over `normal`", "over the scan"]
    header += [f"{LONG[0]} × {LONG[1] // shrink:,}", "`stream`", "inside `lax.scan`", "error of the mean"]
    rows = []
    for name, model in models.items():
        began, wide = time.perf_counter(), bulk(model, streams, length)
        made = wide()
        first, means = time.perf_counter() - began, np.asarray(made.mean(axis=(0, 1)))
        off = np.max(abs(means - model.mean()) / np.sqrt(np.asarray(made.var(axis=(0, 1))) + 1e-30))
        jobs = {"wide": wide, "long": bulk(model, LONG[0], LONG[1] // shrink)}
        jobs |= {"stream": in_blocks(model, streams, BLOCK, length // BLOCK), "scan": _scanned(model, streams, length)}
        rate, *others = race(jobs, rounds).values()
        figures = (f"{figure:.3g}" for figure in (first, rate, rate / normal, rate / scan, *others))
        rows.append([name, *figures, f"{off:.3f} σ"])
    table(header, rows)


def _plain_scan(key: jax.Array, streams: int, length: int) -> jax.Array:
    shocks = jax.random.normal(key, (length, streams))
    return jax.lax.scan(lambda last, shock: (0.9 * last + shock,) * 2, jnp.zeros(streams), shocks, unroll=8)[1].T


def _scanned(model: jt.Model, streams: int, length: int) -> Job:
    """A stream that is stepped as a training loop does."""
    batches = jt.stream(model, jax.random.key(0), streams=streams, block=BLOCK, length=length)

    def step(state: Any, _: None) -> tuple[Any, jax.Array]:
        state, block = batches.step(state)
        return state, block.mean(axis=(0, 1))

    scan = jax.jit(functools.partial(jax.lax.scan, step, length=length // BLOCK))
    return lambda: scan(batches.state)[1].block_until_ready().size * streams * BLOCK


def _by_time(fitted: jt.Model, shrink: int, rounds: int) -> None:
    rows, count, key = [], max(1, ENVIRONMENTS // shrink), jax.random.key(0)
    for name, model in (("TARMA", _TIMED), ("MMPP", MMPP), ("fitted", fitted)):
        seconds = EVENTS_A_SLOT * float(model.mean()[model.channels.index("gap")])
        stepped = functools.partial(events_stepped, jt.environment(model, seconds), key, rows=count, steps=STEPS)
        jobs = [functools.partial(jt.generate_slots, model, key, streams=count, slots=STEPS, seconds=seconds)]
        jobs += [functools.partial(stepped, resets=resets) for resets in (False, True)]
        counted = {str(place): functools.partial(_finished, job, count * STEPS) for place, job in enumerate(jobs)}
        rows.append([name, *(f"{rate:.3g}" for rate in race(counted, rounds).values())])
    print(f"Million slots a second, of {EVENTS_A_SLOT} events each, in {count:,} streams:\n")
    table(["model", "`generate_slots`", "environments", "with a reset in 100 steps"], rows)


def _finished(job: Job, size: int) -> int:
    jax.block_until_ready(job())
    return size
