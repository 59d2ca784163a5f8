"""Cut a job to fit an accelerator's memory, or refuse it with the way out."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jtraffic.engine import backend
from jtraffic.engine.process import Process
from jtraffic.engine.sizes import even_share
from jtraffic.engine.tiles import Tiling, column_count
from jtraffic.errors import InputError, is_out_of_memory

_WATCHED = 2**20  # events; a smaller job is not waited for, so that the caller's next one can be sent meanwhile
_BATCHES_A_CALL = 16  # one that suits the host is too small a job for an accelerator
_WAY_OUT = "ask for fewer at a time with `first`, or use jt.stream or jt.export"

# The tile that fitted, for each that did not. JAX waits for seconds before it gives an allocation up.
_cuts: dict[tuple[object, ...], Tiling] = {}


def cut_to_fit(run: Callable[[Tiling], Array], process: Process, streams: int, length: int, tiling: Tiling) -> Array:
    """Run a job, in ever smaller tiles until it fits. Only a trial tells how much of a shared card is free."""
    size, limit = streams * length * column_count(process) * tiling.dtype.itemsize, backend.memory()
    job = f"{streams:,} streams of {length:,} samples do not fit in memory: they take {size / 1e9:.3g} GB"
    if limit is not None and size > limit:
        allowed = f"JAX may use {limit / 1e9:.3g} GB on the device {backend.description()}"
        raise InputError(f"{job}, and {allowed}; {_WAY_OUT}")
    name = jax.tree.structure(process), streams, length, tiling
    tried: Tiling | None = _cuts.get(name, tiling)
    while tried is not None:
        try:
            values = run(tried) if streams * length <= _WATCHED else run(tried).block_until_ready()
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            tried = tried.smaller(process)
        else:
            if tried != tiling:
                _cuts[name] = tried
            return values
    raise InputError(f"{job}, and too little is free on the device {backend.description()}; {_WAY_OUT}")


@contextmanager
def refusing_overflow(streams: int, block: int) -> Iterator[None]:
    """For a stream, whose state and block have sizes that the user chose."""
    try:
        yield
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        job = f"{streams:,} streams in blocks of {block:,} do not fit in memory on the device {backend.description()}"
        raise InputError(f"{job}; ask for fewer streams or shorter blocks") from None


def in_batches(draw: Callable[..., Any], first: int, streams: int, most: int) -> Iterator[tuple[int, np.ndarray]]:
    """The streams of `draw(streams=, first=)` on the host, at most so many at a time, with the number of the first."""
    batch = even_share(streams, most * (_BATCHES_A_CALL if backend.is_accelerated() else 1))
    for start in range(first, first + streams, batch):
        overlap = max(0, start + batch - first - streams)  # the last call keeps the shape that is already compiled
        values = np.asarray(draw(streams=batch, first=start - overlap))[overlap:]
        yield from ((start + low, values[low : low + most]) for low in range(0, len(values), most))
