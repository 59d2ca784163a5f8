"""A trace's objects and sessions beside those of streams: the hit-rate curve, sequential runs, lengths and pauses."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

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
JOURNEYS = {
    "returns": "returns to a session's own objects",
    "common_moves": "moves that several sessions make",
    "strange_moves": "moves between labels that the trace lacks",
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
    Lengths and pauses are quantiles at `SHARES`.
    """

    rooms: np.ndarray
    figures: dict[str, Compared]

    def findings(self) -> Iterator[Finding]:
        def found(name: str, error: Callable[[np.ndarray, np.ndarray], float]) -> tuple[float, float]:
            """The trace's error, and the error that chance gives."""
            own = self.figures[name]
            return error(own.trace, own.model), by_chance(np.array([error(each, own.model) for each in own.streams]))

        if "hits" in self.figures:
            error, chance = found("hits", _mean_difference)
            text = f"a cache's hit rate is off by {100 * error:.1f} points, in the mean over its sizes"
            yield Finding("keys", text, error, 0.02, 0.05, chance, "hit rate", "share")
        if "sequential" in self.figures:
            error, chance = found("sequential", _mean_difference)
            text = f"the share of sequential requests is off by {100 * error:.1f} points"
            yield Finding("keys", text, error, 0.03, 0.1, chance, "sequential share", "share")
        for name in (name for name in JOURNEYS if name in self.figures):
            error, chance = found(name, _mean_difference)
            text = f"the share of {JOURNEYS[name]} is off by {100 * error:.1f} points"
            yield Finding("keys", text, error, 0.08, 0.2, chance, JOURNEYS[name], "share")
        for name in ("objects", "sessions"):
            if name in self.figures:
                error, chance = found(name, lambda one, other: float(abs(np.log(one / other))))
                text = f"the number of {name} is off by a factor of {np.exp(error):.2f}"
                yield Finding("keys", text, error, np.log(1.2), np.log(1.5), chance, f"number of {name}", "factor")
        for name in ("lengths", "pauses"):
            if name in self.figures:
                error, chance = found(name, _distance)
                text = f"the {name} of sessions are at a KS distance of {error:.2f}"
                yield Finding("keys", text, error, 0.15, 0.3, chance, f"sessions' {name}")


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
        given = [with_model_sources(trace, model) for trace in given]
        channels = {name: np.concatenate([in_model_terms(x, name, model) for x in given]) for name in model.channels}
        self._roles = list(keys)
        self._moves: list[np.ndarray] | None = None
        for role in {"object", "address"} & set(keys):
            self._rooms = reuse.cache_sizes(len(np.unique(keys[role])))
        self._unit = next((each.layout.disk.unit for each in self._source.objects if each and each.layout), 0)
        self._real = self._figures(channels, keys)

    def laid_over(self, batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The streams with what their objects and sessions set, as a file would have them."""
        channels, number = self._source.channels, 0
        for batch in batches:
            batch = np.array(batch) if self._source else batch
            for stream in batch if self._source else ():
                # Sessions that keep their own time need a few more events, for which the stream starts again.
                inner = itertools.cycle(np.array_split(stream.copy(), _LAP_PARTS))
                stream[:], keys = next(KeyStream(self._source, number).blocks(inner, len(stream), len(stream)))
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
                found["pauses"] = np.quantile(
                    reuse.pauses(history.previous, channels["gap"]), SHARES, method="inverted_cdf"
                )
            found |= self._journeys(history, channels, keys)
        return found

    def _journeys(self, sessions: reuse.History, channels: Columns, keys: Columns) -> Columns:
        """Streams have no names, so moves between objects are judged by how many of them several sessions make."""
        found, later, before = Columns(), sessions.returns, sessions.previous[sessions.returns]
        if "object" in self._roles and len(later):
            objects, owners = reuse.History(keys["object"]).keys, sessions.keys
            found["returns"] = np.array(np.mean(reuse.previous_requests(owners * len(objects) + objects) >= 0))
            moves = reuse.History(objects[before] * len(objects) + objects[later]).keys
            audiences = np.bincount(moves, reuse.previous_requests(owners[later] * len(moves) + moves) < 0)
            found["common_moves"] = np.array(np.mean(audiences[moves] >= reuse.SEVERAL))
        if self._source.labels and len(later):
            codes = [channels[name].astype(np.int64) for name in self._source.labels]
            moves = np.stack([own[before] * limits.LABELS + own[later] for own in codes])
            self._moves = list(map(np.unique, moves)) if self._moves is None else self._moves  # the trace comes first
            is_known = [np.isin(own, known) for own, known in zip(moves, self._moves, strict=True)]
            found["strange_moves"] = np.array(1 - np.all(is_known, axis=0).mean())
        return found


def _mean_difference(one: np.ndarray, other: np.ndarray) -> float:
    return float(np.mean(abs(one - other)))


def _distance(one: np.ndarray, other: np.ndarray) -> float:
    """The Kolmogorov-Smirnov distance between two rows of quantiles."""
    points = np.concatenate([one, other])
    return float(abs(np.searchsorted(one, points, "right") - np.searchsorted(other, points, "right")).max() / len(one))
