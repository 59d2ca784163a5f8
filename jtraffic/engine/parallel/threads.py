"""Share a job among the cores of a CPU.

Python threads that each run their own streams beat XLA's threads, which meet after every small operation.
"""

import contextvars
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jtraffic.engine import backend
from jtraffic.engine.parallel.cores import cores
from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.xla.compiling import Program, is_being_traced, thread_options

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


def host_jit(function: Callable[..., Result], static_argnums: Sequence[int], **options: Any) -> Program[Result]:
    """`jax.jit` for one of our threads. Such a function cannot be called under another transformation."""
    return Program(function, static_argnums, options=thread_options, **options)


def in_parallel(work: Callable[[int], Result], items: Sequence[int]) -> list[Result]:
    if len(items) == 1 and not is_being_traced():  # a thread of ours is outside any trace
        return [standard_promotion(work)(items[0])]
    return begin(work, items)()


def begin(work: Callable[[int], Result], items: Sequence[int]) -> Callable[[], list[Result]]:
    """Start the work on our threads, and give a function that waits for its results."""
    context, run = contextvars.copy_context(), as_here(standard_promotion(work))
    return functools.partial(list, _pool(os.getpid()).map(lambda item: context.copy().run(run, item), items))


def as_here(work: Callable[[Any], Result]) -> Callable[[Any], Result]:
    """The work, for another thread to do with this thread's device and precision."""
    wide = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
    return backend.as_here(jax.enable_x64(wide)(work))


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(cores(), "jtraffic")
