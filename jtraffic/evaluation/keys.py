"""A trace's objects and sessions beside those of streams: the hit-rate curve, sequential runs, lengths and pauses."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
import polars as pl

from jtraffic.evaluation.verdict import Finding, by_chance
from jtraffic.models.base import Model
from jtraffic.models.entities.generate import seed_of
from jtraffic.models.entities.source import NO_KEY, Columns, KeySource, KeyStream
from jtraffic.stats import reuse
from jtraffic.trace import Entities, Trace

SHARES = (np.arange(200) + 0.5) / 200  # at which the lengths and the pauses of sessions are kept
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

    The hits are those of LRU caches that hold `rooms` objects. Lengths and pauses are quantiles at `SHARES`.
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
        columns = {role: joined.keys(role) for role in joined.columns if role in self._source.columns}
        columns |= {x: np.concatenate([trace[x] for trace in given]) for x in ("gap", "size") if x in model.channels}
        self._roles = [role for role in columns if role in joined.columns]
        for role in {"object", "address"} & set(columns):
            self._rooms = reuse.cache_sizes(len(np.unique(columns[role])))
        self._unit = next((each.layout.disk.unit for each in self._source.objects if each and each.layout), 0)
        self._real = self._figures(columns)

    def laid_over(self, batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The streams with the sizes that their objects give them, as a file would have them."""
        channels, number = self._source.model.channels, 0
        for batch in batches:
            batch = np.array(batch) if self._source else batch
            for stream in batch if self._source else ():
                columns = dict(zip(channels, stream.T, strict=True))
                keys, number = KeyStream(self._source, number).add(columns), number + 1
                if "size" in keys:
                    columns["size"][:] = keys["size"]
                if self._real and len(self._made) < np.clip(_MEASURED_EVENTS // len(stream), *_STREAMS):
                    own = {role: keys[role][keys[role] != NO_KEY] for role in self._roles}
                    whole = all(len(each) == len(stream) for each in own.values())
                    if whole:
                        self._made.append(self._figures({x: columns[x] for x in ("gap", "size") if x in columns} | own))
            yield batch

    def figures(self) -> KeyFigures | None:
        """Once the streams have been read. None if the trace or some of the model's events have no keys."""
        names = [name for name in self._real if self._made and all(name in made for made in self._made)]
        compared = {name: Compared(self._real[name], np.stack([made[name] for made in self._made])) for name in names}
        return KeyFigures(self._rooms, compared) if compared else None

    def _figures(self, columns: Columns) -> Columns:
        found: Columns = {}
        for role in {"object", "address"} & set(self._roles):
            previous = reuse.previous_requests(columns[role])
            found |= {"objects": np.array(np.sum(previous < 0)), "hits": reuse.hit_rates(previous, self._rooms)}
            if role == "address" and "size" in columns:
                lags = reuse.sequential_lags(columns[role], np.ceil(columns["size"] / self._unit))
                found["sequential"] = np.array(np.mean(lags > 0))
        if "session" in self._roles:
            history = reuse.History(columns["session"])
            found["sessions"] = np.array(len(history.counts))
            found["lengths"] = np.quantile(history.counts, SHARES, method="inverted_cdf")
            if "gap" in columns and len(history.returns):
                found["pauses"] = np.quantile(
                    reuse.pauses(history.previous, columns["gap"]), SHARES, method="inverted_cdf"
                )
        return found


def _mean_difference(one: np.ndarray, other: np.ndarray) -> float:
    return float(np.mean(abs(one - other)))


def _distance(one: np.ndarray, other: np.ndarray) -> float:
    """The Kolmogorov-Smirnov distance between two rows of quantiles."""
    points = np.concatenate([one, other])
    return float(abs(np.searchsorted(one, points, "right") - np.searchsorted(other, points, "right")).max() / len(one))
