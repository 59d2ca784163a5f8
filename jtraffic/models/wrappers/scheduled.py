"""A model whose rate follows a schedule.

Each segment between two rows gets its count of the inner model's events, and `steering` shares its time among them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jtraffic import limits
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Constant, constant, is_traced, numbers, parameter, parts_of, require
from jtraffic.engine.process import Columns, Process, safe_power, to_correlation, whole_lags
from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.xla.compiling import closed_form
from jtraffic.engine.xla.fusion import stored
from jtraffic.engine.xla.lookup import take
from jtraffic.errors import InputError
from jtraffic.models.base import Model
from jtraffic.models.entities.keyed import with_more_users
from jtraffic.models.timing import steering
from jtraffic.models.timing.clocked import Clocked
from jtraffic.models.timing.growth import off_the_calendar
from jtraffic.models.timing.requests import Requests
from jtraffic.models.wrappers.base import Wrapper
from jtraffic.models.wrappers.scaled import mean_gap
from jtraffic.models.wrappers.timetable import Dither, Timetable
from jtraffic.schedule_faults import first_fault

_SPARSE_SHARE = 0.05  # of the events, in rows that hold few, from which on a schedule is `Sparse`
# Events keep clear of a row's time by a share of the mean gap, and by what float32 gaps can drift until then.
_CLEARANCE, DRIFT = 0.02, 2e-7


class _Plan(NamedTuple):
    inner: Any
    mean_gap: Float[Array, ""]
    times: Float[Array, "2 rows"]
    timetable: Timetable
    opening_rate: Float[Array, " segments"]  # as a share of the sum of the rates at both ends
    clearance: Float[Array, " segments"]
    room: Float[Array, " segments"]  # seconds between the clearances


class _Place(NamedTuple):
    """Where a stream stands after an event."""

    events: Int[Array, ""]
    segment: Int[Array, ""]
    sums: steering.Sums
    left: Float[Array, ""]  # seconds until the segment ends
    dither: Dither


class Scheduled(Wrapper):
    """`times` holds the rows' seconds as a float32 and its remainder, and `rates` the rate at each end of a segment.

    The variance and the correlations of `gap` are approximate: they take each segment at its mean rate, leave pauses
    out, and hold for lags well within a segment.
    """

    times: Constant = constant()
    rates: Float[Array, "segments 2"] = parameter(unit=lambda model: abs(model.rates).mean())
    exact: bool = eqx.field(static=True, default=False)

    @property
    def duration(self) -> float:
        """Seconds until the last row."""
        return float(np.asarray(self.times, np.float64)[:, -1].sum())

    def map_cores(self, change: Callable[[Process], Any]) -> Any:
        """All that lies within is one core, since the plan needs its mean, which a wrapper may have to measure."""
        return dataclasses.replace(self, model=change(self.model))

    def clearances(self, spans: Any, counts: Any, ends: Any) -> Any:
        """The seconds at each end of a segment that hold no event. It takes NumPy's arrays or JAX's."""
        xp: Any = np if isinstance(spans, np.ndarray) else jnp
        return xp.minimum(_CLEARANCE * spans / xp.maximum(counts, 1) + DRIFT * ends, spans / 8)

    def _segments(self) -> tuple[Float[Array, " segments"], Float[Array, " segments"], Float[Array, "segments 2"]]:
        """The segments' seconds, counts and rates, made valid whatever an optimiser has done."""
        spans = jnp.diff(self.times.value).sum(axis=0).astype(self.rates.dtype)
        rates = jnp.where(self.rates < 0, -self.rates, self.rates)
        counts = jnp.minimum(spans * rates.sum(axis=1) / 2, limits.SCHEDULE_ROW_EVENTS)
        # The search for the next event would never end in a schedule that holds none.
        return spans, jnp.where(counts.sum() >= 0.5, counts, 1 / len(counts)), rates

    def prepare(self, steps: int) -> _Plan:
        spans, counts, rates = self._segments()
        total = rates.sum(axis=1)
        opening = jnp.where(total > 0, rates[:, 0] / jnp.where(total > 0, total, 1), 0.5)
        times = self.times.value.astype(spans.dtype)
        clearance = self.clearances(spans, counts, times[0, 1:])
        gap = self.model.mean()[self.channels.index("gap")].astype(spans.dtype)
        timetable = Timetable.build(counts, self.exact)
        return _Plan(self.model.prepare(steps), gap, times, timetable, opening, clearance, spans - 2 * clearance)

    def start(self, plan: _Plan, noise: Noise) -> tuple[Any, ...]:
        dither = Dither.draw(noise.fork(1))
        zero = jnp.zeros_like(dither.phase)
        none = zero.astype(jnp.int32)
        place = _Place(none, none - 1, steering.Sums(zero, zero, zero + plan.mean_gap), zero, dither)
        return self.model.start(plan.inner, noise.fork(0)), place

    def advance(self, plan: _Plan, state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        return self.advance_with_marks(plan, state, noise, steps)[:2]

    def advance_with_marks(self, plan: _Plan, state: Any, noise: Noise, steps: int) -> tuple[Any, Columns, Columns]:
        """`advance`, and then the two columns that `Marked` describes."""
        inner, columns = self.model.advance(plan.inner, state[0], noise.fork(0), steps)
        index, place, table = self.channels.index("gap"), state[1], plan.timetable
        events = place.events + lax.iota(jnp.int32, steps)
        previous, segments = table.segments(place.segment, place.events, steps, place.dither)
        opens = segments != previous

        start, end = table.border(segments, place.dither), table.border(segments + 1, place.dither)
        count = jnp.maximum(end.ahead_of(start.whole) - start.offset, 1e-4)
        to_come = jnp.maximum(end.ahead_of(events), 1e-4)
        step = jnp.clip(-start.ahead_of(events), 0, 1)  # less than 1 for the event that opens a segment
        own, pace = jnp.maximum(columns[index], 0), steering.weights_and_renewals(count, to_come, step)
        sums, rises = steering.steered(place.sums, plan.mean_gap, own, pace, opens)
        if recent := state[2:]:
            ranks, counts = events - start.first_event(), jnp.maximum(end.first_event() - start.first_event(), 1)
            *recent, rises = steering.round_a_circle(recent[0], own, ranks, counts, segments, ~place.dither.seed, rises)
        gaps, left = _in_seconds(plan, table.locate(segments)[1], *rises)
        pauses = jnp.concatenate([place.left[None], left[:-1]]) + _between(plan, previous + 1, segments)
        clearance = take(plan.clearance, table.locate(segments)[1])
        marks = (segments - previous).astype(gaps.dtype), gaps + clearance
        gaps += jnp.where(opens, pauses + clearance, 0)
        place = _Place(place.events + steps, segments[-1], sums, left[-1], place.dither)
        return (inner, place, *recent), (*columns[:index], gaps, *columns[index + 1 :]), marks

    def mean(self) -> Float[Array, " channels"]:
        return _with_mean_gap(dataclasses.replace(self, model=None), self.model.mean(), self.channels.index("gap"))

    def _paces(self) -> tuple[Array, Array, Array]:
        """Over events, the mean, mean square and variance of the factor on the inner model's gaps."""
        spans, counts, _ = self._segments()
        factors = spans / jnp.maximum(counts, 1e-4) / self.model.mean()[self.channels.index("gap")]
        mean, square = (jnp.sum(counts * factors**power) / counts.sum() for power in (1, 2))
        return mean, square, jnp.sum(counts * (factors - mean) ** 2) / counts.sum()

    def variance(self) -> Float[Array, " channels"]:
        index, (_, square, spread) = self.channels.index("gap"), self._paces()
        inner = self.model.variance()
        return inner.at[index].set(square * inner[index] + spread * self.model.mean()[index] ** 2)

    def correlation(self, lags: Any) -> Float[Array, "lags channels channels"]:
        index, (mean, square, spread) = self.channels.index("gap"), self._paces()
        lags, variance = whole_lags(lags), self.model.variance()
        inner, scales = self.model.correlation(lags), safe_power(variance, 0.5).at[index].mul(mean)
        own = inner[:, index, index] * variance[index] * square + spread * self.model.mean()[index] ** 2
        covariance = (inner * jnp.outer(scales, scales)[None]).at[:, index, index].set(own)
        return to_correlation(covariance, self.variance(), lags)

    def why_no_filter(self, density: bool) -> str:
        return "its schedule sets the rate; use the model without it"

    def summary(self) -> str:
        low, high = float(abs(self.rates).min()), float(abs(self.rates).max())
        rates = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
        exactly = "exactly " if self.exact else ""
        return f"{self.model.summary()}; {exactly}{rates} events a second over {self.duration:g} s"

    def check(self) -> None:
        require("gap" in self.channels, "a schedule needs the channel gap")
        fits = self.rates.ndim == 2 and self.rates.shape[1] == 2 and self.times.shape == (2, len(self.rates) + 1)
        require(fits and len(self.rates), "a schedule needs two rates between each time and the next")
        times = np.asarray(self.times, np.float64).sum(axis=0)
        require(times[0] == 0 < times[-1] and (np.diff(times) >= 0).all(), "a schedule's times must rise from 0")
        require(isinstance(self.exact, bool), "exact must be true or false")


class Sparse(Scheduled):
    """A schedule whose rows hold few events, which fill them evenly all the same. Its state has the recent gaps."""

    def clearances(self, spans: Any, counts: Any, ends: Any) -> Any:
        return super().clearances(spans, counts.clip(steering.FEW), ends)

    def start(self, plan: _Plan, noise: Noise) -> tuple[Any, ...]:
        inner, place = super().start(plan, noise)
        return inner, place, steering.no_gaps_yet(place.left)


class Marked(Wrapper):
    """A scheduled model with two more channels, from which an export finds times that float32 gaps are too coarse for.

    The first counts the segments that began since the event before. Where that is not 0, the second holds the seconds
    since the event's own segment began.
    """

    model: Scheduled

    @property
    def channels(self) -> tuple[str, ...]:  # type: ignore[override]
        return *self.model.channels, "segments begun", "seconds into the segment"

    def advance(self, plan: _Plan, state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        state, columns, marks = self.model.advance_with_marks(plan, state, noise, steps)
        return state, (*columns, *marks)


@closed_form
def _with_mean_gap(rows: Scheduled, means: Array, index: int) -> Array:
    """`rows` is a schedule without its model, so that one program serves all models."""
    spans, counts, _ = rows._segments()
    return means.at[index].set(spans.sum() / counts.sum())


@standard_promotion
def schedule(
    model: Model, times: ArrayLike | Any, rates: ArrayLike | Any, *, exact: bool = False, more_users: bool = False
) -> Model:
    """The model with its rate following straight lines through the given rows. Bursts faster than the rows stay.

    After the last row the schedule starts again, and `export` stops there. The result is differentiable in `rates`.

    Args:
        model: A model with the channel `gap`. The schedule takes the place of any calendar, or of counts.
        times: Rising seconds since the stream began. Nothing happens before the first; one given twice is a step.
        rates: Events a second at each time. 0 is a pause.
        exact: Give every stream the schedule's count between two rows, to one event. Otherwise counts scatter round
            it as Poisson counts would, by a standard deviation of at most 4%.
        more_users: Reach the rates by more or fewer sessions. Otherwise their pauses shrink or grow.

    Returns:
        A model with the same channels, of which only `gap` has changed.

    Raises:
        InputError: If the times are out of order, a rate is negative, or the schedule holds no event.

    Example:
        >>> import jax, jtraffic as jt
        >>> ramp = jt.schedule(jt.load("llm-4"), [0, 60, 120], [0, 20, 20], exact=True)
        >>> times = jt.generate(ramp, jax.random.key(0), length=1800)[0, :, 0].cumsum()
        >>> int((times < 60).sum())
        600
    """
    require(isinstance(model, Model), f"expected a model, not {type(model).__name__}")
    mean_gap(model)
    model = off_the_calendar(model) if any(parts_of(model, Clocked | Requests)) else model
    model = with_more_users(model) if more_users else model
    times, rates = numbers("times", times), numbers("rates", rates)
    require(times.shape == rates.shape, f"there are {times.size} times and {rates.size} rates; give one for each")
    if fault := first_fault(times, rates):
        raise InputError(f"the schedule {fault[1]}" if fault[0] is None else f"entry {fault[0]} {fault[1]}")
    xp: Any = jnp if is_traced((times, rates)) else np
    ends = xp.concatenate([xp.zeros((1, 2), rates.dtype), xp.stack([rates[:-1], rates[1:]], axis=1)])
    if isinstance(times, np.ndarray):
        kept = np.diff(times, prepend=0) > 0
        times = np.append(0, times[kept])
        coarse = times.astype(np.float32)
        counts = np.diff(times) * xp.mean(ends[kept], axis=1)
        # Rates that JAX is tracing cannot tell.
        is_sparse = not is_traced(ends) and counts[counts <= steering.FEW].sum() > _SPARSE_SHARE * counts.sum()
        return (Sparse if is_sparse else Scheduled)(model, np.stack([coarse, times - coarse]), ends[kept], bool(exact))
    return Scheduled(model, jnp.pad(times[None], ((0, 1), (1, 0))), ends, bool(exact))


def _in_seconds(plan: _Plan, rows: Int[Array, " steps"], before: Array, rises: Array) -> tuple[Array, Array]:
    """The time that each rise of V takes, and the time then left in the segment. Neither is a difference of times."""
    # Joined with the look-ups, the square roots would not vectorise.
    looked_up = take(plan.opening_rate, rows), take(plan.room, rows)
    opening, room, before, rises = stored(lambda kept: kept, (*looked_up, before, rises))
    after = before + rises

    def rate(progress: Array) -> Array:
        """Under a straight line, the square of the rate is linear in the count."""
        root = jnp.sqrt((opening**2 + progress * (1 - opening) ** 2) / (1 + progress) + 1e-18)
        return jnp.where(progress > 0, root, opening + 1e-9)  # which keeps its slope at a rate of 0

    gaps = rises / (1 + after) / ((1 + before) * (rate(after) + rate(before))) * room
    return gaps, room / ((1 + after) * (rate(after) + (1 - opening))) + take(plan.clearance, rows)


def _between(plan: _Plan, earlier: Int[Array, " steps"], later: Int[Array, " steps"]) -> Float[Array, " steps"]:
    """Seconds from the start of one segment to that of another."""
    (laps_then, rows_then), (laps, rows) = plan.timetable.locate(earlier), plan.timetable.locate(later)
    passed = (laps - laps_then).astype(plan.times.dtype)
    coarse, fine = (take(part, rows) - take(part, rows_then) + passed * part[-1] for part in plan.times)
    return jnp.maximum(coarse + fine, 0)
