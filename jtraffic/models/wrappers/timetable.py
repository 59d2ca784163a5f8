"""Which events of a stream fall between which rows of a schedule.

The time between two rows is a segment. Segments are numbered on past the schedule's end, where it starts again.
Float32 can count neither a day's events nor its milliseconds, so counts are an integer and a fraction, and times two
floats. Event numbers wrap round in int32, and only their differences are used.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from jtraffic.engine.control import loops
from jtraffic.engine.control.recurrence import totals_before
from jtraffic.engine.noise import Noise
from jtraffic.engine.xla.lookup import take
from jtraffic.models.timing.steering import hashed

# Unless counts are exact, they vary as Poisson counts do, up to this standard deviation as a share of the count. The
# mean of 64 streams is then off by 0.5% at most in standard deviation, a sixth of the 3% that the manual promises.
_MOST_SCATTER = 0.04
_FRACTION = 2**24
_SEARCHED_AT_ONCE = 16


class Dither(NamedTuple):
    """A stream's own rounding of counts, and the seed of their scatter."""

    phase: Float[Array, ""]
    seed: UInt32[Array, ""]

    @classmethod
    def draw(cls, noise: Noise) -> "Dither":
        phase = (noise.fork(0).below(2**12).astype(noise.dtype) + 0.5) / 2**12
        return cls(phase, noise.fork(1).below(2**30).astype(jnp.uint32))


class Border(NamedTuple):
    """Where a segment starts, in events since the stream began. Its first event is the next whole number."""

    whole: Int[Array, "..."]
    offset: Float[Array, "..."]

    def first_event(self) -> Int[Array, "..."]:
        return self.whole + jnp.ceil(lax.stop_gradient(self.offset)).astype(jnp.int32)

    def ahead_of(self, event: Int[Array, "..."]) -> Float[Array, "..."]:
        return (self.whole - event).astype(self.offset.dtype) + self.offset


class Timetable(NamedTuple):
    """The events expected before each row, and how far a stream may stray from that."""

    whole: Int[Array, " rows"]
    fraction: Float[Array, " rows"]
    scatter: Float[Array, " segments"] | None

    @classmethod
    def build(cls, counts: Float[Array, " segments"], exact: bool) -> "Timetable":
        fixed = lax.stop_gradient(counts)
        floors = jnp.floor(fixed)
        parts = jnp.round((fixed - floors) * (_FRACTION - 1)).astype(jnp.uint32)
        fractions = jnp.cumsum(parts) % _FRACTION
        whole = jnp.cumsum(floors.astype(jnp.int32) + (fractions < parts).astype(jnp.int32))
        fraction = fractions.astype(counts.dtype) / _FRACTION + jnp.cumsum(counts - fixed)
        # A count lies between two borders, which stray uniformly: by h at most, for a variance of 2h²/3.
        lesser = jnp.maximum(jnp.minimum(counts, jnp.roll(counts, 1)), 1e-6)
        scatter = 1.5**0.5 * jnp.minimum(jnp.sqrt(lesser), _MOST_SCATTER * lesser)
        scatter *= (lesser > 1e-6).astype(lesser.dtype)
        return cls(jnp.pad(whole, (1, 0)), jnp.pad(fraction, (1, 0)), None if exact else scatter)

    def locate(self, segment: Int[Array, "..."]) -> tuple[Int[Array, "..."], Int[Array, "..."]]:
        """How often the schedule has run through before a segment, and the row at which that starts."""
        rows = np.int32(len(self.whole) - 1)
        return lax.div(segment, rows), lax.rem(segment, rows)

    def border(self, segment: Int[Array, "..."], dither: Dither) -> Border:
        laps, row = self.locate(segment)
        dtype = self.fraction.dtype
        offset = take(self.fraction, row) + laps.astype(dtype) * self.fraction[-1] - dither.phase
        if self.scatter is not None:
            stray = take(self.scatter, row) * (hashed(segment, dither.seed).astype(dtype) / 2**15 - (1 - 2**-16))
            offset += jnp.where(segment > 0, stray, 0)
        return Border(take(self.whole, row) + laps * self.whole[-1], offset)

    def segments(
        self, before: Int[Array, ""], event: Int[Array, ""], steps: int, dither: Dither
    ) -> tuple[Array, Array]:
        """For each of `steps` events from `event` on, the segment of the event before it, and its own."""
        fixed, dither = lax.stop_gradient((self, dither))

        def mark(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            last, openings, _ = search
            places = fixed.border(last + 1 + lax.iota(jnp.int32, _SEARCHED_AT_ONCE), dither).first_event() - event
            within = jnp.cumsum((places >= steps).astype(jnp.int32)) == 0  # a far border may have wrapped round
            openings = openings.at[jnp.clip(places, 0, steps - 1)].add(within.astype(jnp.int32))
            return last + _SEARCHED_AT_ONCE, openings, within[-1]

        none = jnp.broadcast_to(jnp.zeros_like(before), steps)
        openings = loops.while_loop(lambda search: search[2], mark, (before, none, none[0] == 0))[1]
        previous = totals_before(before, openings)
        return previous, previous + openings
