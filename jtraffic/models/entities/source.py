"""Lay keys over the streams of any model, through its scales, schedules and mixes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jtraffic.models.base import Model
from jtraffic.models.entities.catalogue import Catalogue
from jtraffic.models.entities.keyed import Keyed
from jtraffic.models.entities.objects import ObjectCatalogue, ObjectStream
from jtraffic.models.entities.sessions import SessionStream
from jtraffic.models.wrappers.base import layers
from jtraffic.models.wrappers.mix.model import Mix, labels_of
from jtraffic.models.wrappers.scaled import Scaled
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.trace import SOURCE

NO_KEY = -1  # for the events of a mix's source that has none
STREAM_BITS = 40  # a key is its stream's number times 2^40, plus its number within the stream
FLOW_FIELDS = "protocol", "port", "reply"
_BATCH = 2**16  # events whose arrays stay in the cache

Columns = dict[str, np.ndarray]


class KeyedPart(NamedTuple):
    """A keyed model within another.

    Attributes:
        keyed: The model.
        size_factor: By which its sizes have been scaled.
        prefix: What mixes have put before the labels of its own sources.
        sources: The labels of the outermost mix's sources that are its own, or None if it makes all events.
    """

    keyed: Keyed
    size_factor: float
    prefix: str
    sources: tuple[str, ...] | None


def keyed_parts(model: Model) -> Iterator[KeyedPart]:
    factor = 1.0
    for layer in layers(model):
        if isinstance(layer, Slotted):  # a slot is no request
            return
        if isinstance(layer, Keyed):
            yield KeyedPart(layer, factor, "", None)
            return
        if isinstance(layer, Scaled) and "size" in layer.channels:
            factor *= abs(float(np.asarray(layer.factors)[layer.channels.index("size")]))
        if isinstance(layer, Mix):
            for index, (name, source) in enumerate(zip(layer.names, layer.sources, strict=True)):
                for part in keyed_parts(source):
                    inner = part.sources and tuple(f"{name}/{label}" for label in part.sources)
                    own = inner or labels_of(layer, index, SOURCE)
                    yield KeyedPart(part.keyed, factor * part.size_factor, f"{name}/{part.prefix}", own)


def key_columns(model: Model) -> dict[str, str]:
    """For each role that the model's keys have, such as `object`, the name of its column, which no channel has."""
    wanted: dict[str, str] = {}
    for objects, sessions in ((part.keyed.objects, part.keyed.sessions) for part in keyed_parts(model)):
        if objects:
            wanted.setdefault("address" if objects.disk else "object", objects.column)
        if sessions:
            wanted.setdefault("session", sessions.column)
            wanted |= {name: name for name in FLOW_FIELDS if sessions.flows}
    columns: dict[str, str] = {}
    for role, name in wanted.items():
        while name in ("stream", "time", *model.channels, *columns.values()):
            name += "_"
        columns[role] = name
    return columns


class KeySource:
    """The catalogues of a model's keyed parts, which all streams of one seed use. It is false if there are none."""

    def __init__(self, model: Model, seed: Sequence[int], shared_objects: bool = False) -> None:
        self.model, self.shared_objects = model, shared_objects
        self.parts, self.columns = list(keyed_parts(model)), key_columns(model)
        self.objects = [
            ObjectCatalogue(part.keyed.objects, (*seed, number, 0), part.size_factor) if part.keyed.objects else None
            for number, part in enumerate(self.parts)
        ]
        self.sessions = [
            Catalogue(part.keyed.sessions.population, (*seed, number, 1)) if part.keyed.sessions else None
            for number, part in enumerate(self.parts)
        ]
        self.session_starts = np.cumsum([0, *(len(each or ()) for each in self.sessions)])
        self.object_starts = np.cumsum([0, *(len(each or ()) for each in self.objects)])
        self.labels = model.labels
        self.recodings = [self._recoding(part) for part in self.parts]

    def __bool__(self) -> bool:
        return bool(self.parts)

    def _recoding(self, part: KeyedPart) -> Columns:
        """For each text channel that stays with the part's objects, its own code for each of the whole model's."""
        tables = {}
        for name in part.keyed.objects.routing.labelled if part.keyed.objects else ():
            own = {part.prefix * (name == SOURCE) + label: code for code, label in enumerate(part.keyed.labels[name])}
            tables[name] = np.array([own.get(label, 0) for label in self.labels[name]])
        return tables


class KeyStream:
    """The keys of one stream, which do not depend on how its events are cut into calls of `add`."""

    def __init__(self, source: KeySource, stream: int) -> None:
        self._source, self.stream = source, stream
        self._first_session = (stream << STREAM_BITS) % 2**63
        self._first_object, owner = (0, 0) if source.shared_objects else (self._first_session, stream)
        self._objects = [
            ObjectStream(each, stream, owner * len(source.parts) + number) if each else None
            for number, each in enumerate(source.objects)
        ]
        self._sessions = [SessionStream(each, stream) if each else None for each in source.sessions]

    def add(self, channels: Mapping[str, np.ndarray]) -> Columns:
        """The keys of the next events by role, and as `size` their sizes, if objects have changed those.

        Addresses also give their `offset` in bytes. Flows give each packet's `stage`, and a `flow_slot` that no two
        flows have at one time.
        """
        events = len(next(iter(channels.values())))
        batches = [
            self._batch({name: values[start : start + _BATCH] for name, values in channels.items()})
            for start in range(0, max(events, 1), _BATCH)
        ]
        if len(batches) == 1:
            return batches[0]
        return {role: np.concatenate([batch[role] for batch in batches]) for role in batches[0]}

    def _batch(self, channels: Columns) -> Columns:
        source, found = self._source, Columns()
        if source.parts[0].sources is None:
            return self._of_part(0, channels)
        codes = channels[SOURCE].astype(int)
        for number, part in enumerate(source.parts):
            rows = np.flatnonzero(np.isin(source.labels[SOURCE], part.sources or ())[codes])
            own = {name: channels[name][rows] for name in part.keyed.channels if name in channels}
            for role, values in self._of_part(number, own, len(rows)).items():
                if role not in found:
                    found[role] = channels["size"].copy() if role == "size" else np.full(len(codes), NO_KEY)
                found[role][rows] = values
        return found

    def _of_part(self, number: int, channels: Columns, events: int | None = None) -> Columns:
        source, found = self._source, Columns()
        events = len(next(iter(channels.values()))) if events is None else events
        if objects := self._objects[number]:
            recoded = {name: table[channels[name].astype(int)] for name, table in source.recodings[number].items()}
            slots, generations, sizes, addresses = objects.ask(channels | recoded, events)
            if addresses is None:
                found["object"] = _numbered(self._first_object, source.object_starts, number, slots, generations)
            else:
                found["address"], found["offset"] = addresses, addresses * objects.address_bytes
            if sizes is not None:
                found["size"] = sizes
        if sessions := self._sessions[number]:
            slots, generations = sessions.take(events)
            found["session"] = _numbered(self._first_session, source.session_starts, number, slots, generations)
            if (own := source.parts[number].keyed.sessions) and own.flows:
                found |= sessions.packets(slots, generations, channels.get("size"))._asdict()
                found["flow_slot"] = slots + source.session_starts[number]
        return found


def _numbered(first: int, starts: np.ndarray, part: int, slots: np.ndarray, generations: np.ndarray) -> np.ndarray:
    """Each generation numbers the slots of all parts, one part after the other."""
    return (generations * starts[-1] + (slots + starts[part])) & (2**STREAM_BITS - 1) | first
