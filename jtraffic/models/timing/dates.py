"""The date at which a model's streams begin."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date, datetime
from typing import NamedTuple

import numpy as np

from jtraffic import limits
from jtraffic.engine.parameters import is_traced, map_parts, parts_of, require
from jtraffic.errors import InputError
from jtraffic.models.base import Model, origin_of, with_origin
from jtraffic.models.calendar import zones
from jtraffic.models.calendar.profile import Calendar, calendar_of, placed
from jtraffic.models.timing.clocked import Clocked
from jtraffic.models.timing.counts import as_events, step_of
from jtraffic.models.timing.requests import Requests
from jtraffic.models.wrappers.scaled import at_rate, mean_gap
from jtraffic.models.wrappers.scheduled import schedule

_POINTS = 1024  # at which a calendar is averaged

When = str | datetime | date | np.datetime64


class Start(NamedTuple):
    """When streams begin, in seconds since 1970, and the zone whose clocks show their dates."""

    seconds: float
    zone: str

    @classmethod
    def of(cls, when: When, model: Model) -> "Start":
        """A date that names no zone is on the clocks of the model's."""
        try:
            moment = datetime.fromisoformat(str(when).strip())
        except ValueError:
            raise InputError(f"the start {str(when)!r} is no date; write 2027-03-01 or 2027-03-01T08:30") from None
        require(1971 <= moment.year <= 2200, f"the start is in {moment.year}; give a year from 1971 to 2200")
        calendar, offset = dated_calendar(model), moment.isoformat()[-6:] if moment.tzinfo else "UTC"
        zone = calendar.zone if calendar and calendar.zone != "UTC" else offset
        return cls(moment.replace(tzinfo=moment.tzinfo or zones.time_zone(zone)).timestamp(), zone)

    def __str__(self) -> str:
        moment = datetime.fromtimestamp(self.seconds, zones.time_zone(self.zone))
        return (moment.replace(tzinfo=None) if self.zone == "UTC" else moment).isoformat(timespec="seconds")


def dated_calendar(model: Model) -> Calendar | None:
    """None also for a model that has a calendar only to grow by."""
    only_grows = any(not part.is_dated for part in parts_of(model, Clocked))
    return None if only_grows else calendar_of(model)


def begun_at(model: Model, seconds: float) -> Model:
    """The model with its first step, or its events, beginning so long after 1970. A series is dated a step before."""

    def of_counts(part: Requests) -> Requests:
        return replace(part, counts=placed(part.counts, seconds - float(np.asarray(part.step))))

    if dated_calendar(model) is None:
        return model
    moved = map_parts(of_counts, placed(model, seconds - (step_of(model) or 0)), Requests)
    return with_origin(moved, origin_of(model))


def in_step(models: Sequence[Model]) -> Sequence[Model]:
    """Sources of events for a mix. Those on the calendar all begin where the latest history ended."""
    if is_traced(models) or not (dates := [each.date for each in map(dated_calendar, models) if each]):
        return models
    return [begun_at(as_events(model), max(dates)) if dated_calendar(model) else model for model in models]


def at_rate_over(model: Model, rate: float, seconds: float) -> Model:
    """A model that keeps time, with a mean of `rate` events a second over its first so many.

    A log's count is steered beneath its clock, as a schedule would, so that its hours and its beat stay.
    """

    def factors(calendar: Calendar, span: float) -> np.ndarray:
        return calendar.factors(calendar.date + lead + span * (np.arange(_POINTS) + 0.5) / _POINTS).mean(axis=0)

    def steered(part: Clocked) -> Clocked:
        even, own = seconds * float(factors(part.calendar, seconds)[0]), 1 / mean_gap(part.model)
        return replace(part, model=schedule(part.model, [0, even], [own, own])) if 1 <= own * even <= most else part

    lead, most = next((float(np.asarray(x.step)) / 2 for x in parts_of(model, Requests)), 0), limits.SCHEDULE_ROW_EVENTS
    share = np.mean([factors(x, seconds).sum() / factors(x, zones.WEEK).sum() for x in parts_of(model, Calendar)])
    return map_parts(steered, at_rate(model, rate / share), Clocked)
