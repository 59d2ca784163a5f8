"""Share a job among the cores of a CPU.

Python threads that each run their own streams beat XLA's threads, which meet after every small operation.
"""

import contextvars
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jtraffic.engine import backend
from jtraffic.engine.parallel.cores import cores
from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.xla.compiling import is_being_traced

PIECE = 2**20
"""Steps times streams that a thread makes in one call."""

Result = TypeVar("Result")


def on_host(*arguments: Any) -> bool:
    """Whether a call with these arguments runs now, on one CPU device and its path, and is not being traced."""
    if backend.is_accelerated() or is_being_traced(arguments) or not jax.sharding.get_abstract_mesh().empty:
        return False
    arrays = (leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array))
    here = {backend.device()}
    return all(array.devices() == here and jax.typeof(array).sharding.mesh.empty for array in arrays)


def in_parallel(work: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
    if len(items) == 1 and not is_being_traced():  # a thread of ours is outside any trace
        return [standard_promotion(work)(items[0])]
    futures = [submit(work, item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:  # after an error or an interrupt, the rest is not begun
            future.cancel()


def submit(work: Callable[..., Result], *arguments: Any) -> Future[Result]:
    """Start the work on one of our threads, with this thread's settings."""
    moved = backend.as_here(standard_promotion(work))
    return _pool(os.getpid()).submit(contextvars.copy_context().run, moved, *arguments)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(cores(), "jtraffic")
