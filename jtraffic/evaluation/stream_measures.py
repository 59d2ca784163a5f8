"""What an assessment measures, in one way on a trace and on each stream."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jtraffic.evaluation import order
from jtraffic.evaluation.arrivals import feeds_a_queue, gap_and_work
from jtraffic.evaluation.queue_figures import FLOOR, stream_figures, stride_for, trace_figures
from jtraffic.stats.pairing import find_pairings
from jtraffic.stats.rules import find_rules
from jtraffic.trace import Trace

UTILISATIONS = np.array([0.2, 0.35, 0.5, 0.65, 0.8, 0.9])

_LEVEL = np.array([0.99])
_LOOKS = 2**15


class Measured(NamedTuple):
    """Of one series. The channels of all but `means` are those that vary in the trace."""

    means: Float[np.ndarray, " channels"]
    shares: list[np.ndarray]  # of each channel's values under the trace's quantiles
    of_ranks: Float[np.ndarray, "lags varying varying"]
    of_values: Float[np.ndarray, "lags varying varying"]
    windows: Float[np.ndarray, "windows features"]
    broken: Float[np.ndarray, " rules"]
    pairs: list[np.ndarray]  # the shares of each pairing
    delays: Float[np.ndarray, "loads 2"] | None


class Yardstick:
    """The ranks, rules, pairings and link rates that a trace sets."""

    def __init__(self, trace: Trace) -> None:
        self.trace, self.ranks = trace, order.Ranks(trace)
        self.varying = [trace.channels[column] for column in self.ranks.columns]
        self.rules = [rule for kind in find_rules(trace) for rule in kind]
        self.pairings = find_pairings(trace)
        self.queue = Queue(trace) if feeds_a_queue(trace) else None

    def of_trace(self) -> Measured:
        return self._measured(self.trace.values, self.queue.of_trace if self.queue else None, 0)

    def of_stream(self, values: Float[np.ndarray, "events channels"], seed: int) -> Measured:
        return self._measured(values, self.queue.of_stream(values) if self.queue else None, 1 + seed)

    def recoded(self, batch: np.ndarray, labels: Mapping[str, tuple[str, ...]]) -> np.ndarray:
        """With the trace's numbers for labels, which a model of another trace may order differently."""
        for name, wanted in self.trace.labels.items():
            if labels.get(name, wanted) != wanted:
                codes = np.array([wanted.index(label) if label in wanted else len(wanted) for label in labels[name]])
                batch, column = batch.copy(), self.trace.channels.index(name)
                batch[..., column] = codes[np.rint(batch[..., column]).clip(0, len(codes) - 1).astype(int)]
        return batch

    def _measured(self, values: np.ndarray, delays: np.ndarray | None, seed: int) -> Measured:
        pieces = order.pieces(values)
        ranks, shares = self.ranks.of(pieces)
        columns = dict(zip(self.trace.channels, np.moveaxis(pieces, -1, 0), strict=True))
        return Measured(
            np.array([column.mean(dtype=np.float64) for column in values.T]),
            shares,
            order.short_correlations(ranks),
            order.short_correlations(pieces[..., self.ranks.columns]),
            order.windows(ranks, np.random.default_rng(seed)),
            np.array([rule.broken(columns).mean() for rule in self.rules]),
            [pairing.shares(columns).astype(np.float32) for pairing in self.pairings],
            delays,
        )


class Queue:
    """A link whose rates are set from the trace."""

    def __init__(self, trace: Trace) -> None:
        gap, work = gap_and_work(trace.channels, trace.values.T)
        self.channels, self.units, self.stride = trace.channels, (gap.mean(), work.mean()), stride_for(len(gap), _LOOKS)
        self.of_trace = self._seconds(
            trace_figures(gap / gap.mean(), work / work.mean(), UTILISATIONS, _LEVEL, self.stride)
        )

    def of_stream(self, values: Float[np.ndarray, "events channels"]) -> Float[np.ndarray, "loads 2"]:
        gap, work = gap_and_work(self.channels, values.T)
        return self._seconds(
            stream_figures(gap / self.units[0], work / self.units[1], UTILISATIONS, _LEVEL, self.stride)
        )

    def _seconds(self, figures: np.ndarray) -> np.ndarray:
        return (np.exp(figures) - FLOOR * UTILISATIONS[:, None]).clip(1e-9) * self.units[0]
