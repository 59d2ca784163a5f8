"""A trace's objects and sessions beside those of streams: the hit-rate curve, sequential runs, lengths and pauses."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.evaluation.modelled import in_model_terms, with_model_sources
from jtraffic.evaluation.verdict import Finding, by_chance
from jtraffic.models.base import Model
from jtraffic.models.entities.rows import NO_KEY, Columns
from jtraffic.models.entities.source import KeySource, KeyStream, seed_of
from jtraffic.stats import reuse
from jtraffic.trace import Entities, Trace

SHARES = (np.arange(200) + 0.5) / 200  # at which the lengths and the pauses of sessions are kept
AUDIENCES = np.unique(np.geomspace(1, 4096, 36).round()).astype(int)  # the sessions that make one move
JOURNEYS = {
    "returns": "returns to a session's own objects",
    "common_moves": "moves that several sessions make",
    "strange_moves": "moves between labels that the trace lacks",
}
_HITS = "a cache's hit rate is off by {points:.1f} points, in the mean over its sizes"
_SEQUENTIAL = "the share of sequential requests is off by {points:.1f} points"
_SHARE, _FACTOR = "the share of {title} is off by {points:.1f} points", "the {title} is off by a factor of {factor:.2f}"
_DISTANCE = "the {name} of sessions are at a KS distance of {distance:.2f}"
# For each figure: its title, the clause that states its error, the form of that, and the limits of fair and poor.
_CHECKS: dict[str, tuple[str, str, Any, float, float]] = {
    "hits": ("hit rate", _HITS, "share", 0.02, 0.05),
    "sequential": ("sequential share", _SEQUENTIAL, "share", 0.03, 0.1),
    **{name: (title, _SHARE, "share", 0.08, 0.2) for name, title in JOURNEYS.items()},
    **{name: (f"number of {name}", _FACTOR, "factor", np.log(1.2), np.log(1.5)) for name in ("objects", "sessions")},
    **{name: (f"sessions' {name}", _DISTANCE, "number", 0.15, 0.3) for name in ("lengths", "pauses")},
}
_LAP_PARTS = 8
_MEASURED_EVENTS, _STREAMS = 2**21, (4, 24)


class Compared(NamedTuple):
    """A figure of the trace, and the same of each stream on a leading axis."""

    trace: np.ndarray
    streams: np.ndarray

    @property
    def model(self) -> np.ndarray:
        return np.median(self.streams, axis=0)


class KeyFigures(NamedTuple):
    """`figures` has, as far as they apply, `objects`, `hits`, `sequential`, `sessions`, `lengths` and `pauses`.

    It may also have the shares in `JOURNEYS`. The hits are those of LRU caches that hold `rooms` objects.
    Lengths and pauses are quantiles at `SHARES`. `moves` has the share of all moves, from one object to the next or
    else from one set of labels to the next, that at least each of `AUDIENCES` sessions make.
    """

    rooms: np.ndarray
    figures: dict[str, Compared]

    def findings(self) -> Iterator[Finding]:
        for name, (title, clause, form, fair, poor) in _CHECKS.items():
            if own := self.figures.get(name):
                error, *errors = (_error(form, each, own.model) for each in (own.trace, *own.streams))
                text = clause.format(name=name, title=title, points=100 * error, factor=np.exp(error), distance=error)
                yield Finding("keys", text, error, fair, poor, by_chance(np.array(errors)), title, form)


class KeyCheck:
    """Lays a model's keys over the streams that are judged, and measures those of the first few."""

    def __init__(self, model: Model, traces: Trace | Sequence[Trace], seed: int) -> None:
        given = [traces] if isinstance(traces, Trace) else list(traces)
        self._source, self._made = KeySource(model, seed_of(jax.random.key(seed))), list[Columns]()
        self._real: Columns = {}
        self._rooms, self._unit = np.ones(1, int), 0
        entities = [trace.entities for trace in given if trace.entities is not None]
        if not self._source or len(entities) < len(given) or len({tuple(each.columns) for each in entities}) > 1:
            return
        joined = Entities(pl.concat([each.frame for each in entities], how="vertical_relaxed"), entities[0].columns)
        keys = {role: joined.keys(role) for role in joined.columns if role in self._source.columns}
        self._roles, self._moves = list(keys), list[np.ndarray]()
        for role in {"object", "address"} & set(keys):
            self._rooms = reuse.cache_sizes(len(np.unique(keys[role])))
        self._unit = next((each.layout.disk.unit for each in self._source.objects if each and each.layout), 0)
        self._real = self._figures(in_one_history(given, model), keys)

    def laid_over(self, batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The streams with what their objects and sessions set, as a file would have them."""
        channels, number = self._source.channels, 0
        for batch in batches:
            batch = np.array(batch) if self._source else batch
            for stream in batch if self._source else ():
                stream[:], keys = with_keys_laid(self._source, number, stream)
                number += 1
                is_wanted = self._real and len(self._made) < np.clip(_MEASURED_EVENTS // len(stream), *_STREAMS)
                if is_wanted and all((keys[role] != NO_KEY).all() for role in self._roles):
                    self._made.append(self._figures(dict(zip(channels, stream.T, strict=True)), keys))
            yield batch

    def figures(self) -> KeyFigures | None:
        """Once the streams have been read. None if the trace or some of the model's events have no keys."""
        names = [name for name in self._real if self._made and all(name in made for made in self._made)]
        compared = {name: Compared(self._real[name], np.stack([made[name] for made in self._made])) for name in names}
        return KeyFigures(self._rooms, compared) if compared else None

    def _figures(self, channels: Columns, keys: Columns) -> Columns:
        found: Columns = {}
        for role in {"object", "address"} & set(self._roles):
            previous = reuse.previous_requests(keys[role])
            found |= {"objects": np.array(np.sum(previous < 0)), "hits": reuse.hit_rates(previous, self._rooms)}
            if role == "address" and "size" in channels:
                lags = reuse.sequential_lags(keys[role], np.ceil(channels["size"] / self._unit))
                found["sequential"] = np.array(np.mean(lags > 0))
        if "session" in self._roles:
            history = reuse.History(keys["session"])
            found["sessions"] = np.array(len(history.counts))
            found["lengths"] = np.quantile(history.counts, SHARES, method="inverted_cdf")
            if "gap" in channels and len(history.returns):
                pauses = reuse.pauses(history.previous, channels["gap"])
                found["pauses"] = np.quantile(pauses, SHARES, method="inverted_cdf")
            found |= self._journeys(history, channels, keys) if len(history.returns) else {}
        return found

    def _journeys(self, sessions: reuse.History, channels: Columns, keys: Columns) -> Columns:
        """Streams have no names, so moves between objects are judged by how many of them several sessions make."""
        found, later, before, owners = Columns(), sessions.returns, sessions.previous[sessions.returns], sessions.keys
        labels = [channels[name].astype(np.int64) for name in self._source.labels]
        if "object" not in self._roles and not labels:
            return found
        steps = (
            reuse.History(keys["object"]).keys if "object" in self._roles else reuse.numbered(labels, len(owners))[1]
        )
        moves = reuse.History(steps[before] * len(steps) + steps[later]).keys
        audiences = np.bincount(moves, reuse.previous_requests(owners[later] * len(moves) + moves) < 0)[moves]
        found["moves"] = 1 - np.searchsorted(np.sort(audiences), AUDIENCES) / len(moves)
        if "object" in self._roles:
            found["returns"] = np.array(np.mean(reuse.previous_requests(owners * len(steps) + steps) >= 0))
            found["common_moves"] = np.array(np.mean(audiences >= reuse.SEVERAL))
        if labels:
            pairs = [own[before] * limits.LABELS + own[later] for own in labels]
            self._moves = self._moves or list(map(np.unique, pairs))  # the trace comes first
            found["strange_moves"] = np.array(1 - np.all(list(map(np.isin, pairs, self._moves)), axis=0).mean())
        return found


def in_one_history(traces: Sequence[Trace], model: Model) -> Columns:
    """The model's channels of these traces, one after the other, with the model's codes for their labels."""
    traces = [with_model_sources(trace, model) for trace in traces]
    names = (name for name in model.channels if name in traces[0].channels)
    return {name: np.concatenate([in_model_terms(trace, name, model) for trace in traces]) for name in names}


def with_keys_laid(source: KeySource, number: int, stream: np.ndarray) -> tuple[np.ndarray, Columns]:
    """Sessions that keep their own time need a few more events than they give, for which the stream starts again."""
    inner = itertools.cycle(np.array_split(stream, _LAP_PARTS))
    return next(KeyStream(source, number).blocks(inner, len(stream), len(stream)))


def _error(form: str, one: np.ndarray, other: np.ndarray) -> float:
    """Of a plain number, that is the Kolmogorov-Smirnov distance between two rows of quantiles."""
    if form != "number":
        return float(np.mean(abs(np.log(one / other) if form == "factor" else one - other)))
    points = np.concatenate([one, other])
    return float(abs(np.searchsorted(one, points, "right") - np.searchsorted(other, points, "right")).max() / len(one))
