"""A factor on the load that follows the week, a trend and growth."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jtraffic.engine.parameters import Constant, Part, constant, map_parts, parameter, parts_of, require
from jtraffic.engine.xla.lookup import take
from jtraffic.models.base import Model, origin_of, with_origin
from jtraffic.models.calendar import zones
from jtraffic.models.calendar.zones import DAY, MONDAY, QUARTER, WEEK

_CHANGES, _YEARS = 32, (-4, 12)  # of the clocks, which a calendar knows so far round its date
_MOST_DRIFT = 20.0  # in the logarithm, so that endless growth stays finite


class CalendarPlan(NamedTuple):
    """A calendar at times after its date. A time is whole `days` and `seconds`, since float32 could not hold a sum."""

    day: Float[Array, ""]
    second: Float[Array, ""]
    age: Float[Array, ""]  # days from the end of the history to the date
    change_days: Float[Array, " changes"]
    change_seconds: Float[Array, " changes"]
    east: Float[Array, ""]
    jumps: Float[Array, " changes"]
    profile: Float[Array, "bins sources"]
    slope: Float[Array, " sources"]
    fade: Float[Array, ""]
    growth: Float[Array, ""]
    phase: Float[Array, ""]

    def in_week(self, days: Float[Array, "..."], seconds: Float[Array, "..."]) -> Float[Array, "..."]:
        """Seconds on the wall clock since the week's first row of the profile."""
        since = (days[..., None] - self.change_days) * DAY + (seconds[..., None] - self.change_seconds)
        east = self.east + jnp.sum(jnp.where(since >= 0, self.jumps, 0), axis=-1)
        return ((self.day + days - MONDAY // DAY) % 7 * DAY + (self.second + seconds + east - self.phase)) % WEEK

    def drift(self, days: Float[Array, "..."]) -> Float[Array, "... sources"]:
        """The logarithm of the trend and the growth."""
        age = (self.age + days)[..., None]
        drift = self.slope * self.fade * jnp.tanh(age / self.fade) + self.growth * age
        return jnp.clip(drift, -_MOST_DRIFT, _MOST_DRIFT)

    def factor(self, days: Float[Array, "..."], seconds: Float[Array, "..."]) -> Float[Array, "... sources"]:
        return jnp.exp(round_week(self.profile, self.in_week(days, seconds)) + self.drift(days + seconds / DAY))


class Calendar(Part):
    """For each source a factor on its load, which depends on the date and on the time that a zone's clocks show.

    Attributes:
        profile: The factor's logarithm at even steps from `phase` seconds into Monday, and straight between.
        slope: The logarithm's change in a day at the end of the history. It fades on both sides, within `fade` days.
        growth: A further change in a day, which does not fade.
        origin: The day since 1970 and its second, in UTC, at which streams start.
        present: The day on which the history ended, with its fraction.
        changes: The quarters of an hour since 1970 from which each offset of the clocks holds, and those offsets.
    """

    profile: Float[Array, "bins sources"] = parameter()
    slope: Float[Array, " sources"] = parameter(unit=lambda calendar: 0.01)
    growth: Float[Array, ""] = parameter(unit=lambda calendar: 0.01)
    fade: Constant = constant()
    phase: Constant = constant()
    origin: Constant = constant()
    present: Constant = constant()
    changes: Constant = constant()
    zone: str = eqx.field(static=True)

    @classmethod
    def of(
        cls, profile: ArrayLike, date: float, zone: str, slope: ArrayLike = 0.0, fade: float = 1.0, phase: float = 0.0
    ) -> Self:
        """The calendar of a history that ends at `date`, in seconds since 1970."""
        slopes = np.zeros(np.shape(profile)[1:]) + slope
        clock = {"present": date / DAY, "zone": zone, **_clock(date, zone)}
        return cls(np.asarray(profile), slopes, np.zeros(()), fade, phase, **clock)

    @property
    def date(self) -> float:
        """Seconds since 1970 at which streams start."""
        day, second = np.asarray(self.origin, np.float64)
        return float(day * DAY + second)

    def at(self, date: float) -> Self:
        return dataclasses.replace(self, **_clock(date, self.zone))

    def prepare(self) -> CalendarPlan:
        (day, second), (quarters, east) = self.origin.value, self.changes.value
        days, within = jnp.divmod(quarters[1:], DAY // QUARTER)
        age = day - self.present.value + second / DAY
        clock = day, second, age, days - day, within * QUARTER - second, east[0], jnp.diff(east)
        return CalendarPlan(*clock, self.profile, self.slope, self.fade.value, self.growth, self.phase.value)

    def drifts(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, "times sources"]:
        """The logarithm of the trend and the growth at any seconds since 1970, in NumPy."""
        slope, growth, fade = (np.asarray(field, float) for field in (self.slope, self.growth, self.fade))
        age = (np.asarray(times) / DAY - np.asarray(self.present, float))[:, None]
        return np.clip(slope * fade * np.tanh(age / fade) + growth * age, -_MOST_DRIFT, _MOST_DRIFT)

    def factors(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, "times sources"]:
        """The whole factors at those times."""
        clock = zones.in_week(times, self.zone) - np.asarray(self.phase)
        return np.exp(round_week(np.asarray(self.profile, float), clock) + self.drifts(times))

    def check(self) -> None:
        require(self.profile.ndim == 2 and self.profile.size, "a calendar needs a profile for each source")
        require(self.slope.shape == self.profile.shape[1:], "a calendar needs a slope for each source")
        require(self.changes.shape == (2, _CHANGES + 1) and np.asarray(self.fade) > 0, "a calendar's clock is unsound")
        require(isinstance(self.zone, str) and abs(self.date) < 2**33, "a calendar needs a zone and a date")
        zones.time_zone(self.zone)


def round_week(table: Any, seconds: Any, period: float = WEEK) -> Any:
    """Straight lines between rows that lie evenly round a period. It takes NumPy's arrays or JAX's."""
    xp, pick = (np, np.ndarray.__getitem__) if isinstance(seconds, np.ndarray) else (jnp, take)
    places = seconds * (len(table) / period)
    rows, share = xp.floor(places).astype(np.int32), (places - xp.floor(places))[..., None]
    return pick(table, rows % len(table)) * (1 - share) + pick(table, (rows + 1) % len(table)) * share


def _clock(date: float, zone: str) -> dict[str, np.ndarray]:
    require(abs(date) < 2**33, "a date must lie between the years 1700 and 2240")
    times, offsets = zones.changes(zone, *(date + years * 365 * DAY for years in _YEARS))
    known = np.stack([np.append(0, times / QUARTER), offsets])[:, : _CHANGES + 1]
    padded = np.pad(known, ((0, 0), (0, _CHANGES + 1 - known.shape[1])), "edge")
    return {"origin": np.array(divmod(date, DAY)), "changes": padded}


def calendar_of(model: Model) -> Calendar | None:
    """The first calendar in a model."""
    return next(parts_of(model, Calendar), None)


def placed(model: Model, date: float) -> Model:
    """The model with streams that start at so many seconds since 1970."""
    return with_origin(map_parts(lambda calendar: calendar.at(date), model, Calendar), origin_of(model))


def grown(model: Model, growth: Any) -> Model:
    """The model with a load whose logarithm rises by so much more each day, from the end of its history on."""
    changed = map_parts(lambda part: dataclasses.replace(part, growth=part.growth + growth), model, Calendar)
    return with_origin(changed, origin_of(model))
