"""A trace and many generated streams, with the curves that are plotted measured once, and in one way, on each."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jtraffic.engine.parallel.threads import in_parallel
from jtraffic.evaluation.arrivals import gap_and_work, is_replica
from jtraffic.evaluation.assessment import Assessment, completed, judge, trace_and_streams
from jtraffic.evaluation.keys import KeyCheck
from jtraffic.models.base import Model
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.stats import scaling
from jtraffic.stats.correlation import lag_bins, lagged_sums
from jtraffic.stats.queues import fifo_delay
from jtraffic.stats.slots import default_slot
from jtraffic.trace import Trace

_VALUES = 2**24  # generated values to measure, as far as the bounds on the number of streams allow
_STREAMS = 6, 40
PLOTTED_UTILISATIONS = (0.2, 0.5, 0.8, 0.9)
MAX_PAIRS, MAX_ORDERED = 6, 4

_SHOWN = 100  # slots in a plot of the series
_ZOOM = 4
_EVENTS_SHOWN, _PAIRS_SHOWN = 48, 600
_MAX_SLOTS = 2**19
_CORRELATED = 2**21  # the most events for correlations
_PACED = 0.3  # gaps that vary by less than this share of their mean keep time like a clock
_SCALING = (scaling.variance_time, scaling.rescaled_range, scaling.periodogram)

Curves = dict[tuple[Any, ...], np.ndarray]
"""Keyed by the kind of curve, and then by its channels, utilisation or time scale."""


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. `assessment` and the number of `streams` are public."""

    assessment: Assessment
    streams: int
    step: str  # what a row of the trace is: an event, or a slot
    measures: "Measures"
    real: Curves
    made: Curves  # with a leading axis of streams

    def __repr__(self) -> str:
        return f"<a trace beside {self.streams} streams: {self.assessment.verdict}>"


def compare(model: Model, trace: Trace | Sequence[Trace], *, seed: int = 1) -> Comparison:
    """Measure a trace and fresh streams of its length once, for any number of plots.

    Args:
        model: Any model with the trace's channels, or some of them.
        trace: The trace to set beside it, or a list of recordings, which are set end to end.
        seed: Chooses the streams, which are the first of those that `assess` judges.

    Returns:
        What every function of `jt.plots` takes. It has the `assessment`, and the number of `streams`.

    Raises:
        InputError: If the trace has under 32 events, or lacks a channel of the model.
    """
    recorded, (trace, batches) = trace, trace_and_streams(model, trace, seed)
    keys = KeyCheck(model, recorded, seed)
    step = "slot" if isinstance(model, Slotted) else "event"
    wanted, streams = int(np.clip(_VALUES // trace.values.size, *_STREAMS)), list[np.ndarray]()

    def keeping() -> Iterator[np.ndarray]:
        for batch in keys.laid_over(batches):
            streams.extend(batch[: wanted - len(streams)])
            yield batch

    assessment = completed(judge(trace, keeping(), model.labels, replica=is_replica(model)), model, trace, keys)
    measures = Measures(trace, assessment)
    made = in_parallel(lambda stream: measures.of(stream, model.labels), streams)
    stacked = {key: np.stack([curves[key] for curves in made]) for key in made[0]}
    return Comparison(assessment, len(made), step, measures, measures.of(trace.values, trace.labels), stacked)


class Measures:
    """The channels, ranks, lags, slots and link rates at which curves are taken. The trace sets all of them."""

    def __init__(self, trace: Trace, assessment: Assessment) -> None:
        self.channels, self.labels, self.events = trace.channels, trace.labels, len(trace)
        self.varying = [name for name in assessment.laws if np.ptp(trace[name]) > 0]
        self.laws = [name for name in assessment.laws if name in self.varying or assessment.distances[name] > 0]
        # Evenly through a sorted sample, and ever closer towards both ends.
        ends, even = np.geomspace(1, self.events / 2, 50).astype(int), np.linspace(0, self.events - 1, 80).astype(int)
        self.ranks = np.unique(np.concatenate([ends - 1, even, self.events - ends]))
        self.survival = 1 - self.ranks / self.events  # the share of events at or above each rank
        self.edges = lag_bins(min(len(trace), _CORRELATED))
        self.lags = (self.edges[:-1] + self.edges[1:] - 1) / 2
        self.pairs = _strongest_pairs(self.varying, assessment)
        self.rate = None
        if assessment.delays:
            gap, work = gap_and_work(trace.channels, trace.values.T)
            self.rate = work.mean() / gap.mean()
        self.series = Series(trace, self.varying, has_queue=self.rate is not None)

    def of(self, values: Float[np.ndarray, "events channels"], labels: Mapping[str, tuple[str, ...]]) -> Curves:
        """`labels` are those that the values index: a model of another trace may order them differently."""
        columns = {name: values[:, place].astype(np.float32) for place, name in enumerate(self.channels)}
        curves: Curves = {("law", name): np.sort(columns[name])[self.ranks] for name in self.laws}
        for name, wanted in self.labels.items():
            own = labels.get(name, wanted)
            counts = dict(zip(own, np.bincount(np.rint(columns[name]).clip(0, len(own)).astype(int)), strict=False))
            curves["shares", name] = np.array([counts.get(label, 0) for label in wanted]) / self.events
        scaled = {name: _standardised(columns[name][:_CORRELATED]) for name in self.varying}
        for later, earlier in [*((name, name) for name in scaled), *self.pairs, *(pair[::-1] for pair in self.pairs)]:
            sums = np.asarray(lagged_sums(scaled[later], scaled[earlier], self.edges[-1] - 1))[:, 0, 0]
            curves["correlation", later, earlier] = np.add.reduceat(sums, self.edges[:-1]) / np.diff(self.edges)
        if self.rate is not None:
            gap, work = (np.asarray(part, np.float64) for part in gap_and_work(self.channels, list(columns.values())))
            for utilisation in PLOTTED_UTILISATIONS:
                delays = fifo_delay(gap, work * (utilisation / self.rate))
                curves["delay", utilisation] = np.sort(delays.astype(np.float32))[self.ranks]
        for name in self.varying[:MAX_ORDERED]:
            curves["events", name] = columns[name][self.events // 2 :][:_EVENTS_SHOWN]
            firsts = np.linspace(0, self.events - 2, min(_PAIRS_SHOWN, self.events - 1)).astype(int)
            # Unevenly spaced, or a period could show only one of its places.
            firsts = (firsts + np.random.default_rng(0).integers(0, 32, len(firsts))) % (self.events - 1)
            curves["pairs", name] = np.stack([columns[name][firsts], columns[name][firsts + 1]])
        return curves | self.series.of(columns)


class Series:
    """One series that stands for the traffic: the load in each slot of time.

    Without a clock, or with an even load, it is the values of `channel`, and `slot` counts events.
    """

    def __init__(self, trace: Trace, varying: list[str], *, has_queue: bool) -> None:
        timed = has_queue and "gap" in trace.channels and ("gap" in varying or trace.work in varying)
        self.channel = None if timed else "size" if "size" in varying else next(iter(varying), None)
        self.paced, self.slot, span = False, 1.0, float(len(trace))
        if timed:
            gap = trace["gap"].astype(np.float32)  # as a stream has it, so that a constant gap is exactly one slot
            span, self.paced = float(gap.sum(dtype=np.float64)), bool(gap.std() < _PACED * gap.mean())
            self.slot = span / len(gap) if self.paced else min(default_slot(trace), span / 64)
        self.slot *= math.ceil(span / self.slot / _MAX_SLOTS)
        self.span, self.slots = span, round(span / self.slot) if timed or self.channel is not None else 0
        self.widths: list[float] = []
        self.axes: dict[str, np.ndarray] = {}
        if self.slots >= scaling.MIN_LENGTH:
            # From the whole trace down to about one event a slot, each at least `_ZOOM` times finer than the last.
            widest = self.slot * self.slots / _SHOWN
            narrowest = min(max(span / len(trace), widest / _ZOOM**6), widest / _ZOOM**3)
            widths = np.geomspace(widest, narrowest, 4)
            if self.paced or not timed:  # a slot holds whole events, so the finest is the events themselves
                step = span / len(trace)
                widths = step * np.geomspace(min(max(widest / step, _ZOOM**3), len(trace) / 8), 1, 4).round()
            self.widths = list(dict.fromkeys(widths.tolist()))
            self.axes = {measure.__name__: measure(np.zeros(self.slots)).x for measure in _SCALING}

    def shown(self, width: float) -> Float[np.ndarray, " edges"]:
        """The edges of the slots that are plotted: the middle ones, since a recording often starts quietly."""
        fitting = int(self.span / width + 1e-6)
        return width * (max(fitting - _SHOWN, 0) // 2 + np.arange(min(_SHOWN, fitting) + 1))

    def of(self, columns: dict[str, np.ndarray]) -> Curves:
        """A stream that ends sooner than the trace has NaN where it does not reach."""
        if not self.widths:
            return {}
        between = self._means_between(columns)
        curves: Curves = {("series", width): between(self.shown(width)) for width in self.widths}
        series = between(self.slot * np.arange(self.slots + 1))
        series = series[~np.isnan(series)]
        for measure in _SCALING:
            axis = self.axes[measure.__name__]
            curves[measure.__name__,] = np.full(len(axis), np.nan)
            if len(series) >= scaling.MIN_LENGTH and np.isfinite(series).all():
                x, y, _ = measure(series)
                curves[measure.__name__,] = np.interp(np.log(axis), np.log(x), y, left=np.nan, right=np.nan)
        return curves

    def _means_between(self, columns: dict[str, np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        """The function from even edges to the series' mean between each two."""
        if self.channel is None:
            gap, work = gap_and_work(list(columns), list(columns.values()))
        else:
            gap, work = np.ones(len(columns[self.channel])), columns[self.channel]
        times, brought = (np.append(0, np.cumsum(part, dtype=np.float64)) for part in (gap.clip(0), work))

        def between(edges: np.ndarray) -> np.ndarray:
            width = edges[1] - edges[0]
            if self.paced:  # work is spread over its gap, or jitter would leave one slot empty and fill the next twice
                totals = np.interp(edges, times, brought)
            else:
                totals = brought[np.searchsorted(times, edges + 1e-3 * min(width, self.slot), "right") - 1]
            return np.where(edges[1:] <= times[-1] + 1e-4 * width, np.diff(totals) / width, np.nan)

        return between


def _standardised(values: np.ndarray) -> Float[np.ndarray, "events 1"]:
    """With a mean of 0 and a sum of squares of 1, unless constant."""
    centred = values.astype(np.float64) - values[0]
    centred -= centred.mean()
    return (centred / (np.sqrt(np.square(centred).sum()) or 1)).astype(np.float32)[:, None]


def _strongest_pairs(names: list[str], assessment: Assessment) -> list[tuple[str, str]]:
    """The pairs of channels that are most correlated, at any lag, in the trace or in the model."""
    peaks = np.maximum(*(abs(side).max(axis=0) for side in assessment.correlations))
    peaks, place = np.maximum(peaks, peaks.T), assessment.channels.index
    return sorted(itertools.combinations(names, 2), key=lambda pair: -peaks[place(pair[0]), place(pair[1])])[:MAX_PAIRS]
