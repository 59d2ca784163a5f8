"""Speed beside NumPy+SciPy and Numba, by each route, at scale, and by stage, for docs/evidence/performance.md.

Needs Numba (`pip install -e '.[peers]'`), a quiet machine, and 4 GB free in the temporary folder. A sample is one
channel of one event. With --device it needs only jtraffic, and times every family on a GPU, or on whatever
else JAX runs on.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the baselines have threads of their own

import argparse
import functools
import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from benchmarks.accelerator import on_device
from benchmarks.speed_jobs import (
    CAPP,
    HURST,
    LENGTH,
    MMPP,
    SCENE,
    SHAPE,
    STREAMS,
    TARMA,
    WINDOW,
    WINDOW_HURST,
    Job,
    bulk,
    in_blocks,
    inside_jit,
    race,
    table,
)

import jtraffic as jt
from jtraffic.engine.noise import Noise
from jtraffic.engine.parallel.threads import cores
from jtraffic.engine.process import Columns, Process
from jtraffic.engine.xla import memory

# Tables over a modulated pole bank, which NumPy and SciPy can imitate.
BANK = Path(__file__).parents[1] / "tests" / "storage" / "model_files" / "v1" / "ready-ethernet.json"
TABLES = ("writing", "rivals", "families", "files", "default", "routes", "scaling", "profile")


def require_same_process(job: Job, rival: Job) -> None:
    """Means, and products of channels at four lags, agree to five standard errors, taken across streams."""

    def figures(samples: np.ndarray) -> np.ndarray:
        x = np.atleast_3d(np.asarray(samples))[:512, 1000:].astype(float)  # the TARMA baselines start at rest
        products = [x[:, lag:].swapaxes(1, 2) @ x[:, : x.shape[1] - lag] / x.shape[1] for lag in (0, 1, 10, 1000)]
        return np.hstack([x.mean(axis=1), np.diff(x, axis=1).var(axis=1), *(p.reshape(len(x), -1) for p in products)])

    one, other = figures(job()), figures(rival())
    distance = abs(one.mean(axis=0) - other.mean(axis=0)) / np.sqrt((one.var(axis=0) + other.var(axis=0)) / len(one))
    if not distance.max() < 5:
        sys.exit(f"a baseline makes another process: its figures are {distance.round(1)} standard errors away")


def rivals(fitted: jt.Model, shrink: int, rounds: int) -> None:
    from benchmarks import speed_baselines as baselines

    def in_new_memory() -> Any:
        memory.forget()
        return tarma()

    streams, rival = STREAMS // shrink, functools.partial(functools.partial, baselines.on_all_cores)
    bank, tarma = jt.load(BANK), bulk(TARMA, streams, LENGTH)
    jobs = {
        "TARMA in NumPy+SciPy": rival(baselines.tarma_in_scipy, streams, LENGTH),
        "TARMA in Numba": rival(baselines.tarma_in_numba, streams, LENGTH),
        "TARMA, into new memory": in_new_memory,
        "TARMA": tarma,  # which reuses the memory of the job before it, as a loop of calls does
        "TARMA, `rounds=13`": bulk(TARMA, streams, LENGTH, rounds=13),
        "TARMA, time-major": bulk(TARMA, streams, LENGTH, time_major=True),
        "TARMA, one stream of 10⁸": bulk(TARMA, 1, 10**8 // shrink),
        "TARMA, 100,000 streams of 256": bulk(TARMA, 100_000 // shrink, 256),
        "bank in NumPy+SciPy": rival(baselines.bank_in_scipy(bank, LENGTH), streams // 2, LENGTH, 2),
        "bank": bulk(bank, streams // 2, LENGTH),
        "fitted": bulk(fitted, streams // 2, LENGTH),
        "fitted, time-major": bulk(fitted, streams // 2, LENGTH, time_major=True),
    }
    for name in jobs:
        if " in " in name:
            require_same_process(jobs[name.split()[0]], jobs[name])
    rates = race(jobs, rounds)

    def over(name: str, tool: str) -> str:
        baseline = rates.get(f"{name.split()[0].rstrip(',')} in {tool}")
        return f"{rates[name] / baseline:.2f}" if baseline else ""

    rows = [[name, f"{rate:.0f}", over(name, "NumPy+SciPy"), over(name, "Numba")] for name, rate in rates.items()]
    table(["job", "million samples a second", "over NumPy+SciPy", "over Numba"], rows)


def _both_clocks(jobs: dict[str, Job], rounds: int) -> list[dict[str, float]]:
    return [race(jobs, rounds, clock) for clock in (time.process_time, time.perf_counter)]


def families(fitted: jt.Model, shrink: int, rounds: int) -> None:
    """Each family beside what a user would write for it, on all cores."""
    from benchmarks import speed_baselines as baselines

    cascade = jt.cascade(hurst=HURST, window_hurst=WINDOW_HURST, window=WINDOW, mean=5000)
    pairs = {
        "TARMA": (TARMA, "Numba", baselines.tarma_in_numba),
        "CAPP": (CAPP, "Numba", baselines.capp_in_numba),
        "MMPP": (MMPP, "Numba", baselines.mmpp_in_numba),
        "scene video": (jt.scene_video(**SCENE), "Numba", baselines.scene_in_numba()),
        "fGn": (jt.fgn(hurst=HURST), "NumPy+SciPy", baselines.fgn_in_scipy(LENGTH)),
        "cascade": (cascade, "NumPy+SciPy", baselines.cascade_in_scipy(cascade, LENGTH)),
    }
    for rate in (1, 10):
        pairs[f"M/G/∞, {rate} a slot"] = jt.mginf(rate=rate, shape=SHAPE), "NumPy", baselines.mginf_in_numpy(rate)
    alone = "M/G/∞, 1 a slot, the baseline on one core"
    pairs[alone] = pairs["M/G/∞, 1 a slot"]
    rows, streams = [], STREAMS // shrink
    for name, (model, tool, fill) in pairs.items():
        rival = functools.partial(baselines.on_all_cores, fill, streams, LENGTH, most=1 if name == alone else None)
        jobs = {"ours": bulk(model, streams, LENGTH), tool: rival}
        if "M/G" not in name:  # that baseline starts empty, and takes millions of slots to fill
            require_same_process(*jobs.values())
        busy, passed = _both_clocks(jobs, rounds)
        ratios = (f"{rates['ours'] / rates[tool]:.2f}" for rates in (busy, passed))
        rows.append([name, f"{1e3 / busy['ours']:.1f}", tool, *ratios])
    table(["model", "processor ns a sample", "baseline", "over it, in processor time", "by the clock"], rows)


def files(fitted: jt.Model, shrink: int, rounds: int) -> None:
    """An export, beside `jt.generate` followed by Polars writing the same rows and a sync. CSV stands in for pcap."""
    from benchmarks import polars_baselines

    rows, key, length = [], jax.random.key(0), 10**7 // shrink
    cases = [("csv", fitted, 1), ("csv", fitted, 1000), ("jsonl", jt.load("llm-4"), 1), ("pcap", fitted, 1)]
    for suffix, model, streams in cases:
        with tempfile.TemporaryDirectory() as folder:
            ours, theirs = Path(folder, f"ours.{suffix}"), Path(folder, "theirs")
            size = {"streams": streams, "length": length // streams}

            def export(model: jt.Model = model, path: Path = ours, size: dict[str, int] = size) -> int:
                jt.export(model, key, path, **size)
                return length

            def write(values: Any, model: jt.Model = model, suffix: str = suffix, path: Path = theirs) -> int:
                return polars_baselines.write(np.asarray(values), model.channels, suffix, path)

            made = bulk(model, *size.values())
            jobs = {"ours": export, "both": lambda write=write, made=made: write(made())}
            rates = race(jobs | {"Polars": functools.partial(write, made())}, rounds)
            sizes = (f"{path.stat().st_size / length:.0f}" for path in (ours, theirs))
            ratios = (f"{rates['ours'] / rates[name]:.2f}" for name in ("both", "Polars"))
            rows.append([suffix, f"{streams:,}", f"{rates['ours']:.1f}", *ratios, *sizes])
    over = ["over `generate` and Polars", "over Polars alone"]
    table(["format", "streams", "million rows a second", *over, "bytes a row", "in Polars"], rows)


def default(fitted: jt.Model, shrink: int, rounds: int) -> None:
    streams = STREAMS // shrink // 2
    jobs = {"`ethernet-2`": bulk(jt.load("ethernet-2"), streams, LENGTH), "fitted": bulk(fitted, streams, LENGTH)}
    busy, passed = _both_clocks(jobs | {"fitted, inside `jit`": inside_jit(fitted, streams, LENGTH)}, rounds)
    rows = [
        [name, f"{1e3 / busy[name]:.0f}", *(f"{rates[name] / rates['`ethernet-2`']:.2f}" for rates in (busy, passed))]
        for name in busy
    ]
    table(["job", "processor ns a sample", "over `ethernet-2`, in processor time", "by the clock"], rows)


def routes(fitted: jt.Model, shrink: int, rounds: int) -> None:
    """Each route over one call of `generate` for as many samples."""
    rows, key = [], jax.random.key(0)
    clocks = {"by the clock": time.perf_counter, "in processor time": time.process_time}
    for (name, model), (measure, clock) in itertools.product((("TARMA", TARMA), ("fitted", fitted)), clocks.items()):
        streams = STREAMS // shrink // len(model.channels)
        batch = max(1, streams // 8)
        with tempfile.TemporaryDirectory() as folder:

            def export(model: jt.Model = model, streams: int = streams, folder: str = folder) -> int:
                jt.export(model, key, Path(folder, "out.npz"), streams=streams, length=LENGTH)
                return streams * LENGTH * len(model.channels)

            ones = np.ones(streams * LENGTH * len(model.channels), np.float32)

            def disk(ones: np.ndarray = ones, folder: str = folder) -> int:
                with Path(folder, "plain").open("wb") as file:
                    ones.tofile(file)
                    os.fsync(file.fileno())
                return ones.size

            jobs = {"npz": export, "disk": disk}
            jobs |= {"jit": inside_jit(model, streams, LENGTH), "warm": bulk(model, streams, LENGTH)}
            jobs |= {"bulk": jobs["warm"], "blocks": in_blocks(model, 256, 128, streams * LENGTH // (256 * 128))}
            rates = race(jobs, rounds, clock)
        small = {"batch": bulk(model, batch, LENGTH), "jit batch": inside_jit(model, batch, LENGTH)}
        rates |= race(small, 4 * rounds, clock)
        ratios = [rates["jit batch"] / rates["batch"]]
        ratios += [rates[job] / rates["bulk"] for job in ("jit", "blocks", "npz", "disk")]
        rows.append([f"{name}, {measure}", *(f"{ratio:.2f}" for ratio in ratios)])
    sizes = [f"inside `jit`, {STREAMS // shrink * LENGTH * 4 // part >> 20} MiB" for part in (8, 1)]
    table(["model", *sizes, "`stream`, 256 streams in blocks of 128", "writing .npz", "the disk alone"], rows)


def scaling(fitted: jt.Model, shrink: int, rounds: int) -> None:
    rows = []
    for name, model, streams in (("TARMA", TARMA, 2048 // shrink), ("fitted", fitted, 1024 // shrink)):
        shapes = {"base": (streams, LENGTH), "wide": (10 * streams, LENGTH), "long": (streams, 10 * LENGTH)}
        rates = race({job: bulk(model, *shape) for job, shape in shapes.items()}, rounds)
        rows.append([name, *(f"{10 * rates['base'] / rates[job]:.1f}" for job in ("wide", "long"))])
    table(["model", "time for ten times the streams", "time for ten times the length"], rows)


def writing(fitted: jt.Model, shrink: int, rounds: int) -> None:
    """Runs first: a child's peak starts at its parent's size."""
    rows = []
    for name, model, streams in (("TARMA", TARMA, 1), ("fitted", fitted, 1000)):
        length = 10**9 // (streams * len(model.channels) * shrink)
        with tempfile.TemporaryDirectory() as folder:
            jt.save(model, Path(folder, "model.json"))
            command = f"-m jtraffic.cli generate model.json --streams {streams} --length {length} -o out.npz".split()
            began = time.perf_counter()
            child = subprocess.Popen([sys.executable, *command], cwd=folder, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(child.pid, 0)
            seconds = time.perf_counter() - began
        if status:
            sys.exit("jtraffic generate failed")
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
        rows.append([f"{name}, {streams:,} × {length:,}", f"{peak:.2f}", f"{seconds:.0f}"])
    table(["written to .npz", "peak memory, GB", "seconds"], rows)


class Cut(Process):
    """A model cut short: it writes constants (depth 0), its noise (1), or its filtered noise (2)."""

    filters: tuple[Any, ...]
    channels: tuple[str, ...] = eqx.field(static=True)
    depth: int = eqx.field(static=True)

    def prepare(self, steps: int) -> Any:
        return [part.prepare(steps) for part in self.filters]

    def start(self, plan: Any, noise: Noise) -> Any:
        return [part.start(own, noise) for part, own in zip(self.filters, plan, strict=True)]

    def advance(self, plan: Any, state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        state, columns = list(state), []
        for index, part in enumerate(self.filters):
            if self.depth == 2:
                state[index], made = part.advance(plan[index], state[index], noise.fork(index), steps)
            elif self.depth == 1:
                made = noise.fork(index).normal(steps, len(state[index])).reshape(-1, steps)
            else:
                made = jnp.full((part.width, steps), state[index][0, 0])
            columns += list(made)
        width = len(self.channels)
        return state, tuple(sum(columns[channel::width]) for channel in range(width))

    def correlation(self, lags: Any) -> Any:
        raise NotImplementedError


def profile(fitted: jt.Model, shrink: int, rounds: int) -> None:
    """Each share is the processor time that a stage adds to those before it."""
    bank: Any = jt.load(BANK)
    rows, banks = [], (bank.latent.factor, bank.latent.carrier)
    for name, model, filters in (("TARMA", TARMA, (TARMA.latent,)), ("bank", bank, banks)):
        stages = [*(Cut(filters, model.channels, depth) for depth in range(3)), model]
        streams = STREAMS // shrink // len(model.channels)
        jobs = {str(depth): bulk(stage, streams, LENGTH) for depth, stage in enumerate(stages)}
        costs = 1e3 / np.array([*race(jobs, rounds, time.process_time).values()])
        rows.append([name, *(f"{share:.0%}" for share in np.diff(costs, prepend=0) / costs[-1]), f"{costs[-1]:.1f}"])
    table(["model", "memory", "noise", "filter", "marginal", "processor ns a sample"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", action="store_true", help="make the tables for a GPU, which are the default on one")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES, help="make only these tables")
    parser.add_argument("--model", default="ethernet-4", help="the fitted model: a file, or a ready model")
    parser.add_argument("--shrink", type=int, default=1, help="make every job this many times smaller")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    fitted, device = jt.load(options.model), jax.devices()[0].device_kind
    print(f"{cores()} cores, JAX {jax.__version__} on {device}; fitted: {fitted.summary()}\n")
    measures = dict(zip(TABLES, (writing, rivals, families, files, default, routes, scaling, profile), strict=True))
    on_a_card = options.device or (jax.default_backend() != "cpu" and options.only is TABLES)
    for measure in [on_device] if on_a_card else [measures[name] for name in TABLES if name in options.only]:
        measure(fitted, options.shrink, options.rounds)


if __name__ == "__main__":
    main()
