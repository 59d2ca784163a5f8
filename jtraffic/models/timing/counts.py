"""Tell a model of counts from one of events, and turn the one into the other."""

import contextlib
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jtraffic.engine import small
from jtraffic.engine.parameters import parts_of, require
from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.request import check_model
from jtraffic.errors import InputError
from jtraffic.messages import duration, for_caller, listed
from jtraffic.models.base import Model, origin_of, with_origin
from jtraffic.models.calendar.profile import calendar_of
from jtraffic.models.origin import Origin
from jtraffic.models.timing.clocked import Clocked
from jtraffic.models.timing.growth import off_the_calendar
from jtraffic.models.timing.requests import CHUNK_EVENTS, Requests
from jtraffic.models.wrappers.scaled import mean_gap
from jtraffic.models.wrappers.scheduled import Scheduled
from jtraffic.reading.schedule.counts import events_per_unit, names_in_file, step_of_trace
from jtraffic.trace import Trace

_LOOKED_AT = 256  # rows of a stream that tell whether its steps are even, and its values whole
_PEAK = 16  # times the mean count, for which there must be room


def _may_be_series(model: Model) -> bool:
    is_timed = any(parts_of(model, Clocked | Requests | Scheduled))
    return "gap" in model.channels and len(model.channels) > 1 and not model.labels and not is_timed


def _rows(model: Model) -> Trace:
    values = small.draw(model, jax.random.key(0), streams=1, length=_LOOKED_AT)[0]
    return Trace(model.channels, abs(np.nan_to_num(values)))


def step_of(model: Model) -> float | None:
    """The seconds between rows, if the model is an even series of numbers."""
    if not _may_be_series(model):
        return None
    return mean_gap(model) if calendar_of(model) else step_of_trace(_rows(model))


def as_events(model: Model, like: Model | None = None, holds: str | None = None, column: str | None = None) -> Model:
    """`to_requests` for a model of counts, and the model itself if its rows are events already."""
    names = names_in_file(model.channels, model.reading)
    told: dict[str, Any] = {"is_metric": calendar_of(model) is not None, "holds": holds, "column": column}
    if holds == "event" or (origin_of(model).has_events and like is holds is column is None):
        return with_origin(model, replace(origin_of(model), has_events=True))
    if _may_be_series(model):
        with contextlib.suppress(InputError):  # the names mostly settle it, and spare drawing a stream
            if not events_per_unit(names, mean_gap(model), names, **told) and like is None:
                return model
        if step := step_of_trace(rows := _rows(model)):
            whole = [name for name in names if not (rows[name] % 1).any()]
            told["is_metric"] |= like is not None
            if factors := events_per_unit(names, step, whole, **told):
                return _requests(model, step, factors, like)
    for flag, given in (("--holds", holds), ("--column", column)):
        require(given is None, for_caller(f"{flag} is for --schedule or a model of counts, and this has single events"))
    require(like is None, "only a model of counts in even steps becomes requests, and this has single events")
    return model


@standard_promotion
def to_requests(
    model: Model, *, like: Model | None = None, holds: str | None = None, column: str | None = None
) -> Model:
    """The events of a model of counts: each step of a stream holds as many as its count.

    `export` and the questions about servers call this by themselves, with its defaults.

    Args:
        model: An even series, such as a fit of requests in each five minutes.
        like: A model of events that lends its bursts within a step, and its sizes, labels and keys. Without one,
            events fall at random times.
        holds: What the values are, where their names leave it open: "count", "rate" for events a second, or a unit
            such as "req/min". With "event" each row is one event, and stays as it is. A count
            that is not whole is rounded at random.
        column: The one channel to use. Otherwise all are merged, and up to 256 are named in the channel `source`.

    Returns:
        A model with the channel `gap`, and those of `like`.

    Raises:
        InputError: If the model is no even series, or its values may not be counts.

    Example:
        >>> import jax, jtraffic as jt
        >>> events = jt.to_requests(jt.Slotted(jt.tarma(polynomial=[5.0]), "1min"), holds="count")
        >>> jt.generate_slots(events, jax.random.key(0), slots=3, seconds=60).ravel().tolist()
        [5.0, 5.0, 5.0]
    """
    from jtraffic.models.markov.arrivals import poisson

    check_model(model)
    return as_events(model, poisson() if like is None else like, holds, column)


def _requests(model: Model, step: float, factors: dict[str, float], like: Model | None) -> Model:
    from jtraffic.models.markov.arrivals import is_poisson, poisson  # which most commands never need

    check_model(like := poisson() if like is None else like)
    require(model.endless, "a model that is made in one piece gives no requests; fit the default, or an endless one")
    is_plain = like.endless and not any(parts_of(like, Requests | Scheduled))
    lends = "gap" in like.channels and is_plain and not (calendar_of(like) and _may_be_series(like))
    require(lends, for_caller("--like takes a fit of single events with times, such as a log of requests"))
    like = with_origin(off_the_calendar(like), origin_of(like))
    events = Requests(like, model, step, list(factors.values()), tuple(factors), is_poisson(like))
    count, most = float(events.mean_counts().sum()), CHUNK_EVENTS / model.granule / _PEAK
    advice = "fit shorter steps, or scale the model down"
    require(count <= most, f"a step of {duration(step)} holds {count:.3g} events, over {most:.3g}; {advice}")
    require(count > 0, "the model's counts are all 0, so it has no events")
    return with_origin(events, Origin(like.reading, seconds=origin_of(model).seconds, start=origin_of(model).start))


def note_on(events: Model) -> list[str]:
    """What a model's rows were taken for, if they have just become events."""
    if not isinstance(events, Requests):
        return []
    names, step = events.columns, float(np.asarray(events.step))
    named = listed(names) if len(names) <= 5 else f"{len(names)} columns"
    within = "at random times; --like MODEL lends bursts and sizes" if events.is_poisson else "in the bursts of --like"
    count = float(events.mean_counts().sum())
    return [for_caller(f"Each step of {duration(step)} in {named} became about {count:,.4g} events, {within}.")]
