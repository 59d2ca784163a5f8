"""What-if on the calendar: a load that grows, or is higher throughout, while its days keep their length."""

import dataclasses
import math
import re
from typing import Any

import jax
import jax.numpy as jnp

from jtraffic.engine.parameters import is_traced, map_parts, parts_of, require
from jtraffic.models.base import Model
from jtraffic.models.calendar.profile import Calendar, calendar_of, grown
from jtraffic.models.calendar.zones import DAY
from jtraffic.models.entities.users.parts import Users
from jtraffic.models.timing.clocked import Clocked, flat_calendar
from jtraffic.models.timing.requests import Requests
from jtraffic.naming.spans import seconds_in

_FASTEST = math.log(2)  # in a day


def with_growth(model: Model, growth: str) -> Model:
    """A model of events without a calendar gets a flat one, so that it grows from the start of each stream."""
    found = re.fullmatch(r"\s*([+-]?\d*\.?\d+)\s*%\s*(?:/|per |an? )\s*(\d*\.?\d*)\s*(?!m\s*$)([^\W\d].*)", str(growth))
    require(found and float(found[1]) > -100, f"growth is {growth!r}; give a share in a span, such as 5%/month")
    assert found is not None
    days = seconds_in(f"{found[2] or 1}{found[3]}") / DAY
    require(abs(change := math.log1p(float(found[1]) / 100)) <= _FASTEST * days, "growth can at most double in a day")
    if calendar_of(model) is None:
        from jtraffic.models.timing.counts import step_of  # both import `scale`
        from jtraffic.models.wrappers.scheduled import Scheduled

        is_events = "gap" in model.channels and step_of(model) is None
        require(is_events, "growth needs a model of events, or a series with dates; fit it with its column of dates")
        if not any(parts_of(model, Scheduled)):  # whose rows would no longer keep their times
            model = Clocked(model, flat_calendar(0.0, "UTC"), 0.0, is_dated=False)
    require(keeps_time(model), "a schedule or a source without dates cannot grow; give each source its growth first")
    return grown(model, change and change / days)


def keeps_time(model: Model) -> bool:
    """Whether calendars set all of the model's load."""
    from jtraffic.models.wrappers.mix.model import Mix  # both import `scale`
    from jtraffic.models.wrappers.scheduled import Scheduled

    part = next(parts_of(model, Clocked | Calendar | Requests | Mix | Scheduled), None)
    if isinstance(part, Requests | Mix):
        return all(map(keeps_time, part.sources if isinstance(part, Mix) else [part.counts]))
    return isinstance(part, Clocked | Calendar)


def busier(model: Model, factor: Any) -> Model:
    """A model that `keeps_time`, with so many times its load. A finer tick keeps more events from sharing one."""

    def raised(part: Calendar) -> Calendar:
        return dataclasses.replace(part, profile=part.profile + jnp.log(factor))

    def finer(part: Clocked) -> Clocked:
        return dataclasses.replace(part, tick=part.tick.value / jnp.maximum(jax.lax.stop_gradient(factor), 1))

    if not is_traced(factor):
        model = map_parts(lambda part: dataclasses.replace(part, speed=part.speed * float(factor)), model, Users)
    return map_parts(finer, map_parts(raised, model, Calendar), Clocked)


def off_the_calendar(model: Model) -> Model:
    """The events at an even rate. Under a schedule, the nights would be holes at times that mean nothing."""
    steady = map_parts(lambda part: dataclasses.replace(part, is_steady=True), model, Requests)
    return map_parts(lambda part: part.model, steady, Clocked)
