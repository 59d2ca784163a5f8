"""The tables of docs/performance.md: speed beside NumPy+SciPy and Numba, scaling, memory, and where the time goes.

Needs Numba (`pip install -e '.[peers]'`), a quiet machine, and 4 GB free in the temporary folder. Compilation is left
out, the jobs of a table take turns, and the best round of each counts. A sample is one channel of one event.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the baselines have threads of their own

import argparse
import functools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import speed_baselines as baselines

import jtraffic as jt
from jtraffic.engine.noise import Noise
from jtraffic.engine.threads import cores
from jtraffic.process import Columns, Process

STREAMS, LENGTH = 4096, 8192
TARMA = jt.tarma(ar=-baselines.AR[1:], ma=baselines.MA[1:], polynomial=baselines.POLYNOMIAL)
CAPP = jt.capp(([0.6, 0.4, 0], [[-2, 1, 0], [0, -2, 2], [0, 0, -0.5]]), ar=-baselines.AR[1:], ma=baselines.MA[1:])
MMPP = jt.mmpp(rates=[10, 100], switching=[[0, 0.5], [2, 0]])

Job = Callable[[], np.ndarray]


def ours(model: Process, streams: int, length: int, **options: Any) -> Job:
    return lambda: np.asarray(jt.generate(model, jax.random.key(0), streams=streams, length=length, **options))


def race(jobs: dict[str, Job], rounds: int, clock: Callable[[], float] = time.perf_counter) -> dict[str, float]:
    """Million samples a second."""
    sizes, best = {name: job().size for name, job in jobs.items()}, dict.fromkeys(jobs, np.inf)
    for _ in range(rounds):
        for name, job in jobs.items():
            began = clock()
            job()
            best[name] = min(best[name], clock() - began)
    return {name: sizes[name] / best[name] / 1e6 for name in jobs}


def table(header: list[str], rows: list[list[str]]) -> None:
    print(*(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)), "", sep="\n", flush=True)


def require_same_process(job: Job, rival: Job) -> None:
    """Means, and products of channels at four lags, agree to five standard errors, taken across streams."""

    def figures(samples: np.ndarray) -> np.ndarray:
        x = np.atleast_3d(samples)[:512, 1000:].astype(float)  # the TARMA baselines start at rest
        products = [x[:, lag:].swapaxes(1, 2) @ x[:, : x.shape[1] - lag] / x.shape[1] for lag in (0, 1, 10, 1000)]
        return np.hstack([x.mean(axis=1), np.diff(x, axis=1).var(axis=1), *(p.reshape(len(x), -1) for p in products)])

    one, other = figures(job()), figures(rival())
    distance = abs(one.mean(axis=0) - other.mean(axis=0)) / np.sqrt((one.var(axis=0) + other.var(axis=0)) / len(one))
    if not distance.max() < 5:
        sys.exit(f"a baseline makes another process: its figures are {distance.round(1)} standard errors away")


def rivals(fitted: jt.TransformedGaussian, shrink: int, rounds: int) -> None:
    streams, rival = STREAMS // shrink, functools.partial(functools.partial, baselines.on_all_cores)
    fill, shape = baselines.fitted_in_scipy(fitted, LENGTH), (streams // 2, LENGTH, len(fitted.channels))
    jobs = {
        "TARMA in NumPy+SciPy": rival(baselines.tarma_in_scipy, streams, LENGTH),
        "TARMA in Numba": rival(baselines.tarma_in_numba, streams, LENGTH),
        "TARMA": ours(TARMA, streams, LENGTH),
        "TARMA, time-major": ours(TARMA, streams, LENGTH, time_major=True),
        "TARMA, one stream of 10⁸": ours(TARMA, 1, 10**8 // shrink),
        "TARMA, 100,000 streams of 256": ours(TARMA, 100_000 // shrink, 256),
        "CAPP": ours(CAPP, streams, LENGTH),
        "MMPP": ours(MMPP, streams, LENGTH),
        "fitted in NumPy+SciPy": rival(fill, *shape),
        "fitted": ours(fitted, streams // 2, LENGTH),
        "fitted, time-major": ours(fitted, streams // 2, LENGTH, time_major=True),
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
    rows = [[name, f"{rates[name] / rates[f'{name}, time-major']:.2f}"] for name in ("TARMA", "fitted")]
    table(["model", "speed of the default layout over time-major"], rows)


def scaling(fitted: jt.Model, shrink: int, rounds: int) -> None:
    rows = []
    for name, model, streams in (("TARMA", TARMA, 2048 // shrink), ("fitted", fitted, 1024 // shrink)):
        shapes = {"base": (streams, LENGTH), "wide": (10 * streams, LENGTH), "long": (streams, 10 * LENGTH)}
        rates = race({job: ours(model, *shape) for job, shape in shapes.items()}, rounds)
        rows.append([name, *(f"{10 * rates['base'] / rates[job]:.1f}" for job in ("wide", "long"))])
    table(["model", "time for ten times the streams", "time for ten times the length"], rows)


def writing(fitted: jt.Model, shrink: int) -> None:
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


def profile(fitted: Any, shrink: int, rounds: int) -> None:
    """Each share is the processor time that a stage adds to those before it."""
    rows, banks = [], (fitted.latent.factor, fitted.latent.carrier)
    for name, model, filters in (("TARMA", TARMA, (TARMA.latent,)), ("fitted", fitted, banks)):
        stages = [*(Cut(filters, model.channels, depth) for depth in range(3)), model]
        streams = STREAMS // shrink // len(model.channels)
        jobs = {str(depth): ours(stage, streams, LENGTH) for depth, stage in enumerate(stages)}
        costs = 1e3 / np.array([*race(jobs, rounds, time.process_time).values()])
        rows.append([name, *(f"{share:.0%}" for share in np.diff(costs, prepend=0) / costs[-1]), f"{costs[-1]:.1f}"])
    table(["model", "memory", "noise", "filter", "marginal", "processor ns a sample"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="ethernet", help="the fitted model: tables over a modulated pole bank")
    parser.add_argument("--shrink", type=int, default=1, help="make every job this many times smaller")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    fitted: Any = jt.load(options.model)
    print(f"{cores()} cores, JAX {jax.__version__} on {jax.default_backend()}; fitted: {fitted.summary()}\n")
    writing(fitted, options.shrink)
    for measure in (rivals, scaling, profile):
        measure(fitted, options.shrink, options.rounds)


if __name__ == "__main__":
    main()
