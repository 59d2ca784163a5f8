"""What an assessment measures, in one way on a trace and on each stream."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jtraffic.evaluation import order
from jtraffic.evaluation.arrivals import feeds_a_queue, gap_and_work
from jtraffic.evaluation.modelled import spans
from jtraffic.evaluation.queue_figures import FLOOR, stream_figures, stride_for, trace_figures
from jtraffic.recordings import MIN_EVENTS
from jtraffic.stats.dependence import Grid
from jtraffic.stats.rules import find_rules
from jtraffic.trace import Trace

UTILISATIONS = np.array([0.2, 0.35, 0.5, 0.65, 0.8, 0.9])

_LEVEL = np.array([0.99])
_LOOKS = 2**15
_RECORDINGS = 200  # the longest, which are also judged one by one
_PARTS, _LEAST_PART = 256, 4  # of a profile

Labels = Mapping[str, tuple[str, ...]]


class Measured(NamedTuple):
    """Of one series. The channels of all but `means` are those that vary in the trace."""

    means: Float[np.ndarray, " channels"]
    shares: list[np.ndarray]  # of each channel's values under the trace's quantiles
    of_ranks: Float[np.ndarray, "lags varying varying"]
    of_values: Float[np.ndarray, "lags varying varying"]
    windows: Float[np.ndarray, "windows features"]
    broken: Float[np.ndarray, " rules"]
    joint: list[np.ndarray]  # for each pair of channels, the shares of the grid's cells
    delays: Float[np.ndarray, "loads 2"] | None
    profile: Float[np.ndarray, "parts load_columns"]  # the means of equal parts, in order
    recordings: Float[np.ndarray, "recordings 2 load_columns"]  # each one's mean and lag-1 correlation, of several


class Yardstick:
    """The ranks, rules, grid and link rates that a trace sets.

    `load_columns` are the channels that stand for the load: gap and work if they vary, or else two others that do.
    `recordings` has the rows of each that is long enough to judge, by its number, if the trace has several.
    """

    def __init__(self, trace: Trace) -> None:
        self.trace, self.ranks = trace, order.Ranks(trace)
        self.varying = [trace.channels[column] for column in self.ranks.columns]
        self.rules = [rule for kind in find_rules(trace) for rule in kind]
        self.grid = Grid(trace)
        self.queue = Queue(trace) if feeds_a_queue(trace) else None
        numeric = [name for name in self.varying if name not in trace.labels]
        loads = [name for name in numeric if name in ("gap", trace.work)] or numeric[:2]
        self.load_columns = [trace.channels.index(name) for name in loads]
        numbered = enumerate(spans(trace) if trace.breaks else [], 1)
        every = sorted(numbered, key=lambda each: each[1].start - each[1].stop)
        self.recordings = {n: rows for n, rows in every[:_RECORDINGS] if rows.stop - rows.start >= MIN_EVENTS}

    def of_trace(self) -> Measured:
        return self._measured(self.trace.values, self.queue.of_trace if self.queue else None, 0)

    def of_stream(self, values: Float[np.ndarray, "events channels"], seed: int) -> Measured:
        return self._measured(values, self.queue.of_stream(values) if self.queue else None, 1 + seed)

    def recoded(self, batch: np.ndarray, labels: Labels) -> np.ndarray:
        """With the trace's numbers for labels, which a model of another trace may order differently."""
        for name, wanted in self.trace.labels.items():
            if labels.get(name, wanted) != wanted:
                codes = np.array([wanted.index(label) if label in wanted else len(wanted) for label in labels[name]])
                batch, column = batch.copy(), self.trace.channels.index(name)
                batch[..., column] = codes[np.rint(batch[..., column]).clip(0, len(codes) - 1).astype(int)]
        return batch

    def _measured(self, values: np.ndarray, delays: np.ndarray | None, seed: int) -> Measured:
        pieces, load = order.pieces(values), values[:, self.load_columns]
        ranks, shares = self.ranks.of(pieces)
        columns = dict(zip(self.trace.channels, np.moveaxis(pieces, -1, 0), strict=True))
        return Measured(
            np.array([column.mean(dtype=np.float64) for column in values.T]),
            shares,
            order.short_correlations(ranks),
            order.short_correlations(pieces[..., self.ranks.columns]),
            order.windows(ranks, np.random.default_rng(seed)),
            np.array([rule.broken(columns).mean() for rule in self.rules]),
            self.grid.shares(values),
            delays,
            _profile(load),
            np.array([_level_and_order(load[rows]) for rows in self.recordings.values()]),
        )


def _profile(load: Float[np.ndarray, "events columns"]) -> Float[np.ndarray, "parts columns"]:
    edges = np.linspace(0, len(load), min(_PARTS, len(load) // _LEAST_PART) + 1).astype(int)
    return np.add.reduceat(load, edges[:-1], dtype=np.float64) / np.diff(edges)[:, None]


def _level_and_order(load: Float[np.ndarray, "events columns"]) -> Float[np.ndarray, "2 columns"]:
    """The mean, and the lag-1 correlation of lying above the median, which one large value cannot sway."""
    above = load > np.median(load, axis=0)
    centred = above - above.mean(axis=0)
    correlation = (centred[1:] * centred[:-1]).sum(axis=0) / np.maximum(np.square(centred).sum(axis=0), 1e-9)
    return np.array([load.mean(axis=0, dtype=np.float64), correlation])


class Queue:
    """A link whose rates are set from the trace."""

    def __init__(self, trace: Trace) -> None:
        gap, work = gap_and_work(trace.channels, trace.values.T)
        self.channels, self.units, self.stride = trace.channels, (gap.mean(), work.mean()), stride_for(len(gap), _LOOKS)
        self.of_trace = self.of_stream(trace.values, trace_figures)

    def of_stream(self, values: np.ndarray, figures: Callable[..., Any] = stream_figures) -> np.ndarray:
        """The mean and the 99th percentile of delay at each load, in seconds."""
        gap, work = gap_and_work(self.channels, values.T)
        logs = figures(gap / self.units[0], work / self.units[1], UTILISATIONS, _LEVEL, self.stride)
        return (np.exp(logs) - FLOOR * UTILISATIONS[:, None]).clip(1e-9) * self.units[0]
