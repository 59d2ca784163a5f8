"""The loads of many sources in even steps, on the calendar."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Constant, constant, einsum, parameter, require
from jtraffic.engine.process import Columns, at_whole_lags, to_correlation
from jtraffic.filtering.events import Events
from jtraffic.filtering.scores import FAR, IMPOSSIBLE, Scores
from jtraffic.messages import counted, duration
from jtraffic.models.base import Model
from jtraffic.models.calendar.bank import BankStart, Known, SharedBank, States
from jtraffic.models.calendar.laws import LevelLaws, Spline
from jtraffic.models.calendar.profile import Calendar, CalendarPlan, round_week
from jtraffic.models.calendar.zones import DAY, HOUR, WEEK
from jtraffic.models.wrappers.base import Continued
from jtraffic.trace import Trace

_MOMENTS = 336  # of the first week, over which means and correlations are averaged
_NODES = np.linspace(-4.5, 4.5, 49)
_TERMS = 4  # of Hermite's series for a correlation
_NARROW = 0.05  # the cell of a whole number counts as a point if its scores are closer than this

Moment = Float[Array, "2"]  # whole days, and seconds


class Place(NamedTuple):
    """Where each source stands at some times. Its load is `unit` times the square of `root` plus a residual."""

    unit: Float[Array, "rows sources"]
    root: Float[Array, "rows sources"]
    level: Float[Array, "rows sources"]

    @classmethod
    def of(cls, profile: Any, beat: Any, logs: Any, drift: Any) -> "Place":
        """Roots are relative to the week's mean, so a higher profile only scales the loads. NumPy's arrays do too."""
        xp, (low, high) = logs.__array_namespace__(), cls.ends(profile, beat)
        mean = xp.exp(profile / 2).mean(axis=0)[None]
        root = xp.exp(logs / 2) / mean
        return cls(mean**2 * xp.exp(drift), root, xp.clip((root - low) / (high - low), 0, 1))

    @staticmethod
    def ends(profile: Any, beat: Any) -> tuple[Any, Any]:
        """The roots at the levels 0 and 1."""
        xp = profile.__array_namespace__()
        mean = xp.exp(profile / 2).mean(axis=0)[None]
        low, high = (xp.exp((end(profile, 0) + end(beat, 0)) / 2)[None] / mean for end in (xp.min, xp.max))
        return low, high + 1e-3


class _Plan(NamedTuple):
    calendar: CalendarPlan
    spline: Spline
    step: Float[Array, ""]
    floors: Float[Array, " sources"]


class CalendarSeries(Model):
    """For each source, floor + trend · max(0, √profile + law(score))². Streams start a step after the calendar's date.

    Its means, variances and correlations are those of the first week.

    Attributes:
        beat: The logarithm of a factor that repeats each hour, for steps that are finer than the profile's.
        floors: 0, but for a source whose values can be negative.
        whole: For each source, whether its values are rounded to whole numbers.
    """

    calendar: Calendar
    beat: Float[Array, "rows sources"] = parameter()
    laws: LevelLaws
    bank: SharedBank
    step: Constant = constant()
    floors: Constant = constant()
    channels: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    whole: tuple[bool, ...] = eqx.field(static=True, converter=tuple)

    def prepare(self, steps: int) -> _Plan:
        return _Plan(self.calendar.prepare(), self.laws.spline(), self.step.value, self.floors.value)

    def place(self, plan: _Plan, days: Float[Array, " rows"], seconds: Float[Array, " rows"]) -> Place:
        clock, profile = plan.calendar.in_week(days, seconds), self.calendar.profile
        logs = round_week(profile, clock) + round_week(self.beat, clock % HOUR, HOUR)
        return Place.of(profile, self.beat, logs, plan.calendar.drift(days + seconds / DAY))

    def _loads(self, plan: _Plan, place: Place, scores: Float[Array, "rows sources"]) -> Float[Array, "rows sources"]:
        loads = plan.floors[None] + place.unit * jnp.maximum(place.root + plan.spline.at(place.level, scores), 0) ** 2
        return jnp.where(np.array([self.whole]), jnp.round(loads) + (loads - lax.stop_gradient(loads)), loads)

    def start(self, plan: _Plan, noise: Noise) -> tuple[States, Moment]:
        return self.bank.shocks(noise, 1)[0], jnp.zeros(2, noise.dtype)

    def advance(self, plan: _Plan, state: tuple[States, Moment], noise: Noise, steps: int) -> tuple[Any, Columns]:
        poles, scores = self.bank.advance(state[0], noise, steps)
        days, seconds = _later(state[1], (1 + lax.iota(noise.dtype, steps)) * plan.step)
        loads = self._loads(plan, self.place(plan, days, seconds), scores)
        return (poles, jnp.stack([days[-1], seconds[-1]])), (jnp.broadcast_to(plan.step, steps), *loads.T)

    def _terms(self, lag: Any) -> Float[Array, "terms+2 moments sources"]:
        """So many steps after moments all over the first week: the loads' variances, and their Hermite coefficients."""
        plan, dtype = self.prepare(1), self.beat.dtype
        shares = jnp.asarray((np.arange(_MOMENTS) + np.arange(_MOMENTS) * 0.618034 % 1) / _MOMENTS, dtype)
        rows = jnp.floor(shares * jnp.maximum(WEEK / plan.step, 7)) + 1 + lag
        place = self.place(plan, *_later(jnp.zeros(2, dtype), rows * plan.step))
        deviation = jnp.sqrt(jnp.exp(self.bank.weights).sum(axis=0, keepdims=True))
        at = jax.vmap(lambda node: self._loads(plan, place, jnp.broadcast_to(node * deviation, place.root.shape)))
        loads, weights = at(jnp.asarray(_NODES, dtype)), np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
        norms = np.sqrt(np.cumprod([1, *range(1, _TERMS + 1)]))
        basis = (np.polynomial.hermite_e.hermevander(_NODES, _TERMS) / norms).T
        means = einsum("n,nts->ts", weights.astype(dtype), loads)[None]
        variances = einsum("n,nts->ts", weights.astype(dtype), (loads - means) ** 2)[None]
        return jnp.vstack([variances, means, einsum("kn,nts->kts", (basis * weights)[1:].astype(dtype), loads - means)])

    @jax.jit
    def mean(self) -> Float[Array, " channels"]:
        return jnp.append(self.step.value, self._terms(0)[1].mean(axis=0))

    @jax.jit
    def variance(self) -> Float[Array, " channels"]:
        variances, means = self._terms(0)[:2]
        return jnp.pad(variances.mean(axis=0) + means.var(axis=0), (1, 0))

    @at_whole_lags
    def correlation(self, lags: Array) -> Float[Array, "lags channels channels"]:
        def standardised(lag: Any) -> Array:
            terms = self._terms(lag)
            terms = terms.at[1].add(-terms[1].mean(axis=0, keepdims=True))
            return terms[1:] * lax.rsqrt(jnp.mean(terms[0] + terms[1] ** 2, axis=0) + 1e-30)[None, None]

        def at(lag: Array) -> Array:
            products, scores = einsum("kti,ktj->kij", standardised(lag), first) / _MOMENTS, self.bank.correlation(lag)
            return jnp.pad(jnp.sum(products * jnp.stack([scores**k for k in range(_TERMS + 1)]), axis=0), (1, 0))

        first = standardised(0)
        found = lax.map(at, lags.astype(first.dtype))
        return to_correlation(found, jnp.ones(len(self.channels), first.dtype), lags)

    def why_no_filter(self, density: bool) -> str | None:
        return None

    def prior(self) -> tuple[Known, Moment]:
        """Events without dates are taken to begin where streams do."""
        return self.bank.prior(), self.calendar.origin.value

    def inputs_of(self, trace: Trace) -> np.ndarray | None:
        """Each row's day and second since 1970, and for each source whether its value is missing."""
        if trace.start is None:
            return None
        return np.column_stack([*np.divmod(trace.times, DAY), np.isnan(trace.known(self.channels[1:]))])

    def scores(self, plan: _Plan, place: Place, loads: Float[Array, "rows sources"]) -> Scores:
        """A whole number has the probability of its cell, and a load at the floor that of all scores under it."""
        half, above = np.array([self.whole]).astype(loads.dtype) / 2, loads - plan.floors[None]
        ends = jnp.stack([above - half, above, above + half])
        roots = jnp.sqrt(jnp.maximum(ends / place.unit[None], 1e-12))
        (low, middle, high), slopes = plan.spline.inverse(place.level[None], roots - place.root[None])
        is_point = (ends[0] > 0) & (high - low < _NARROW)
        log_factor = jnp.where(is_point, slopes[1] - jnp.log(2 * roots[1] * place.unit), 0)
        # A load far outside the law tells the filter no more than one at its edge, and costs the distance.
        low, high = jnp.where(is_point, middle, low), jnp.where(is_point, middle, high)
        beyond = jnp.clip(0, jnp.where(ends[0] > 0, low, -FAR), high)
        beyond -= jnp.clip(beyond, -_NODES[-1], _NODES[-1])
        log_factor += jnp.where(ends[2] < 0, IMPOSSIBLE, jnp.maximum(-_NODES[-1].item() * abs(beyond), IMPOSSIBLE))
        return Scores(jnp.where(ends[0] > 0, low - beyond, -FAR), high - beyond, log_factor, 0 * low)

    def observe(self, belief: tuple[Known, Moment], events: Events) -> tuple[Any, Float[Array, " rows"]]:
        plan, gaps, loads = self.prepare(1), jnp.where(events.is_real, events.values[:, 0], 0), events.values[:, 1:]
        seen = jnp.broadcast_to(events.is_real[:, None], loads.shape)
        if events.inputs is None:
            days, seconds = _later(belief[1], jnp.cumsum(gaps))
        else:
            require(events.inputs.shape[1] == 2 + loads.shape[1], "the model takes no inputs")
            days, seconds, seen = events.inputs[:, 0], events.inputs[:, 1], seen & (events.inputs[:, 2:] < 0.5)
            first = (days[0] - belief[1][0]) * DAY + (seconds[0] - belief[1][1])  # rows may be missing between calls
            gaps = gaps.at[0].max(jnp.where(events.count > 0, first, 0))
        scores = self.scores(plan, self.place(plan, days - plan.calendar.day, seconds - plan.calendar.second), loads)
        scores = scores._replace(log_factor=scores.log_factor + jnp.where(scores.is_point, events.log_slopes[:, 1:], 0))
        steps = jnp.where(events.is_real, jnp.maximum(jnp.round(gaps / plan.step), 1), 0)
        known, densities = self.bank.filter(belief[0], scores, seen, steps)
        last = jnp.stack([days, seconds])[:, jnp.maximum(events.count - 1, 0)]
        return (known, jnp.where(events.count > 0, last, belief[1])), densities

    def given(self, belief: tuple[Known, Moment]) -> Model:
        calendar = dataclasses.replace(self.calendar, origin=belief[1])
        return Continued(dataclasses.replace(self, calendar=calendar), BankStart.of(belief[0]))

    def summary(self) -> str:
        slopes = np.expm1(7 * np.asarray(self.calendar.slope + self.calendar.growth[None]))
        sources = f"{counted(len(self.whole), 'source')} in steps of {duration(float(np.asarray(self.step)))}"
        trends = " to ".join(dict.fromkeys(f"{slope:+.1%}" for slope in (slopes.min(), slopes.max())))
        said = f"{sources}, on the calendar of {self.calendar.zone}"
        return f"{said}; a trend of {trends} a week" if slopes.any() else said

    def check(self) -> None:
        super().check()
        widths = {len(self.channels) - 1, len(self.whole), len(self.laws.middles), *self.floors.shape}
        widths |= {each.shape[-1] for each in (self.calendar.profile, self.beat, self.bank.weights)}
        require(len(widths) == 1 and self.channels[0] == "gap", "a series needs a gap, and every part for each source")
        require(np.asarray(self.step) > 0 and len(self.beat), "a series needs a positive step, and a beat")


def _later(moment: Moment, seconds: Float[Array, " rows"]) -> tuple[Array, Array]:
    days, seconds = jnp.divmod(seconds, DAY)
    more, seconds = jnp.divmod(moment[1] + seconds, DAY)
    return moment[0] + days + more, seconds
