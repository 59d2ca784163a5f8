"""Streams block by block, without end and in constant memory."""

import collections
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array, Float, Key

from jtraffic.engine import backend, blocks, request, tiles
from jtraffic.engine.blocks import Ahead, Blocks, StreamState
from jtraffic.engine.noise import ROUNDS
from jtraffic.engine.parallel import devices
from jtraffic.engine.parallel.forks import refuse_if_forked
from jtraffic.engine.parameters import count, is_traced, require
from jtraffic.engine.process import Process
from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.sizes import ceil_div


class Stream:
    """An iterator over blocks, which `jt.stream` makes. Save `state` for a checkpoint, and assign to it to resume.

    On a CPU it makes small blocks many at a time, on all cores, and hands them out while it makes the next.
    """

    _state: StreamState
    _owed: int  # blocks that were handed out after `_state`
    _ready: collections.deque[Array]  # the blocks from there to `_state_ahead`
    _state_ahead: StreamState
    _coming: Ahead | None  # the blocks after that

    def __init__(self, job: Blocks, state: StreamState, length: int | None) -> None:
        self._job, self._room = job, job.most_ahead(len(state.unread))
        self._length = self._remaining = length
        self._move_to(state)

    @property
    @standard_promotion
    def state(self) -> StreamState:
        """Where the streams stand, before the next block."""
        if self._owed:
            # The same program makes those blocks again, so a stream that resumes here agrees to the last digit.
            self._state, self._owed = self._job.read_ahead(self._state, self._owed)()[0], 0
        return jax.device_put(self._state) if isinstance(self._state.unread, np.ndarray) else self._state

    @state.setter
    def state(self, state: StreamState) -> None:
        advice = "this state is not from such a stream: resume with the model, streams, block and length that saved it"
        require(_outline(state) == _outline(self._state), advice)
        if self._length is not None and not is_traced(state):
            low, high, unread = map(_own_entries, (*state.cursor.noise.position, state.unread))
            done = (high << 32) + low - unread
            advice = "the rows of this state stand at different events, so they cannot end together: give no length"
            require(np.ptp(done) == 0, advice)
            self._remaining = max(0, self._length - int(done[0]))
        mesh = self._job.mesh
        self._move_to(jax.device_put(state, mesh and NamedSharding(mesh, devices.by_stream(mesh))))

    @backend.on_one_path
    @standard_promotion
    def step(self, state: StreamState) -> tuple[StreamState, Float[Array, "streams block channels"]]:
        """The state after a block, and the block. A pure function, for use inside `lax.scan`."""
        refuse_if_forked()
        return self._job.step(state)

    def __iter__(self) -> "Stream":
        return self

    def __next__(self) -> Float[Array, "streams block channels"]:
        refuse_if_forked()
        if self._remaining == 0:
            raise StopIteration
        if self._ready or self._coming or (self._room > 1 and self._job.is_on_host(self._state)):
            values = self._next_ready()
        else:
            self._state, values = self.step(self.state)
        if self._remaining is not None:
            if self._remaining < self._job.block:
                values = lax.slice_in_dim(values, 0, self._remaining, axis=int(not self._job.tiling.time_major))
            self._remaining = max(0, self._remaining - self._job.block)
        return values

    def __getstate__(self) -> dict[str, Any]:
        """Work that is under way can be collected only once, so a copy begins its own."""
        return vars(self) | {"_coming": None}

    def _move_to(self, state: StreamState) -> None:
        self._state = self._state_ahead = state
        self._ready, self._owed, self._coming = collections.deque(), 0, None

    def _next_ready(self) -> Array:
        if not self._ready:
            left = math.inf if self._remaining is None else ceil_div(self._remaining, self._job.block)
            coming, self._coming = self._coming or self._job.read_ahead(self._state, left), None
            self._state_ahead, made = coming()
            if left > self._room:
                self._coming = self._job.read_ahead(self._state_ahead, left - self._room)
            self._ready.extend(made())
        values = self._ready.popleft()
        self._state, self._owed = (self._state, self._owed + 1) if self._ready else (self._state_ahead, 0)
        return values


@backend.on_one_path
@standard_promotion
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
    mesh: Mesh | None = None,
    rounds: int = ROUNDS,
) -> Stream:
    """The streams that `generate` gives, block by block, without end and in constant memory.

    Args:
        model: The source.
        key: One JAX key.
        streams: How many streams run side by side.
        block: Events of each stream in a block.
        length: Events after which the streams end; the last block may then be shorter. A model that is not `endless`
            needs it.
        time_major: Whether time is the first axis and the streams the second.
        first: The number of the first stream. It may be traced.
        dtype: A floating type. float64 needs `jax.enable_x64()`.
        mesh: Devices that share the streams, which must divide evenly among them.
        rounds: Of the Threefry generator, from 13 to 20. Fewer are a little faster, and give other streams.

    Returns:
        An iterator over arrays of shape (streams, block, channels). Its `state` is a checkpoint, and its `step` a pure
        function for `lax.scan`.

    Raises:
        InputError: If an argument is out of range, or the model needs a length.

    Example:
        >>> import jax, jtraffic as jt
        >>> blocks = jt.stream(jt.tarma(ar=[0.9]), jax.random.key(0), streams=4, block=64, length=100)
        >>> [block.shape for block in blocks]
        [(4, 64, 1), (4, 36, 1)]
    """
    request.check_model(model)
    streams, block = count("streams", streams, 1, request.MAX_STREAMS), count("block", block, 1, request.MAX_LENGTH)
    if length is not None:
        length = count("length", length, 1, 2**40 if model.endless else request.MAX_LENGTH)
        block = min(block, length)
    advice = "this model makes each stream in one piece, so it cannot go on without end: give the length in advance"
    require(model.endless or length is not None, advice)
    words, start = request.key_words(key), request.first_stream(first, streams)
    span = block if model.endless or length is None else length
    layout, each = request.layout(time_major, dtype, rounds), devices.streams_each(streams, mesh)
    tiling = blocks.tiling_for(model, each, block, layout.chosen_for(model, each, span, threaded=True))
    with blocks.refusing_overflow(streams, block):
        model, plan = tiles.prepare(model, tiling)
        state = blocks.start(model, plan, words, start, each, block, tiling, mesh)
    return Stream(Blocks(model, plan, block, tiling, mesh), state, length)


def _outline(state: Any) -> Any:
    leaves, structure = jax.tree.flatten(state)
    return structure, [(np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves]


def _own_entries(array: Array | np.ndarray) -> np.ndarray:
    """The part of an array that this process holds."""
    parts = [shard.data for shard in array.addressable_shards] if isinstance(array, jax.Array) else [array]
    return np.concatenate([np.asarray(part, np.int64) for part in parts])
