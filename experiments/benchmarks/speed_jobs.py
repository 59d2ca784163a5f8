"""The models that speed.py times, and how it times them. Compilation is left out, and a job's best round counts."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jtraffic as jt
from jtraffic.engine.process import Process

AR, MA = np.poly([0.99, 0.9, 0.7, 0.4, -0.3]), np.poly([0.97, 0.8, 0.5, 0.1, -0.6])
POLYNOMIAL = (1.0, 0.5, 0.12, 0.02, 0.003, 0.0003)

STREAMS, LENGTH = 4096, 8192
TARMA = jt.tarma(ar=-AR[1:], ma=MA[1:], polynomial=POLYNOMIAL)
CAPP = jt.capp(([0.6, 0.4, 0], [[-2, 1, 0], [0, -2, 2], [0, 0, -0.5]]), ar=-AR[1:], ma=MA[1:])
MMPP = jt.mmpp(rates=[10, 100], switching=[[0, 0.5], [2, 0]])
SCENE: dict[str, Any] = {"mean": 30_000, "ar": (0.98, 0.4), "deviations": (4000, 3000), "change": 0.02}
SCENE |= {"change_means": (80_000, 55_000), "change_deviations": (6000, 4000)}
HURST, WINDOW_HURST, WINDOW, SHAPE = 0.8, 0.6, 32, 1.5

Job = Callable[[], Any]
"""Gives the samples that it made, or their number."""


def bulk(model: Process, streams: int, length: int, **options: Any) -> Job:
    return lambda: jt.generate(model, jax.random.key(0), streams=streams, length=length, **options).block_until_ready()


def inside_jit(model: Process, streams: int, length: int) -> Job:
    compiled = jax.jit(lambda model, key: jt.generate(model, key, streams=streams, length=length))
    return lambda: compiled(model, jax.random.key(0)).block_until_ready()


def in_blocks(model: Process, streams: int, block: int, count: int) -> Job:
    """Each round is a new stream with an end, so that none gains from blocks that an earlier one made ahead."""
    blocks = functools.partial(jt.stream, model, jax.random.key(0), streams=streams, block=block, length=block * count)
    return lambda: sum(each.block_until_ready().size for each in blocks())


def race(jobs: dict[str, Job], rounds: int, clock: Callable[[], float] = time.perf_counter) -> dict[str, float]:
    """Million samples a second. The jobs take turns."""
    sizes, best = {name: _size(job()) for name, job in jobs.items()}, dict.fromkeys(jobs, np.inf)
    for _ in range(rounds):
        for name, job in jobs.items():
            began = clock()
            job()
            best[name] = min(best[name], clock() - began)
    return {name: sizes[name] / best[name] / 1e6 for name in jobs}


def _size(made: Any) -> int:
    return made if isinstance(made, int) else made.size


def table(header: list[str], rows: list[list[str]]) -> None:
    print(*(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)), "", sep="\n", flush=True)
