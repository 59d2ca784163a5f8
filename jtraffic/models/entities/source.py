"""Lay keys over the streams of any model, whatever its scales, schedules and mixes have done to its keyed parts."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Key

from jtraffic.engine.parameters import require
from jtraffic.engine.request import key_words
from jtraffic.models.base import Model
from jtraffic.models.entities.keyed import Keyed
from jtraffic.models.entities.objects import ObjectCatalogue, ObjectStream
from jtraffic.models.entities.rows import Columns, Rows, Split, joined_rows
from jtraffic.models.entities.users.parts import Users
from jtraffic.models.entities.users.visits import Crowd
from jtraffic.models.wrappers.base import layers
from jtraffic.models.wrappers.mix.model import Mix, labels_of
from jtraffic.models.wrappers.scaled import Scaled
from jtraffic.models.wrappers.scheduled import Scheduled
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.trace import SOURCE

STREAM_BITS = 40  # a key is its stream's number times 2^40, plus its number within the stream
_BATCH = 2**16  # events whose arrays stay in the cache
_FOREIGN = "\0"  # before the name of a channel of a mix that a part only passes on

Values = Float[np.ndarray, "events channels"]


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


def seed_of(key: Key[Array, ""]) -> list[int]:
    return np.asarray(key_words(key)).tolist()


class KeySource:
    """The catalogues of a model's keyed parts, which all streams of one seed use. It is false if there are none.

    Attributes:
        retimed: Whether sessions keep their own time. A stream's events are then not the inner model's one for one.
        stocks: For each part, the catalogue or the crowd that has the `sizes` of its objects, if it has objects.
    """

    def __init__(self, model: Model, seed: Sequence[int], shared_objects: bool = False, implied: bool = False) -> None:
        self.channels, self.labels, self.shared_objects = model.channels, model.labels, shared_objects
        self.parts, self.columns = list(keyed_parts(model, implied)), key_columns(model)
        self.objects = [
            part.keyed.objects and ObjectCatalogue(part.keyed.objects, (*seed, number, 0), part.factors.get("size", 1))
            for number, part in enumerate(self.parts)
        ]
        self.sessions = [_shared_sessions(part, (*seed, number, 1)) for number, part in enumerate(self.parts)]
        pairs = zip(self.parts, self.objects, self.sessions, strict=True)
        self.stocks: list[Any] = [part.keyed.stock and (objects or sessions) for part, objects, sessions in pairs]
        self.session_starts = np.cumsum([0, *(len(each or ()) for each in self.sessions)])
        self.object_starts = np.cumsum([0, *(len(each.sizes) if each else 0 for each in self.stocks)])
        self.retimed = any(each.retimed for each in self.sessions if each)
        self.codes = [self._codes(part) for part in self.parts]
        self.owners = np.zeros(
            len(self.labels.get(SOURCE, ())), int
        )  # each source's part, counted from 1, if it has one
        for number, part in enumerate(self.parts, 1):
            self.owners[np.isin(self.labels.get(SOURCE, ()), part.sources or ())] = number

    def __bool__(self) -> bool:
        return bool(self.parts)

    def _codes(self, part: KeyedPart) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each text channel of a part of a mix, its code for each of the whole model's, and the other way round."""
        tables = {}
        for name, labels in part.keyed.labels.items() if part.sources else ():
            own, whole = [part.prefix * (name == SOURCE) + label for label in labels], self.labels[name]
            inward = np.array([own.index(label) if label in own else 0 for label in whole])
            tables[name] = inward, np.array([whole.index(label) for label in own])
        return tables


def _shared_sessions(part: KeyedPart, seed: Sequence[int]) -> Any:
    if not isinstance(sessions := part.keyed.sessions, Users):
        return sessions and sessions.shared(seed)
    pacing = "" if part.schedule is None else "exact" if part.schedule.exact else "scheduled"
    return Crowd(sessions, seed, sessions.speed / part.factors.get("gap", 1.0), pacing)


class KeyStream:
    """The keys of one stream, which do not depend on how its events are cut into calls of `add`."""

    def __init__(self, source: KeySource, stream: int) -> None:
        self._source, self.stream = source, stream
        self._first_session = (stream << STREAM_BITS) % 2**63
        self._first_object, owner = (0, 0) if source.shared_objects else (self._first_session, stream)
        self._objects = [
            each and ObjectStream(each, stream, owner * len(source.parts) + number)
            for number, each in enumerate(source.objects)
        ]
        self._sessions = [each and each.stream(stream) for each in source.sessions]
        stages = [functools.partial(self._of_part, number) for number in range(len(source.parts))]
        mixed = Split([lambda rows: rows, *stages], lambda own: source.owners[own[SOURCE].astype(int)], source.retimed)
        self._laid_over = mixed.add if source.parts[0].sources else stages[0]
        self._now = self._written = 0

    def add(self, values: Values) -> tuple[Values, Columns]:
        """Take the inner model's next events, and give the stream's, with their keys by role.

        They are as many, unless the source is retimed. Addresses also give their `offset` in bytes. Flows give each
        packet's `stage`, and a `flow_slot` that no two flows have at one time.
        """
        channels = self._source.channels
        batches = (values[start : start + _BATCH].T for start in range(0, max(len(values), 1), _BATCH))
        rows = joined_rows([self._batch(dict(zip(channels, batch, strict=True))) for batch in batches])
        if self._source.retimed and len(rows.times):
            rows.channels["gap"], self._written = np.diff(rows.times, prepend=self._written) / 1e9, rows.times[-1]
        return np.stack([rows.channels[name] for name in channels], axis=1, dtype=values.dtype), rows.keys

    def blocks(self, inner: Iterable[Values], block: int, length: int | None) -> Iterator[tuple[Values, Columns]]:
        """The stream in blocks of one length, from as many of the inner model's events as they take."""
        inner, left = iter(inner), np.inf if length is None else length
        made: list[Rows] = []
        while left:
            wanted = int(min(block, left))
            while (missing := wanted - sum(len(rows.times) for rows in made)) > 0:
                taken = []
                while missing > 0:  # one long call costs less than many short ones
                    taken.append(next(inner))
                    missing -= len(taken[-1])
                values, keys = self.add(np.concatenate(taken))
                made.append(Rows(np.empty(len(values), bool), {"": values}, keys, 0))
            rows = joined_rows(made)
            ready, made, left = rows.take(slice(wanted)), [rows.take(slice(wanted, None))], left - wanted
            yield ready.channels[""], ready.keys

    def _batch(self, channels: Columns) -> Rows:
        source, ticks = self._source, np.ones(len(channels[self._source.channels[0]]), np.int64)
        if source.retimed:
            fine = (channels["gap"] >= 0).all() and self._now + 1e9 * channels["gap"].sum(dtype=float) < 2**62
            require(fine, "sessions need gaps that are 0 or more, and a stream of under 146 years")
            ticks = np.rint(np.multiply(channels["gap"], 1e9, dtype=float)).astype(np.int64)
        times = self._now + np.cumsum(ticks)
        self._now = int(times[-1]) if len(times) else self._now
        return self._laid_over(Rows(times, channels, {}, self._now))

    def _of_part(self, number: int, events: Rows) -> Rows:
        """A part sees its channels under its own names and codes, and as they were before any scale."""
        source, part, codes = self._source, self._source.parts[number], self._source.codes[number]
        users, own = part.keyed.users, {name: events.channels[outer] for name, outer in part.names.items()}
        factors = {name: part.factors[name] for name in (users.channels if users else ()) if part.factors[name] != 1}
        own |= {name: inward[own[name].astype(int)] for name, (inward, _) in codes.items()}
        own |= {name: own[name] / factor for name, factor in factors.items()}
        others = {_FOREIGN + name: x for name, x in events.channels.items() if name not in part.names.values()}
        times, own, keys, now = events._replace(channels=own | others)
        if sessions := self._sessions[number]:
            times, own, keys, now = sessions.add(Rows(times, own, keys, now))
            own |= {name: own[name] * factor for name, factor in factors.items()}
            for name in [name for name in own if f"before {name}" in keys]:
                keys[f"before {part.names[name]}"] = keys.pop(f"before {name}") * factors.get(name, 1)
            for role in {"family", "opening"} & set(keys):  # which the sources of a mix do not share
                keys[role] = keys[role] * len(source.parts) + number
            slots, generations = keys.pop("session_slot"), keys.pop("session_generation")
            keys["session"] = _numbered(self._first_session, source.session_starts, number, slots, generations)
            if "stage" in keys:
                keys["flow_slot"] = slots + source.session_starts[number]
        if objects := self._objects[number]:
            times, own, keys, now = objects.add(Rows(times, own, keys, now))
        if "object_slot" in keys:
            slots, generations = keys.pop("object_slot"), keys.pop("object_generation")
            keys["object"] = _numbered(self._first_object, source.object_starts, number, slots, generations)
        own |= {name: outward[own[name].astype(int)] for name, (_, outward) in codes.items()}
        return Rows(times, {part.names.get(name, name.removeprefix(_FOREIGN)): x for name, x in own.items()}, keys, now)


def _numbered(first: int, starts: np.ndarray, part: int, slots: np.ndarray, generations: np.ndarray) -> np.ndarray:
    """Each generation numbers the slots of all parts, one part after the other."""
    return (generations * starts[-1] + (slots + starts[part])) & (2**STREAM_BITS - 1) | first
