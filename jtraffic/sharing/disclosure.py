"""What someone who is given a model file can learn from it about the trace."""

import json
from collections.abc import Iterable, Iterator

import numpy as np

from jtraffic.engine.parameters import parts_of
from jtraffic.evaluation.arrivals import is_replica
from jtraffic.marginals.table import Table
from jtraffic.messages import duration
from jtraffic.models.base import Model, origin_of
from jtraffic.models.calendar.profile import Calendar
from jtraffic.models.entities.keyed import PlainSessions
from jtraffic.models.entities.objects import Objects
from jtraffic.models.entities.source import key_columns
from jtraffic.models.entities.users.flows import Flow
from jtraffic.models.entities.users.machine import Machine
from jtraffic.models.entities.users.parts import Openings, Pool, Users
from jtraffic.models.timing.dates import Start, dated_calendar
from jtraffic.models.transformed import TransformedGaussian
from jtraffic.models.wrappers.cyclic import Cyclic
from jtraffic.models.wrappers.prefixed import Prefixed
from jtraffic.models.wrappers.structure import scheduled_duration
from jtraffic.reading.options import LAYOUT
from jtraffic.stats.reuse import SEVERAL

_PORT = Flow._fields.index("port")


def disclosures(model: Model) -> dict[str, str]:
    """A sentence for each kind of thing that the model's file reveals, by its title. All its text is given in full."""
    found: dict[str, str] = {}
    for title, text in _listed(model):
        if text not in found.setdefault(title, text):
            found[title] += f"; {text}"
    return found


def _listed(model: Model) -> Iterator[tuple[str, str]]:
    origin = origin_of(model)
    if is_replica(model):
        yield "timeline", "the trace's load from moment to moment, since the model is a replica"
    yield "names of columns", _quoted([*model.channels, *key_columns(model).values()])
    for channel, labels in model.labels.items():
        yield f"labels of {channel}", _quoted(labels)
    if options := {name: value for name, value in origin.reading.items() if name != LAYOUT}:
        yield "reading options", json.dumps(options, ensure_ascii=False, default=str)
    if origin.events:
        span = f" in {duration(origin.seconds)}" if origin.seconds else ""
        yield "length of the trace", f"{origin.events:,} events{span}"
    if origin.queue:
        loads = len(origin.queue.delays)
        yield "delays of the trace", f"their mean and three quantiles at {loads} loads of a link, but no times"
    yield "statistics", "the rate, the distribution of each channel, and how they vary over time"
    laws = (zip(part.marginals, part.channels, strict=True) for part in parts_of(model, TransformedGaussian))
    names = {id(law): f" of {name}" for pairs in laws for law, name in pairs}
    for part in parts_of(model):
        if isinstance(part, Table):
            low, high = (np.format_float_positional(end(np.asarray(part.values)), trim="-") for end in (min, max))
            yield "tables", f"quantiles{names.get(id(part), '')} from {low} to {high}"
        elif isinstance(part, Cyclic):
            yield "cycle", "the period and the shape of a cycle in the rate, such as a day's"
        elif isinstance(part, Calendar) and dated_calendar(model):
            date = Start(part.date, part.zone)
            yield "calendar", f"the load at each time of the week, its trend, and the date {date}"
        elif isinstance(part, Prefixed):
            yield "prompts", "the lengths and the reuse of a sample of requests, but none of their hashes"
        elif isinstance(part, Objects) and part.disk is not None:
            span = f"from {part.disk.low:,} to {part.disk.end:,}"
            yield "addresses", f"their span, {span}, and their alignment, zones and reuse, but no single address"
        elif isinstance(part, Objects | Pool):
            cohorts = part.population.cohorts if part.population else []
            rows = [*getattr(part, "traits", ()), *(row for cohort in cohorts for row in cohort.traits)]
            largest = max(row[0] for row in rows)
            sample = f", and a sample of their sizes up to {largest:.9g}, with those of the most popular"
            yield "objects", f"no names, but the popularity and the reuse of {part.keys:,}{sample if largest else ''}"
        elif isinstance(part, Users | PlainSessions):
            yield "sessions", f"no names or addresses, but the lengths and the pauses of {part.keys:,}"
            if part.flows:
                yield "service ports", ", ".join(map(str, np.unique(part.trait_rows[:, _PORT]).tolist()))
        elif isinstance(part, Machine) and len(part.rows) > 1:
            yield "journeys", f"how sessions start, and the moves that {SEVERAL} or more make, but no one's path"
        elif isinstance(part, Openings):
            yield "prompts", "the lengths and the reuse of their shared openings, but none of their hashes"
    if (seconds := scheduled_duration(model)) is not None:
        yield "schedule", f"every row of a schedule of {duration(seconds)}"


def _quoted(texts: Iterable[str]) -> str:
    return ", ".join(map(repr, texts))
