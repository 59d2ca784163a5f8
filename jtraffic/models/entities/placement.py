"""Find the keyed models within another, and what its scales, schedules and mixes have done to them."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jtraffic.models.base import Model
from jtraffic.models.entities.keyed import Keyed
from jtraffic.models.wrappers.base import layers
from jtraffic.models.wrappers.mix.model import Mix, labels_of
from jtraffic.models.wrappers.scaled import Scaled
from jtraffic.models.wrappers.scheduled import Scheduled
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.trace import SOURCE


class KeyedPart(NamedTuple):
    """A keyed model within another.

    Attributes:
        keyed: The model.
        names: The name that each of its channels has outside.
        factors: By which each of its channels has been scaled.
        schedule: The outermost schedule that it is under.
        prefix: What mixes have put before the labels of its own sources.
        sources: The labels of the outermost mix's sources that are its own, or None if it makes all events.
    """

    keyed: Keyed
    names: Mapping[str, str]
    factors: Mapping[str, float]
    schedule: Scheduled | None = None
    prefix: str = ""
    sources: tuple[str, ...] | None = None


def keyed_parts(model: Model, implied: bool = False) -> Iterator[KeyedPart]:
    """Conversations that a fit inferred from hashes count only if they are `implied`."""
    factors, schedule = dict.fromkeys(model.channels, 1.0), None
    for layer in layers(model):
        if isinstance(layer, Slotted):  # a slot is no request
            return
        if isinstance(layer, Keyed):
            if implied or layer.objects or not (layer.users and layer.users.implied):
                yield KeyedPart(layer, {name: name for name in layer.channels}, factors, schedule)
            return
        if isinstance(layer, Scaled):
            own = dict(zip(layer.channels, abs(np.asarray(layer.factors)).tolist(), strict=True))
            factors = {name: factor * own.get(name, 1.0) for name, factor in factors.items()}
        if isinstance(layer, Scheduled):
            schedule, gap = schedule or layer, layer.channels.index("gap")
            if any(part.keyed.users for part in keyed_parts(layer.model, implied)):
                factors["gap"] *= float(layer.mean()[gap]) / float(layer.model.mean()[gap])
        if isinstance(layer, Mix):
            for index, (name, source) in enumerate(zip(layer.names, layer.sources, strict=True)):
                outside = dict(zip(source.channels, layer.columns[index], strict=True))
                for part in keyed_parts(source, implied):
                    names = {own: outside[inner] for own, inner in part.names.items()}
                    scaled = {own: part.factors[own] * factors[names[own]] for own in names}
                    inner = part.sources and tuple(f"{name}/{label}" for label in part.sources)
                    sources = inner or labels_of(layer, index, SOURCE)
                    prefix = f"{name}/{part.prefix}"
                    yield KeyedPart(part.keyed, names, scaled, schedule or part.schedule, prefix, sources)


def key_columns(model: Model) -> dict[str, str]:
    """For each role that the model's keys have, such as `object`, the name of its column, which no channel has."""
    wanted: dict[str, str] = {}
    for keyed in (part.keyed for part in keyed_parts(model)):
        if keyed.stock:
            wanted.setdefault(keyed.stock.role, keyed.stock.column)
        if keyed.sessions:
            wanted.setdefault("session", keyed.sessions.column)
            wanted |= {name: name for name in ("protocol", "port", "reply") if keyed.sessions.flows}
    columns: dict[str, str] = {}
    for role, name in wanted.items():
        while name in ("stream", "time", *model.channels, *columns.values()):
            name += "_"
        columns[role] = name
    return columns
