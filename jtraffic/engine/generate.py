"""Whole streams in one array."""

import functools
from collections.abc import Callable, Iterator
from threading import get_ident
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Key

from jtraffic.engine import backend, request, tiles
from jtraffic.engine.control import loops
from jtraffic.engine.noise import ROUNDS
from jtraffic.engine.parallel import devices, threads
from jtraffic.engine.parameters import count
from jtraffic.engine.process import Process
from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.sizes import ceil_div, even_share
from jtraffic.engine.tiles import Tiling
from jtraffic.engine.xla import memory
from jtraffic.engine.xla.compiling import Program, is_being_traced, is_one_off
from jtraffic.errors import InputError, is_out_of_memory

# Up to so many events a call lasts milliseconds however it is compiled. On `ethernet-3`, light optimisation then takes
# 0.57 of the time to compile, and 1.1 times as long to run.
_BRIEF = 2**16
_WATCHED = 2**20  # events; a smaller job is not waited for, so that the caller's next one can be sent meanwhile
_BATCHES_A_CALL = 16  # one that suits the host is too small a job for an accelerator
_WAY_OUT = "ask for fewer at a time with `first`, or use jt.stream or jt.export"

# The tile that fitted, for each that did not. JAX waits for seconds before it gives an allocation up.
_cuts: dict[tuple[object, ...], Tiling] = {}

_advance_on_host = Program(tiles.advance, (3, 4), donate_argnums=(5,), one_core=True)


@backend.on_one_path
@standard_promotion
def generate(
    model: Process,
    key: Key[Array, ""],
    *,
    streams: int = 1,
    length: int,
    time_major: bool = False,
    first: int = 0,
    dtype: Any = jnp.float32,
    mesh: Mesh | None = None,
    rounds: int = ROUNDS,
    inputs: Any = None,
) -> Float[Array, "streams length channels"]:
    """Independent streams, stationary from their first sample. Works under `jit`, `vmap` and `grad`.

    These are the streams `first` to `first + streams - 1` of the key. Each is the same sequence, to rounding, whatever
    else is asked for.

    Args:
        model: The source.
        key: One JAX key, such as `jax.random.key(0)`.
        streams: How many streams to make.
        length: Events in each.
        time_major: Whether time is the first axis and the streams the second.
        first: The number of the first stream. It may be traced.
        dtype: A floating type. float64 needs `jax.enable_x64()`.
        mesh: Devices that share the streams, which must divide evenly among them.
        rounds: Of the Threefry generator, from 13 to 20. Fewer are a little faster, and give other streams.
        inputs: For a model that was fitted with `inputs`, their values at each event, which all streams share: an
            array of shape (length, inputs), or a dictionary of arrays or numbers. Otherwise they rest at their means.

    Returns:
        An array of shape (streams, length, channels), with the channels of `model.channels`; sharded if there is a
        mesh.

    Raises:
        InputError: If an argument is out of range, or the result does not fit in memory.

    Example:
        >>> import jax, jtraffic as jt
        >>> jt.generate(jt.tarma(ar=[0.9]), jax.random.key(0), streams=4, length=64).shape
        (4, 64, 1)
    """
    request.check_model(model)
    streams, length = count("streams", streams, 1, request.MAX_STREAMS), count("length", length, 1, request.MAX_LENGTH)
    model = model if inputs is None else model.fed(inputs, length)
    words, start = request.key_words(key), request.first_stream(first, streams)
    layout, each = request.layout(time_major, dtype, rounds), devices.streams_each(streams, mesh)
    worth_threads = streams * length > threads.PIECE or is_one_off()  # which `compile_ahead` prepares for
    threaded = mesh is None and worth_threads and threads.on_host(model, words, start)
    tiling = layout.chosen_for(model, each, length, threaded=threaded)
    if threaded:
        return _in_pieces(model, words, int(start), streams, length, tiling)

    def run(tiling: Tiling) -> Array:
        if mesh is not None:
            return _on_mesh(model, words, start, each, length, tiling, mesh)
        program = _in_brief_call if streams * length <= _BRIEF else in_one_call
        return devices.replicated(lambda *given: program(*given, streams, length, tiling), model, words, start)

    if backend.is_accelerated() and not is_being_traced(model, words, start):
        return _cut_to_fit(run, model, each, length, tiling)
    return run(tiling)


def in_batches(draw: Callable[..., Any], first: int, streams: int, most: int) -> Iterator[tuple[int, np.ndarray]]:
    """The streams of `draw(streams=, first=)` on the host, at most so many at a time, with the number of the first."""
    batch = even_share(streams, most * (_BATCHES_A_CALL if backend.is_accelerated() else 1))
    for start in range(first, first + streams, batch):
        overlap = max(0, start + batch - first - streams)  # the last call keeps the shape that is already compiled
        values = np.asarray(draw(streams=batch, first=start - overlap))[overlap:]
        yield from ((start + low, values[low : low + most]) for low in range(0, len(values), most))


def _cut_to_fit(run: Callable[[Tiling], Array], model: Process, streams: int, length: int, tiling: Tiling) -> Array:
    """Run a job, in ever smaller tiles until it fits. Only a trial tells how much of a shared card is free."""
    size, limit = streams * length * tiles.column_count(model) * tiling.dtype.itemsize, backend.memory()
    job = f"{streams:,} streams of {length:,} samples do not fit in memory: they take {size / 1e9:.3g} GB"
    if limit is not None and size > limit:
        allowed = f"JAX may use {limit / 1e9:.3g} GB on the device {backend.description()}"
        raise InputError(f"{job}, and {allowed}; {_WAY_OUT}")
    name = jax.tree.structure(model), streams, length, tiling
    tried: Tiling | None = _cuts.get(name, tiling)
    while tried is not None:
        try:
            values = run(tried) if streams * length <= _WATCHED else run(tried).block_until_ready()
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            tried = tried.smaller(model)
        else:
            if tried != tiling:
                _cuts[name] = tried
            return values
    raise InputError(f"{job}, and too little is free on the device {backend.description()}; {_WAY_OUT}")


def _whole(model: Process, key: Array, first: Array, streams: int, length: int, tiling: Tiling) -> Array:
    model, plan = tiles.prepare(model, tiling)

    def made(first: Array, streams: int) -> Array:
        cursor = tiles.start(model, plan, key, first, streams, tiling)
        _, values = tiles.advance(model, plan, cursor, ceil_div(length, tiling.steps), tiling)
        return values[:length] if tiling.time_major else values[:, :length]

    if streams <= tiling.width or not backend.is_accelerated():
        return made(first, streams)

    # Each group starts in its turn, so that memory holds the result and one group, however large a stream's state is.
    def add_group(out: Array, low: Array) -> tuple[Array, None]:
        values = made(first + low.astype(jnp.uint32), tiling.width)
        return lax.dynamic_update_slice_in_dim(out, values, low, int(tiling.time_major)), None

    out = jnp.zeros(tiling.shape(streams, length, tiles.column_count(model)), tiling.dtype)
    return loops.scan(add_group, out, tiles.group_starts(streams, tiling.width))[0]


in_one_call = Program(_whole, (3, 4, 5))
_in_brief_call = Program(_whole, (3, 4, 5), level="brisk")


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _on_mesh(model: Process, key: Array, first: Array, each: int, length: int, tiling: Tiling, mesh: Mesh) -> Array:
    def make(model: Process, key: Array, first: Array) -> Array:
        return in_one_call(model, key, devices.own_first(first, each, mesh), each, length, tiling)

    split = devices.by_stream(mesh, time_major=tiling.time_major)
    return devices.on_each(make, mesh, devices.EVERYWHERE, split)(model, key, first)


class _Piece(NamedTuple):
    """What a thread makes in one call: so many tiles of so many streams."""

    width: int
    tiles: int
    array: jax.ShapeDtypeStruct

    @classmethod
    def choose(cls, model: Process, streams: int, length: int, tiling: Tiling) -> "_Piece":
        shared = min(tiling.width, ceil_div(streams, threads.cores()))
        count = even_share(ceil_div(length, tiling.steps), max(1, threads.PIECE // (shared * tiling.steps)))
        steps = count * tiling.steps
        width = shared * max(1, min(threads.PIECE // (shared * steps), streams // (shared * threads.cores())))
        shape = tiling.shape(width, steps, tiles.column_count(model))
        return cls(width, count, jax.ShapeDtypeStruct(shape, tiling.dtype))


def _in_pieces(model: Process, key: Array, first: int, streams: int, length: int, tiling: Tiling) -> Array:
    piece = _Piece.choose(model, streams, length, tiling)
    try:
        out = memory.buffer(tiling.shape(streams, length, tiles.column_count(model)), tiling.dtype)
    except (MemoryError, ValueError):
        raise InputError(f"{streams:,} streams of {length:,} samples do not fit in memory; use jt.stream") from None
    if is_one_off():
        _compile_pieces(model, key, piece, tiling)
    model, plan = tiles.prepare(model, tiling)
    width, steps = piece.width, piece.tiles * tiling.steps
    buffers: dict[int, Array] = {}  # each thread's latest piece, whose memory its next one takes

    def fill(low: int) -> None:
        values = buffers.pop(get_ident()) if get_ident() in buffers else jnp.zeros(piece.array.shape, tiling.dtype)
        cursor = tiles.start(model, plan, key, np.uint32(first + low), width, tiling)
        for step in range(0, length, steps):
            cursor, values = _advance_on_host(model, plan, cursor, piece.tiles, tiling, values)
            rows, times = slice(low, low + width), slice(step, step + steps)
            place = out[times, rows] if tiling.time_major else out[rows, times]
            place[...] = np.asarray(values)[: place.shape[0], : place.shape[1]]
        buffers[get_ident()] = values

    threads.in_parallel(fill, range(0, streams, width))
    return memory.adopt(out)


@standard_promotion
def compile_ahead(model: Process, key: Key[Array, ""], *, streams: int, length: int) -> None:
    """Within a `one_off`, compile what `generate` will need for a model of these shapes, whatever its numbers."""
    if threads.on_host(model):
        tiling = Tiling().chosen_for(model, streams, length, threaded=True)
        _compile_pieces(model, request.key_words(key), _Piece.choose(model, streams, length, tiling), tiling)


def _compile_pieces(model: Process, key: Array, piece: _Piece, tiling: Tiling) -> None:
    """Later calls find the three programs ready, so no two threads compile the same one."""
    model, plan = tiles.prepare.compile(model, tiling)
    cursor = tiles.start.compile(model, plan, key, np.uint32(0), piece.width, tiling)
    _advance_on_host.compile(model, plan, cursor, piece.tiles, tiling, piece.array)
