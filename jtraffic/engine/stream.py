"""Streams block by block, without end and in constant memory."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Key

from jtraffic.engine import request, threads, tiles
from jtraffic.engine.fusion import stored
from jtraffic.engine.tiles import Cursor, Tiling, even_share
from jtraffic.parameters import count, require
from jtraffic.process import Process


class StreamState(NamedTuple):
    """All that a `Stream` remembers: plain arrays, each with the streams along its first axis."""

    cursor: Cursor
    spare: Float[Array, "streams steps channels"]  # the latest tile, where blocks are not whole tiles
    unread: Int[Array, " streams"]  # how many steps at its end no block has held yet


class Stream:
    """An iterator over blocks. Save `state` for a checkpoint, and assign to it to resume."""

    def __init__(
        self, model: Process, plan: Any, state: StreamState, block: int, length: int | None, tiling: Tiling
    ) -> None:
        self.state = state
        self._model, self._plan, self._block, self._remaining, self._tiling = model, plan, block, length, tiling

    def step(self, state: StreamState) -> tuple[StreamState, Float[Array, "streams block channels"]]:
        """The state after a block, and the block. A pure function, for use inside `lax.scan`."""
        streams = len(state.unread)
        if streams * self._block < threads.PIECE // 4 or not threads.on_host(self._plan, self._model, state):
            return _step_anywhere(self._model, self._plan, state, self._block, self._tiling)
        width = even_share(streams, min(-(-streams // threads.cores()), max(1, 4 * threads.PIECE // self._block)))
        shape = (self._block, streams) if self._tiling.time_major else (streams, self._block)
        out = threads.buffer((*shape, state.spare.shape[-1]), self._tiling.dtype)
        before = jax.tree.map(np.asarray, state)
        after = jax.tree.map(np.empty_like, before)

        def fill(low: int) -> None:
            rows = slice(min(low, streams - width), low + width)
            part = jax.tree.map(lambda leaf: leaf[rows], before)
            part, values = _step_on_host(self._model, self._plan, part, self._block, self._tiling)
            (out[:, rows] if self._tiling.time_major else out[rows])[...] = values
            jax.tree.map(lambda whole, leaf: np.copyto(whole[rows], leaf), after, part)

        threads.in_parallel(fill, range(0, streams, width))
        return jax.device_put(after), threads.adopt(out)

    def __iter__(self) -> "Stream":
        return self

    def __next__(self) -> Float[Array, "streams block channels"]:
        if self._remaining == 0:
            raise StopIteration
        self.state, values = self.step(self.state)
        if self._remaining is not None:
            if self._remaining < self._block:
                values = lax.slice_in_dim(values, 0, self._remaining, axis=int(not self._tiling.time_major))
            self._remaining = max(0, self._remaining - self._block)
        return values


def stream(
    model: Process,
    key: Key[Array, ""],
    *,
    streams: int = 1,
    block: int = 1024,
    time_major: bool = False,
    first: int = 0,
    length: int | None = None,
    dtype: Any = jnp.float32,
) -> Stream:
    """The streams that `generate` gives, in blocks of shape (streams, block, channels).

    They never end unless `length` is given, and then the last block may be shorter.
    """
    request.check_model(model)
    streams, block = count("streams", streams, 1, request.MAX_STREAMS), count("block", block, 1, request.MAX_LENGTH)
    span = block
    if length is not None:
        length = count("length", length, 1, 2**40 if model.endless else request.MAX_LENGTH)
        block = min(block, length)
        span = block if model.endless else length
    advice = "this model makes each stream in one piece, so it cannot go on without end: give the length in advance"
    require(model.endless or length is not None, advice)
    tiling = Tiling.choose(model, streams, span, bool(time_major), request.sample_type(dtype))
    model, plan = tiles.prepare(model, tiling)
    cursor = tiles.start(model, plan, request.key_words(key), request.first_stream(first, streams), streams, tiling)
    shape = (streams, tiling.steps if block % tiling.steps else 0, len(model.channels))  # type: ignore[attr-defined]
    state = StreamState(cursor, jnp.zeros(shape, tiling.dtype), jnp.zeros(streams, jnp.int32))
    return Stream(model, plan, state, block, length, tiling)


def _step(model: Process, plan: Any, state: StreamState, block: int, tiling: Tiling) -> tuple[StreamState, Array]:
    whole, rest = divmod(block, tiling.steps)
    if not rest:
        cursor, values = tiles.advance(model, plan, state.cursor, whole, tiling)
        return state._replace(cursor=cursor), values

    def by_stream(cursor: Cursor, count: int) -> tuple[Cursor, Array]:
        cursor, values = tiles.advance(model, plan, cursor, count, tiling)
        return cursor, values.swapaxes(0, 1) if tiling.time_major else values

    cursor, parts = state.cursor, [state.spare]
    if whole:
        cursor, values = by_stream(cursor, whole)
        parts.append(values)
    unread = state.unread[0]
    cursor, spare = lax.cond(
        unread < rest, lambda: by_stream(cursor, 1), lambda: (cursor, parts[-1][:, -tiling.steps :])
    )
    joined = stored(lambda *parts: jnp.concatenate(parts, axis=1), *parts, spare)
    values = lax.dynamic_slice_in_dim(joined, tiling.steps - unread, block, axis=1)
    state = StreamState(cursor, spare, (state.unread - rest) % tiling.steps)
    return state, values.swapaxes(0, 1) if tiling.time_major else values


_step_anywhere = functools.partial(jax.jit, static_argnums=(3, 4))(_step)
_step_on_host = threads.host_jit(_step, (3, 4))
