"""Events whose rate follows the calendar, and perhaps a beat on the minute or the hour."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Constant, Part, constant, require
from jtraffic.engine.process import Columns
from jtraffic.engine.xla.lookup import take
from jtraffic.filtering.events import Events
from jtraffic.messages import duration
from jtraffic.models.base import Model
from jtraffic.models.calendar.profile import Calendar
from jtraffic.models.calendar.zones import DAY, WEEK
from jtraffic.models.wrappers.base import Measured, Reversible
from jtraffic.models.wrappers.cyclic import on_ticks, spread_over_ticks, wrapped_sums
from jtraffic.trace import Trace

HORIZON = 104 * WEEK
"""The seconds for which the calendar is followed. It then starts again, on the same day of the week."""

_CELLS = 2**16  # in the horizon, of 16 minutes each
_FACTORS = 1e-4, 1e3  # on the first week's mean rate, which leave the quietest cell a whole unit
_TURN = 2.0**32
_POINTS = 32  # along a gap, at which a filter reads the calendar

Place = tuple[UInt32[Array, ""], UInt32[Array, ""]]  # in 2^-32 of a period, and a fraction of that


class Warp(NamedTuple):
    """A map from even time to the clock's, straight within each cell of a period. Places in a period are integers."""

    even: UInt32[Array, " cells+1"]  # the borders of the cells; the last has wrapped round to 0
    clock: UInt32[Array, " cells+1"]
    even_period: Float[Array, ""]
    period: Float[Array, ""]

    def apply(self, place: Place, gaps: Float[Array, " steps"]) -> tuple[Place, Float[Array, " steps"]]:
        """The gaps on the clock. Within a cell they are only scaled, so that a short one keeps its digits."""
        turns, rest = jnp.divmod(gaps / self.even_period, 1)
        units, parts, fine = wrapped_sums(rest * _TURN, place[1])
        moves = units.astype(jnp.uint32) + (fine < parts).astype(jnp.uint32)
        coarse = place[0] + jnp.cumsum(moves)
        turns += (coarse < moves).astype(gaps.dtype)
        places, fractions = jnp.append(place[0], coarse), jnp.append(place[1], fine).astype(gaps.dtype) / _TURN
        cells = jnp.searchsorted(self.even[:-1], places, "right", method="scan_unrolled") - 1
        slopes = take(jnp.diff(self.clock).astype(gaps.dtype) / jnp.diff(self.even).astype(gaps.dtype), cells)
        within = ((places - take(self.even, cells)).astype(gaps.dtype) + fractions) * slopes
        borders, wraps = jnp.diff(take(self.clock, cells)), (jnp.diff(cells) < 0).astype(gaps.dtype)
        across = ((turns - wraps) * _TURN + borders.astype(gaps.dtype) + jnp.diff(within)) / _TURN
        shares = jnp.where((borders == 0) & (turns == 0), rest * slopes[1:], jnp.maximum(across, 0))
        return (coarse[-1], fine[-1]), shares * self.period


def _borders(weights: Float[Array, " cells"]) -> UInt32[Array, " cells+1"]:
    """Of cells that share a period by their weights. Each has a unit, and the last quarter gets what rounding left."""
    cells, sharing = len(weights), np.uint32(len(weights) // 4 + 1)
    units = jnp.maximum(jnp.round(weights / weights.sum() * (0.99999 * _TURN - cells)), 1).astype(jnp.uint32)
    each, spare = jnp.divmod(0 - units.sum(dtype=jnp.uint32), sharing)
    from_end = lax.iota(jnp.uint32, cells)[::-1]
    units += jnp.where(from_end < sharing, each + (from_end < spare).astype(jnp.uint32), 0)
    return jnp.pad(jnp.cumsum(units), (1, 0))


def flat_calendar(date: float, zone: str) -> Calendar:
    return Calendar.of(np.zeros((1, 1)), date, zone)


class Beat(Part):
    """A `period` of seconds that divides the day, in pieces of these `lengths` that expect equally many events."""

    period: Constant = constant()
    lengths: Constant = constant()

    def warp(self) -> Warp:
        period, lengths = self.period.value, self.lengths.value
        return Warp(_borders(jnp.ones_like(lengths)), _borders(lengths), period, period)

    def share_before(self, second: Float[Array, "..."]) -> Float[Array, "..."]:
        """The share of a period's events that is expected before this second of the day, in UTC."""
        ends, period = jnp.pad(jnp.cumsum(self.lengths.value), (1, 0)), self.period.value
        return jnp.interp(second % period / period, ends / ends[-1], jnp.linspace(0, 1, len(ends), dtype=ends.dtype))

    def heights(self, seconds: Float[Array, " rows"], gaps: Float[Array, " rows"]) -> tuple[Array, Array]:
        """The rate over its mean: during gaps that end at these seconds of the day, and at their ends."""
        lengths, period = self.lengths.value / self.lengths.value.mean(), self.period.value
        last, first = self.share_before(seconds), self.share_before(seconds - gaps)
        at_end = 1 / take(lengths, jnp.minimum(last * len(lengths), len(lengths) - 1).astype(jnp.int32))
        shares = last - first + jnp.round((gaps - seconds % period + (seconds - gaps) % period) / period)
        is_short = shares * len(lengths) < 0.25  # and a difference of times would have too few digits
        return jnp.where(is_short, at_end, shares * period / jnp.where(is_short, 1, gaps)), at_end

    def check(self) -> None:
        valid = len(self.lengths.shape) == 1 and self.lengths.shape[0] > 1 and np.min(self.lengths) > 0
        require(valid and np.asarray(self.period) > 0, "a beat needs a positive period, and positive lengths")


class Clocked(Measured, Reversible):
    """The inner model's gaps, on a clock that runs as fast as the calendar's factor and the beat say.

    Streams start at the calendar's date. If `tick` is not 0, times are rounded down to it, as a log does. The mean is
    that of the first week. A model that only grows is not dated: its calendar stays at the first instant of 1970.
    """

    calendar: Calendar
    tick: Constant = constant()
    beat: Beat | None = None
    is_dated: bool = eqx.field(static=True, default=True)

    def _factors(self, cells: int) -> Float[Array, " cells"]:
        middles = np.divmod((np.arange(cells) + 0.5) * (HORIZON / _CELLS), DAY)
        return self.calendar.prepare().factor(*(jnp.asarray(part, self.calendar.slope.dtype) for part in middles))[:, 0]

    def _usual_factor(self) -> Float[Array, ""]:
        return self._factors(_CELLS * WEEK // HORIZON).mean()

    def prepare(self, steps: int) -> tuple[Any, ...]:
        usual = self._usual_factor()
        factors = jnp.clip(self._factors(_CELLS) / usual, *_FACTORS)
        even_cells = lax.iota(jnp.uint32, _CELLS + 1) * (2**32 // _CELLS)
        warps = [Warp(_borders(factors), even_cells, HORIZON * usual * factors.mean(), 0 * usual + HORIZON)]
        phases = [0 * usual]
        if self.beat is not None:
            warps.append(self.beat.warp())
            phases.append(self.beat.share_before(self.calendar.origin.value[1]))
        return self.model.prepare(steps), lax.stop_gradient((warps, phases)), self.tick.value, usual

    def start(self, plan: tuple[Any, ...], noise: Noise) -> tuple[Any, list[Place], Array]:
        zero = noise.position[0] * 0
        places = [(zero + ((phase % 1 * 2**24).astype(jnp.uint32) << 8), zero) for phase in plan[1][1]]
        return self.model.start(plan[0], noise), places, zero

    def advance(self, plan: tuple[Any, ...], state: tuple[Any, ...], noise: Noise, steps: int) -> tuple[Any, Columns]:
        inner, columns = self.model.advance(plan[0], state[0], noise, steps)
        index, tick, places = self.channels.index("gap"), plan[2], []
        gaps = lax.stop_gradient(jnp.maximum(columns[index], 0))
        for warp, before in zip(plan[1][0], state[1], strict=True):
            place, gaps = warp.apply(before, gaps)
            places.append(place)
        gaps, filled = on_ticks(gaps, tick, state[2])
        usual = columns[index] / plan[3]  # the derivative is that of a gap at the mean rate
        gaps += usual - lax.stop_gradient(usual)
        return (inner, places, filled), (*columns[:index], gaps, *columns[index + 1 :])

    def inputs_of(self, trace: Trace) -> np.ndarray | None:
        """Each event's day and second since 1970. Events without dates are taken to begin where streams do."""
        if not self.is_dated:
            return self.model.inputs_of(trace)
        return None if trace.start is None else np.column_stack(np.divmod(trace.times, DAY))

    def prior(self) -> tuple[Any, Float[Array, "2"]]:
        return self.model.prior(), self.calendar.origin.value

    def observe(self, belief: tuple[Any, Array], events: Events) -> tuple[Any, Float[Array, " rows"]]:
        index, plan, tick = self.channels.index("gap"), self.calendar.prepare(), self.tick.value
        gaps = jnp.where(events.is_real, events.values[:, index], 0)
        days, seconds = jnp.divmod(belief[1][1] + gaps.cumsum(), DAY)
        dates, inputs = (events.inputs, None) if self.is_dated else (None, events.inputs)
        times = jnp.stack([belief[1][0] + days, seconds]) if dates is None else dates.T
        require(len(times) == 2, "the model takes no inputs")
        gaps, seconds = spread_over_ticks(gaps, tick, events.count), times[1] + tick / 2
        along = (seconds - plan.second)[:, None] - gaps[:, None] * jnp.linspace(0, 1, _POINTS, dtype=gaps.dtype)[None]
        factors = plan.factor(jnp.broadcast_to(times[0, :, None] - plan.day, along.shape), along)[..., 0]
        during, at_end = (1, 1) if self.beat is None else self.beat.heights(seconds, gaps)
        even = events.with_channel(index, gaps * factors.mean(axis=1) * during, jnp.log(factors[:, 0] * at_end))
        inner, densities = self.model.observe(belief[0], even._replace(inputs=inputs))
        return (inner, jnp.where(events.count > 0, times[:, jnp.maximum(events.count - 1, 0)], belief[1])), densities

    def given(self, belief: tuple[Any, Array]) -> Model:
        calendar = dataclasses.replace(self.calendar, origin=belief[1])
        return dataclasses.replace(self, model=self.model.given(belief[0]), calendar=calendar)

    @jax.jit
    def mean(self) -> Float[Array, " channels"]:
        return self.model.mean().at[self.channels.index("gap")].divide(self._usual_factor())

    def summary(self) -> str:
        parts, factors = [self.model.summary()], np.exp(np.asarray(self.calendar.profile))
        if np.ptp(factors):
            low, high = factors.min() / factors.mean(), factors.max() / factors.mean()
            parts.append(f"a calendar in {self.calendar.zone}, from {low:.2g} to {high:.2g} times the mean rate")
        if self.beat is not None:
            parts.append(f"a burst every {duration(float(np.asarray(self.beat.period)))}")
        return "; ".join(parts)

    def check(self) -> None:
        require("gap" in self.channels and np.asarray(self.tick) >= 0, "a clock needs the channel gap, and a tick")
        require(self.calendar.profile.shape[1] == 1, "a clock follows one profile")
