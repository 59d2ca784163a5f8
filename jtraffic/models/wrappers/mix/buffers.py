"""Events that a mix's sources have made ahead, in a circular buffer for each, and their merging in order of time."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jtraffic.engine.control import loops
from jtraffic.engine.control.branching import if_needed
from jtraffic.engine.control.lanes import over_streams
from jtraffic.engine.noise import Noise
from jtraffic.engine.process import Columns
from jtraffic.engine.xla.fusion import in_one_kernel, stored
from jtraffic.engine.xla.lookup import take

ENTRY = 64  # a source starts among so many of its first events

Source = int | Int[Array, ""]

_MOST_UNROLLED = 16  # sources whose waits are compared one by one
_MOST_PLACES = 2**31 - 1  # in the buffers of the streams that are merged together, since a place is an int32


class Stock(NamedTuple):
    """The contents of all the buffers. A negative wait marks a source that has made nothing yet."""

    events: Float[Array, "channels room"]
    heads: Int[Array, " sources"]  # where in its buffer each source's next event is
    held: Int[Array, " sources"]
    waits: Float[Array, " sources"]  # seconds until that event


@jax.tree_util.register_static
@dataclass(frozen=True)
class Buffers:
    """Each source's buffer holds `slots` of its chunks, and is followed by a copy of its start, so that no read wraps.

    After the last buffer comes room for what is thrown away.
    """

    chunks: tuple[int, ...]
    slots: int
    gap_row: int

    @property
    def round(self) -> int:
        """The most events that may be merged between two chances to top the buffers up."""
        return min(self.chunks) // 2

    @property
    def _sizes(self) -> np.ndarray:
        return self.slots * np.array(self.chunks, np.int32)

    @property
    def _starts(self) -> np.ndarray:
        return np.cumsum([0, *(self._sizes + self.round + 1)], dtype=np.int32)

    def empty(self, channels: int, zero: Float[Array, ""]) -> Stock:
        zeros, room = jnp.broadcast_to(zero, len(self.chunks)), int(self._starts[-1]) + max(self.chunks)
        none = zeros.astype(jnp.int32)
        return Stock(jnp.broadcast_to(zero, (channels, room)), none, none, zeros - 1)

    def has_room(self, stock: Stock, source: Source) -> Bool[Array, ""]:
        return stock.held[source] <= _entry(self._sizes - np.array(self.chunks, np.int32), source)

    def add(self, stock: Stock, source: Source, chunk: Float[Array, "channels chunk"]) -> Stock:
        """A chunk that finds no room is thrown away."""
        fits = self.has_room(stock, source)
        start, size, discard = _entry(self._starts, source), _entry(self._sizes, source), self._starts[-1]
        tail = (stock.heads[source] + stock.held[source]) % size
        events = lax.dynamic_update_slice_in_dim(stock.events, chunk, jnp.where(fits, start + tail, discard), 1)
        again = jnp.where(fits & (tail == 0), start + size, discard)
        events = lax.dynamic_update_slice_in_dim(events, chunk[:, : self.round + 1], again, 1)
        return stock._replace(events=events, held=stock.held.at[source].add(fits.astype(jnp.int32) * chunk.shape[1]))

    def merge(self, stock: Stock, length: int) -> tuple[Stock, Columns]:
        """The next events. Only waits are kept, never times, so gaps keep their digits however long a stream runs."""
        merged = functools.partial(_merged, gap_row=self.gap_row, length=length)
        waits, used, columns = over_streams(merged, stock.events, stock.waits, self._starts[:-1] + stock.heads)
        return Stock(stock.events, (stock.heads + used) % self._sizes, stock.held - used, waits), columns


def _entry(table: np.ndarray, source: Source) -> Any:
    return table[source] if isinstance(source, int) else jnp.asarray(table)[source]


def _merged(
    events: Float[Array, "streams channels room"],
    waits: Float[Array, "streams sources"],
    heads: Int[Array, "streams sources"],
    gap_row: int,
    length: int,
) -> tuple[Array, Array, Columns]:
    """The new waits, the events that each source gave, and the columns. The loop has the streams last, to vectorise."""
    streams, channels, room = events.shape
    if events.size > _MOST_PLACES and streams > 1:
        halves = slice(streams // 2), slice(streams // 2, None)
        merged = (_merged(events[half], waits[half], heads[half], gap_row, length) for half in halves)
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *merged)
    firsts = heads.T + (np.arange(streams, dtype=np.int32)[None] * channels + gap_row) * room

    def run(events: Array, waits: Array, places: Array) -> tuple[Array, Array, tuple[Array, ...]]:
        def next_event(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            waits, places = carry
            gap, place = stored(_soonest, waits, places)
            is_due, following = places == place[None], stored(lambda place: take(events, place + 1), place)
            return (jnp.where(is_due, following[None], waits - gap[None]), places + is_due), (gap, place)

        (waits, places), (gaps, taken) = loops.fine_scan(next_event, (waits, places), length=length)
        taken = stored(jnp.transpose, taken)
        rows = (gaps.T if row == gap_row else take(events, taken + (row - gap_row) * room) for row in range(channels))
        return waits, places, tuple(rows)

    waits, places, columns = in_one_kernel(run, events.ravel(), waits.T, firsts)
    return waits.T, (places - firsts).T, columns


def _soonest(waits: Float[Array, "sources streams"], places: Int[Array, "sources streams"]) -> tuple[Array, Array]:
    """The least wait, and the place of the first source that has it. Places rise with the source."""
    if len(waits) > _MOST_UNROLLED:
        gap = waits.min(axis=0)
        return gap, jnp.where(waits == gap[None], places, np.iinfo(np.int32).max).min(axis=0)
    gap, place = waits[0], places[0]
    for source in range(1, len(waits)):
        gap, place = jnp.minimum(gap, waits[source]), jnp.where(waits[source] < gap, places[source], place)
    return gap, place


def entered(stock: Stock, index: Source, gaps: Array, noise: Noise | None) -> Stock:
    """Start a source that is new at a random moment among its first events, or periodic sources would stay in phase.

    With no noise it starts at its beginning.
    """
    fresh = stock.waits[index] < 0

    def enter(entry: tuple[Array, Array]) -> tuple[Array, Array]:
        times = jnp.cumsum(gaps[:ENTRY])
        moment = 0.0 if noise is None else noise.uniform(1)[0, 0] * times[-1]
        skipped = jnp.sum(times < moment, dtype=jnp.int32)
        return jnp.where(fresh, skipped, entry[0]), jnp.where(fresh, times[skipped] - moment, entry[1])

    skipped, wait = if_needed(fresh, enter, (jnp.zeros_like(stock.held[index]), stock.waits[index]))
    heads, held = stock.heads.at[index].add(skipped), stock.held.at[index].add(-skipped)
    return Stock(stock.events, heads, held, stock.waits.at[index].set(wait))
