"""Run a process for many streams, in tiles of streams and time. All pure functions.

A CPU's tiles fit its cache. An accelerator's are as large as its memory allows, since each costs the same launches.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jtraffic.engine import backend
from jtraffic.engine.control import loops
from jtraffic.engine.noise import ROUNDS, Noise
from jtraffic.engine.process import Columns, Process
from jtraffic.engine.sizes import ceil_div, even_share
from jtraffic.engine.xla.compiling import Program
from jtraffic.engine.xla.fusion import stored

# The samples in a tile, and the streams that it takes before it grows longer. Measured on TARMA and on `ethernet`.
_THREAD_TILE = 2**15, 256  # fits the cache of one core
_CPU_TILE = 2**20, 512  # each operation is long enough for XLA to share it among the cores
# A process with a long granule makes its granules side by side. Half or twice as many slow `ethernet-2` down.
_CPU_GRANULES = 128
# An accelerator's tile has one value for so many bytes of its memory, and no more values than int32 can index with
# room to spare. Compiled for an H100, the families' work takes 5 to 48 bytes a value. A device that does not say how
# much it has is taken for a small one.
_BYTES_A_VALUE, _MOST_VALUES, _SMALL_MEMORY = 128, 2**28, 2**31
_MOST_PADDING = 1.25  # of the length, which an accelerator spends to have fewer tiles


class Cursor(NamedTuple):
    """Where a stream stands. In a tile, every leaf has the streams along its first axis."""

    state: Any
    noise: Noise

    def advanced(self, process: Process, plan: Any, steps: int) -> tuple["Cursor", Columns]:
        """The step that every runner repeats."""
        state, columns = process.advance(plan, self.state, self.noise, steps)
        return Cursor(state, self.noise.after(steps)), tuple(column.astype(self.noise.dtype) for column in columns)


@dataclasses.dataclass(frozen=True)
class Tiling:
    """The static shape of a job: the tile, the layout and type of the result, and the rounds of its noise."""

    width: int = 1
    steps: int = 1
    time_major: bool = False
    dtype: np.dtype = np.dtype(np.float32)
    rounds: int = ROUNDS

    def chosen_for(self, process: Process, streams: int, length: int, *, threaded: bool) -> "Tiling":
        """`threaded` is for our own threads, each with a core to itself, and gives the same on every back end."""
        if backend.is_accelerated() and not threaded:
            samples, steps = _accelerator_samples(process), process.granule if process.endless else length
            while process.endless and 2 * steps * streams <= samples:
                if length + -length % (2 * steps) > _MOST_PADDING * length:
                    break
                steps *= 2
        else:
            samples, widest = _THREAD_TILE if threaded else _CPU_TILE
            samples = max(samples, _CPU_GRANULES * process.granule) // bulk(process)
            steps, most = process.granule if process.endless else length, samples // min(streams, widest)
            # A tile divides the length, or is short enough that rounding up to whole tiles wastes little.
            while process.endless and 2 * steps <= most and (length % (2 * steps) == 0 or 16 * steps <= length):
                steps *= 2
        return dataclasses.replace(self, width=even_share(streams, max(1, samples // steps)), steps=steps)

    def widened(self, process: Process, streams: int) -> "Tiling":
        """The same steps, for a program that XLA runs."""
        samples = _accelerator_samples(process) if backend.is_accelerated() else _CPU_TILE[0] // bulk(process)
        return dataclasses.replace(self, width=even_share(streams, max(self.width, samples // self.steps)))

    def lengthened(self, process: Process, streams: int, block: int) -> "Tiling":
        """The longest tile of all these streams that an accelerator holds, and that divides the block."""
        steps, samples = self.steps, _accelerator_samples(process)
        while process.endless and block % (2 * steps) == 0 and 2 * steps * streams <= samples:
            steps *= 2
        return self if steps == self.steps else dataclasses.replace(self, width=streams, steps=steps)

    def smaller(self, process: Process) -> "Tiling | None":
        """About a quarter of the tile, cut along its longer side, or None if it cannot be cut."""
        if process.endless and self.steps > max(self.width, process.granule):
            return dataclasses.replace(self, steps=max(self.steps // 4, process.granule))
        return dataclasses.replace(self, width=ceil_div(self.width, 4)) if self.width > 1 else None

    def shape(self, streams: int, steps: int, columns: int) -> tuple[int, int, int]:
        return (steps, streams, columns) if self.time_major else (streams, steps, columns)

    @property
    def working_dtype(self) -> np.dtype:
        return np.promote_types(self.dtype, np.float32)


def _accelerator_samples(process: Process) -> int:
    return min((backend.memory() or _SMALL_MEMORY) // _BYTES_A_VALUE, _MOST_VALUES) // column_count(process)


def bulk(process: Process) -> int:
    """For how many usual events one of a wide process counts. Up to 16 columns, which most families take, that is 1."""
    return 1 if column_count(process) <= 16 else column_count(process) // 2


def column_count(process: Any) -> int:
    """Of a model, or of a latent process."""
    return len(process.channels) if hasattr(process, "channels") else process.width


@functools.partial(Program, static_argnums=(1,), grows_with="streams")
def prepare(process: Process, tiling: Tiling) -> tuple[Process, Any]:
    """The process in the working precision, and its plan."""
    process = jax.tree.map(lambda leaf: jnp.asarray(leaf, tiling.working_dtype), process)
    return process, process.prepare(tiling.steps)


@functools.partial(Program, static_argnums=(4, 5), grows_with="streams")
def start(
    process: Process, plan: Any, key: UInt32[Array, " words"], first: UInt32[Array, ""], streams: int, tiling: Tiling
) -> Cursor:
    def start_one(stream: UInt32[Array, ""]) -> Cursor:
        noise = Noise.of_stream(key, stream, tiling.working_dtype, tiling.rounds)
        return Cursor(process.start(plan, noise.fork(0)), noise.fork(1))

    return jax.vmap(start_one)(first + lax.iota(jnp.uint32, streams))


def advance(
    process: Process, plan: Any, cursor: Cursor, tiles: int, tiling: Tiling, buffer: Array | None = None
) -> tuple[Cursor, Float[Array, "streams steps columns"]]:
    """Move every stream on by a number of tiles. The first two axes are swapped if the tiling is time-major.

    `buffer` is an array of the result's shape to overwrite, which saves clearing a new one.
    """
    streams = len(cursor.noise.key[0])
    width = min(tiling.width, streams)

    def advance_one(cursor: Cursor) -> tuple[Cursor, Array]:
        cursor, columns = cursor.advanced(process, plan, tiling.steps)
        return cursor, _interleave(columns).astype(tiling.dtype)

    def advance_group(carry: tuple[Cursor, Array], first: Any) -> tuple[tuple[Cursor, Array], None]:
        def advance_tile(carry: tuple[Cursor, Array], step: Any) -> tuple[tuple[Cursor, Array], None]:
            group, values = jax.vmap(advance_one)(carry[0])
            if tiling.time_major:  # fused with the transposition, the marginals would not vectorise
                values = stored(lambda kept: kept, values).swapaxes(0, 1)
            corner = (step, first) if tiling.time_major else (first, step)
            return (group, lax.dynamic_update_slice(carry[1], values, (*corner, np.int32(0)))), None

        group = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, width), cursor)
        (group, out), _ = loops.scan(advance_tile, (group, carry[1]), np.arange(tiles, dtype=np.int32) * tiling.steps)
        put_back = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return (jax.tree.map(put_back, carry[0], group), out), None

    shape = tiling.shape(streams, tiles * tiling.steps, column_count(process))
    begun = loops.varying_like((cursor, jnp.zeros(shape, tiling.dtype) if buffer is None else buffer), process, cursor)
    return loops.scan(advance_group, begun, group_starts(streams, width))[0]


def group_starts(streams: int, width: int) -> np.ndarray:
    """The last group overlaps the one before it where the width does not divide the streams."""
    return np.minimum(np.arange(0, streams, width, dtype=np.int32), streams - width)


def _interleave(columns: Columns) -> Float[Array, "steps columns"]:
    if len(columns) == 1:
        return columns[0][:, None]
    if backend.is_accelerated() or len(columns) > 16:
        return jnp.stack(columns, axis=1)
    values, *others = (column[:, None] for column in stored(lambda kept: kept, columns))
    for index, column in enumerate(others, 1):
        values = jnp.where(np.arange(len(columns)) == index, column, values)
    return values
