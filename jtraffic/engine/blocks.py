"""Cut tiles into the blocks that a user asked for: in one program, on a mesh, or on our own threads."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jtraffic.engine import backend, tiles
from jtraffic.engine.control import loops
from jtraffic.engine.parallel import devices, threads
from jtraffic.engine.process import Process
from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.sizes import ceil_div, even_share
from jtraffic.engine.tiles import Cursor, Tiling
from jtraffic.engine.xla import memory
from jtraffic.engine.xla.compiling import Program
from jtraffic.engine.xla.fusion import stored
from jtraffic.errors import InputError, is_out_of_memory

_MOST_AHEAD = 64


class StreamState(NamedTuple):
    """All that a `Stream` remembers: plain arrays, each with the streams along its first axis."""

    cursor: Cursor
    spare: Float[Array, "streams steps channels"]  # the latest tile, where blocks are not whole tiles
    unread: Int[Array, " streams"]  # how many steps at its end no block has held yet


Ahead = Callable[[], tuple[StreamState, Callable[[], Sequence[Array]]]]
"""Waits for some small blocks. It gives the state after them, in NumPy, and a function that gives the blocks."""


@dataclasses.dataclass(frozen=True)
class Blocks:
    """All that stays the same from one block of a `Stream` to the next."""

    model: Process
    plan: Any
    block: int
    tiling: Tiling
    mesh: Mesh | None

    def is_on_host(self, state: StreamState) -> bool:
        return self.mesh is None and threads.on_host(self.plan, self.model, state)

    def most_ahead(self, streams: int) -> int:
        """How many blocks make a piece for each thread. Fewer would spend their time in calls and in waking threads."""
        return int(np.clip(threads.PIECE * min(streams, threads.cores()) // (streams * self.block), 1, _MOST_AHEAD))

    def step(self, state: StreamState) -> tuple[StreamState, Float[Array, "streams block channels"]]:
        """The next block: on our threads if it is large, and otherwise as one program that XLA runs."""
        streams, block = len(state.unread), self.block
        if streams * block >= threads.PIECE // 4 and self.is_on_host(state):
            return self._step_on_threads(state, streams)
        with refusing_overflow(streams, block):
            tiling = self.tiling.widened(self.model, devices.streams_each(streams, self.mesh))
            if self.mesh is not None:
                return _step_on_mesh(self.model, self.plan, state, block, tiling, self.mesh)
            return devices.replicated(lambda *own: _step_anywhere(*own, block, tiling), self.model, self.plan, state)

    def _step_on_threads(self, state: StreamState, streams: int) -> tuple[StreamState, Array]:
        out = memory.buffer(self.tiling.shape(streams, self.block, state.spare.shape[-1]), self.tiling.dtype)
        axis = int(self.tiling.time_major)

        def make(part: StreamState, own: slice, skip: int) -> tuple[StreamState, None]:
            part, values = _step_on_host(self.model, self.plan, part, self.block, self.tiling)
            out.swapaxes(0, axis)[own] = np.asarray(values).swapaxes(0, axis)[skip:]
            return part, None

        width = even_share(streams, min(ceil_div(streams, threads.cores()), max(1, 4 * threads.PIECE // self.block)))
        return jax.device_put(_share(make, state, width)()[0]), memory.adopt(out)

    def read_ahead(self, state: StreamState, wanted: float) -> Ahead:
        """Start on as many of the wanted small blocks as there is room for. Any count shares one program."""
        room = self.most_ahead(streams := len(state.unread))
        count = int(min(wanted, room))

        def make(part: StreamState, own: slice, skip: int) -> tuple[StreamState, Array]:
            return _steps_on_host(self.model, self.plan, part, np.int32(count), self.block, self.tiling, room)

        def finish() -> tuple[StreamState, Callable[[], Sequence[Array]]]:
            after, parts = shared()
            return after, lambda: _one_by_one(parts, streams, int(self.tiling.time_major))[:count]

        shares = threads.cores() if streams * self.block * room >= threads.PIECE // 4 else 1
        shared = _share(make, state, ceil_div(streams, shares))
        return finish


def tiling_for(model: Process, each: int, block: int, tiling: Tiling) -> Tiling:
    """A stream's tile, given the CPU's. It decides the shapes of a checkpoint, which must resume on any device.

    So an accelerator takes a longer one only if those stay the same, as they do for all models but a mix.
    """
    if not backend.is_accelerated() or (longer := tiling.lengthened(model, each, block)) == tiling:
        return tiling

    def opening(tiling: Tiling) -> Cursor:
        return tiles.start(*tiles.prepare(model, tiling), np.zeros(2, np.uint32), np.uint32(0), 1, tiling)

    shapes = [jax.eval_shape(functools.partial(opening, tile)) for tile in (tiling, longer)]
    return longer if jax.tree.leaves(shapes[0]) == jax.tree.leaves(shapes[1]) else tiling


@functools.partial(Program, static_argnums=(4, 5, 6, 7), grows_with="streams")
def start(
    model: Process, plan: Any, key: Array, first: Array, each: int, block: int, tiling: Tiling, mesh: Mesh | None
) -> StreamState:
    def make(model: Process, plan: Any, key: Array, first: Array) -> StreamState:
        first = first if mesh is None else devices.own_first(first, each, mesh)
        shape = (each, tiling.steps if block % tiling.steps else 0, tiles.column_count(model))
        cursor = tiles.start(model, plan, key, first, each, tiling)
        state = StreamState(cursor, jnp.zeros(shape, tiling.dtype), jnp.zeros(each, jnp.int32))
        return loops.varying_like(state, model, key, first)

    if mesh is None:
        return devices.replicated(make, model, plan, key, first)
    return devices.on_each(make, mesh, devices.EVERYWHERE, devices.by_stream(mesh))(model, plan, key, first)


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


def _share(
    make: Callable[[StreamState, slice, int], tuple[StreamState, Any]], state: StreamState, width: int
) -> Callable[[], tuple[StreamState, list[Any]]]:
    """Start `make` on each group of streams. The result waits for the whole new state, and the groups' other results.

    The last group overlaps the one before. Their rounding can differ, so `make` is told which streams it owns, and how
    many to skip to reach them.
    """
    streams, before = len(state.unread), jax.tree.map(np.asarray, state)
    after = jax.tree.map(np.empty_like, before)

    def run(low: int) -> Any:
        own, skip = slice(low, low + width), max(0, low + width - streams)
        part, made = make(jax.tree.map(lambda leaf: leaf[low - skip : low + width], before), own, skip)
        jax.tree.map(lambda whole, leaf: np.copyto(whole[own], np.asarray(leaf)[skip:]), after, part)
        return made

    futures = [threads.submit(run, low) for low in range(0, streams, width)]
    return lambda: (after, [future.result() for future in futures])


@functools.partial(jax.jit, static_argnums=(1, 2))
@standard_promotion
def _one_by_one(parts: list[Array], streams: int, axis: int) -> list[Array]:
    """Copy each block into memory of its own, so that a user who keeps one does not keep them all."""
    width = parts[0].shape[axis + 1]
    last = lax.slice_in_dim(parts[-1], len(parts) * width - streams, width, axis=axis + 1)
    return [jnp.concatenate(rows, axis) for rows in zip(*map(jnp.unstack, [*parts[:-1], last]), strict=True)]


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
    # Rows differ in `unread` once a user has replaced some with rows of another state.
    short, kept = state.unread < rest, (cursor, parts[-1][:, -tiling.steps :])

    def where_short(new: Array, old: Array) -> Array:
        return jnp.where(short.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    def topped_up() -> tuple[Cursor, Array]:
        return jax.tree.map(where_short, by_stream(cursor, 1), kept)

    # An accelerator makes one tile too many sooner than wait for the host, unless a tile serves many blocks.
    always = backend.is_accelerated() and 2 * block >= tiling.steps
    cursor, spare = topped_up() if always else lax.cond(short.any(), topped_up, lambda: kept)
    joined = stored(lambda *parts: jnp.concatenate(parts, axis=1), *parts, spare)
    from_unread = jax.vmap(lambda row, unread: lax.dynamic_slice_in_dim(row, tiling.steps - unread, block))
    values = from_unread(joined, state.unread)
    state = StreamState(cursor, spare, (state.unread - rest) % tiling.steps)
    return state, values.swapaxes(0, 1) if tiling.time_major else values


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _step_on_mesh(
    model: Process, plan: Any, state: StreamState, block: int, tiling: Tiling, mesh: Mesh
) -> tuple[StreamState, Array]:
    given = devices.EVERYWHERE, devices.EVERYWHERE, devices.by_stream(mesh)
    made = devices.by_stream(mesh), devices.by_stream(mesh, time_major=tiling.time_major)
    return devices.on_each(functools.partial(_step, block=block, tiling=tiling), mesh, given, made)(model, plan, state)


def _steps(
    model: Process, plan: Any, state: StreamState, count: Array, block: int, tiling: Tiling, room: int
) -> tuple[StreamState, Array]:
    def add_block(index: Array, carry: tuple[StreamState, Array]) -> tuple[StreamState, Array]:
        state, values = _step(model, plan, carry[0], block, tiling)
        return state, lax.dynamic_update_index_in_dim(carry[1], values, index, 0)

    out = jnp.zeros((room, *tiling.shape(len(state.unread), block, state.spare.shape[-1])), tiling.dtype)
    return loops.fori_loop(np.int32(0), count, add_block, (state, out))


_step_anywhere = Program(_step, (3, 4))
_step_on_host = Program(_step, (3, 4), one_core=True)
_steps_on_host = Program(_steps, (4, 5, 6), one_core=True)
