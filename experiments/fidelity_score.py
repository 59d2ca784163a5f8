"""By what factor do streams miss the delay that a trace meets in a first-in, first-out queue?"""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

import jtraffic as jt

LOADS, OTHER_LOADS = (0.2, 0.5, 0.8), (0.3, 0.65, 0.9)
PERCENTILES = (99, 90, 99.9)
USUAL_FIGURES, OTHER_FIGURES = slice(0, 2), slice(2, 4)  # the mean comes first, then PERCENTILES


def stream_count(trace: jt.Trace) -> int:
    return 16 if len(trace) >= 200_000 else 64


def work(trace: jt.Trace, values: Float[np.ndarray, "events channels"]) -> Float[np.ndarray, " events"]:
    """Each event's size, or 1 where the trace has no sizes."""
    return values[:, trace.channels.index("size")] if "size" in trace.channels else np.ones(len(values))


def offered_load(trace: jt.Trace) -> float:
    return float(work(trace, trace.values).sum() / trace["gap"].sum())


def delay_ratios(
    trace: jt.Trace, streams: Iterable[Float[np.ndarray, "events channels"]], loads: Sequence[float]
) -> Float[np.ndarray, "loads figures"]:
    """The median stream's time in the system over the trace's, on links that the trace fills to each of `loads`."""
    link_rates = offered_load(trace) / np.array(loads)

    def figures(values: np.ndarray) -> np.ndarray:
        values = np.maximum(values, 0, dtype=np.float64)  # a polynomial marginal can dip below zero
        gap, size = values[:, trace.channels.index("gap")], work(trace, values)
        delays = (jt.stats.fifo_delay(gap, size / rate) for rate in link_rates)
        return np.array([np.append(delay.mean(), np.percentile(delay, PERCENTILES)) for delay in delays])

    return np.median([figures(stream) for stream in streams], axis=0) / figures(trace.values)


def typical_and_worst(ratios: np.ndarray) -> tuple[float, float]:
    """The geometric mean and the largest of the factors, where too short counts as much as too long."""
    factors = np.maximum(ratios, 1 / ratios)
    return float(factors.prod() ** (1 / factors.size)), float(factors.max())
