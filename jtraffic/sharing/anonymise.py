"""Take the names and the single extremes out of a model."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special

from jtraffic import limits
from jtraffic.engine.parameters import Part, parts_of, require
from jtraffic.engine.promotion import standard_promotion
from jtraffic.evaluation.arrivals import is_replica
from jtraffic.marginals.hermite import CELLS, REACH, WIDTH
from jtraffic.marginals.table import Table
from jtraffic.messages import for_caller
from jtraffic.models.base import Model, origin_of, with_origin
from jtraffic.models.calendar.series import CalendarSeries
from jtraffic.models.entities.objects import Disk, Objects
from jtraffic.models.entities.users.laws import Laws
from jtraffic.models.entities.users.machine import Machine
from jtraffic.models.entities.users.parts import Amount, Pool
from jtraffic.models.origin import Origin
from jtraffic.models.timing.requests import Requests
from jtraffic.models.wrappers.labelled import Labelled
from jtraffic.models.wrappers.mix.model import Mix
from jtraffic.trace import OTHER, SOURCE

_FEW_EVENTS = 5  # a value that fewer events reach is an extreme
_LARGEST_FRAME = 1522  # of Ethernet
_USUAL_EVENTS = 1000  # taken for the length of the trace, where a model does not remember it


@standard_promotion
def anonymise(model: Model, *, keep: Sequence[str] | str = ()) -> Model:
    """The model without the text of its trace, and with its extremes blurred, to hand to others.

    Labels and the names of sources become `path-1`, `source-1` and so on, and the options of `read_trace` are dropped.
    So is the record of the trace's delays. The few largest and smallest values of each table, the sizes of files and
    the ends of a disk are cut to two digits. The names of the columns stay, and so do rates, distributions and cycles.
    This is no formal guarantee of privacy; `jtraffic describe MODEL` lists what is left.

    Args:
        model: Any model but a replica.
        keep: Text channels whose labels are harmless and needed, such as an HTTP method.

    Returns:
        A model whose streams differ from the original's only in their labels and in the blurred values.

    Raises:
        InputError: If the model is a replica, which holds its trace's timeline, or `keep` names no text channel.

    Example:
        >>> import jtraffic as jt
        >>> client = jt.mmpp(rates=[10, 100], switching=[[0, 0.5], [2, 0]])
        >>> both = jt.mix({"alice": client, "bob": client})
        >>> jt.anonymise(both).labels["source"]
        ('source-1', 'source-2')
    """
    require(isinstance(model, Model), f"expected a model, not {type(model).__name__}; jt.load reads one from a file")
    require(
        not is_replica(model),
        "this model is a replica: it holds the timeline of its trace, which no renaming hides. Fit the trace again "
        "with the default model, and anonymise that",
    )
    keep = (keep,) if isinstance(keep, str) else tuple(keep)
    sources = _channels_that_are_sources(model)
    texts = [*dict.fromkeys([*model.labels, SOURCE] if sources else model.labels)]
    for channel in keep:
        listed = ", ".join(texts) or "none"
        require(channel in texts, for_caller(f"--keep is {channel!r}, but the model's text channels are: {listed}"))
    if sources and SOURCE not in keep:
        renamed = {name: f"{SOURCE}-{number}" for number, name in enumerate(sources, 1)}
        model = with_origin(_rebuilt(model, lambda part: _with_names(part, renamed)), origin_of(model))
    origin, aliases = origin_of(model), _aliases(model, keep)
    has_files = any(stock.role == "object" for stock in parts_of(model, Objects | Pool))
    largest_plain = limits.LABELS if has_files else _LARGEST_FRAME

    def changed(part: Part) -> Part:
        if isinstance(part, Labelled):
            names = tuple((channel, tuple(aliases[channel][x] for x in labels)) for channel, labels in part.names)
            return dataclasses.replace(part, names=names)
        if isinstance(part, Mix):
            return dataclasses.replace(part, names=tuple(aliases[SOURCE][name] for name in part.names))
        if isinstance(part, Table):
            table = _blurred_table(part, origin.events or _USUAL_EVENTS)
            return _without_exact_sizes(table, largest_plain) if "size" in model.channels else table
        return _blurred_keys(part)

    return with_origin(_rebuilt(model, changed), Origin({}, _two_digits(origin.events), _two_digits(origin.seconds)))


def _blurred_keys(part: Part) -> Part:
    """With two digits for the sizes and the counts of objects, and for the amounts of sessions."""
    changes: dict[str, Any] = {}
    if isinstance(part, Objects | Pool) and part.population:
        rows = []
        for cohort in part.population.cohorts:
            counts = tuple((_two_digits(requests), keys) for requests, keys in cohort.counts)
            traits = _blurred_sizes(cohort.traits) if part.role == "object" else cohort.traits  # a disk's are few
            rows.append(tuple(cohort._replace(counts=counts, traits=traits)))
        changes["population"] = dataclasses.replace(part.population, rows=tuple(rows))
    if isinstance(part, Objects) and not part.disk:
        edges = (_two_digits(edge) * (1 + 1e-6 * at) + 1e-9 * at for at, edge in enumerate(part.routing.edges, 1))
        changes["routing"] = dataclasses.replace(part.routing, edges=tuple(edges))
    elif isinstance(part, Pool):
        changes["traits"] = _blurred_sizes(part.traits)
    elif isinstance(part, Machine):
        changes = {"rows": _blurred_sizes(part.rows, 2), "sizes": _blurred_laws(part.sizes)}
    elif isinstance(part, Amount):
        changes = {"laws": _blurred_laws(part.laws), "whole": _blurred_laws(part.whole)}
        changes["limits"] = tuple(map(_two_digits, part.limits))
    elif isinstance(part, Disk):
        changes = {"low": part.low % part.alignment, "places": _two_digits(part.places)}
    return dataclasses.replace(part, **changes) if changes else part


def _channels_that_are_sources(model: Model) -> list[str]:
    """In a series of several sources, the name of a service or a client is that of a channel."""
    groups = [part.channels[1:] for part in parts_of(model, CalendarSeries)]
    groups += [part.columns for part in parts_of(model, Requests)]
    return [*dict.fromkeys(name for names in groups if len(names) > 1 for name in names)]


def _with_names(part: Part, renamed: dict[str, str]) -> Part:
    def changed(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(changed, value))
        return renamed.get(value, value) if isinstance(value, str) else value

    static = [field.name for field in dataclasses.fields(part) if field.metadata.get("static")]
    return dataclasses.replace(part, **{name: changed(getattr(part, name)) for name in static})


def _aliases(model: Model, keep: tuple[str, ...]) -> dict[str, dict[str, str]]:
    """For each text channel, what each label becomes. A label that several sources share stays shared."""
    aliases: dict[str, dict[str, str]] = defaultdict(dict)
    for part in parts_of(model):
        named = part.names if isinstance(part, Labelled) else ((SOURCE, part.names),) if isinstance(part, Mix) else ()
        for channel, labels in named:
            for label in labels:
                stays = channel in keep or (channel, label) == (SOURCE, OTHER)
                aliases[channel].setdefault(label, label if stays else f"{channel}-{len(aliases[channel]) + 1}")
    return aliases


def _rebuilt(value: Any, change: Callable[[Part], Part]) -> Any:
    """Apply `change` to every part, from the inside out. The copies remember no trace."""
    if isinstance(value, tuple) and any(isinstance(item, Part) for item in parts_of(value)):
        return tuple(_rebuilt(item, change) for item in value)
    if not isinstance(value, Part):
        return value
    inner = [field.name for field in dataclasses.fields(value) if not field.metadata.get("static")]
    return change(dataclasses.replace(value, **{name: _rebuilt(getattr(value, name), change) for name in inner}))


def _two_digits(value: Any, rounding: Callable[[float], int] = round) -> Any:
    """A whole number stays whole, and None stays None."""
    if not value:
        return value
    power = math.floor(math.log10(abs(value))) - 1
    return type(value)(float(f"{rounding(value / 10.0**power)}e{power}"))


def _blurred_table(table: Table, events: int) -> Table:
    """Extremes are rounded inwards, but not past the usual values. A value that many events have is no extreme."""
    values = np.asarray(Table.saved_fields(table)["values"], np.float64)  # with any padding
    below = events * scipy.special.ndtr((np.minimum(np.asarray(table.cells), CELLS) + 0.5) * WIDTH - REACH)
    few = min(_FEW_EVENTS, events / 4)
    common = (value for value in np.unique(values) if np.ptp(below[values == value]) >= few)
    usual = [*values[(few <= below) & (below <= events - few)], *common]
    low, high = min(usual, default=np.median(values)), max(usual, default=np.median(values))
    top, bottom = values > high, values < low
    values[top] = [max(_two_digits(value, math.floor), high) for value in values[top].tolist()]
    values[bottom] = [min(_two_digits(value, math.ceil), low) for value in values[bottom].tolist()]
    return dataclasses.replace(table, values=values, log_gains=np.zeros(table.log_gains.shape))


def _without_exact_sizes(table: Table, largest_plain: int) -> Table:
    """An exact size can tell which file was asked for. Those of packets and of a disk's sectors tell nothing."""
    values = np.asarray(Table.saved_fields(table)["values"], np.float64)
    if values.max() <= largest_plain or np.mean(values % 512 == 0) > 0.5:
        return table
    return dataclasses.replace(table, values=np.array([_two_digits(x) if x >= 100 else x for x in values.tolist()]))


def _blurred_laws(laws: Laws | None) -> Laws | None:
    return laws and dataclasses.replace(laws, rows=tuple(tuple(map(_two_digits, row)) for row in laws.rows))


def _blurred_sizes(rows: tuple[tuple[float, ...], ...], column: int = 0) -> tuple[tuple[float, ...], ...]:
    return tuple((*row[:column], _two_digits(row[column]), *row[column + 1 :]) for row in rows)
