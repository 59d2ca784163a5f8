"""The order of events: correlations at short lags, and whether a classifier can tell windows of two sources apart."""

import numpy as np
from jaxtyping import Float

from jtraffic.evaluation.classifier import held_out_auc
from jtraffic.trace import Trace

LAGS = np.array([0, 1, 2, 3, 4, 6, 8, 12, 16, 32, 64])
WINDOW = 8

Pieces = Float[np.ndarray, "pieces events channels"]

_PIECE, _PIECES = 2**10, 128
_QUANTILES = 1000
_ROUNDING = 1e-5  # values this close are ties
_LEAST_WINDOWS, _MOST_WINDOWS = 30, 4000


def pieces(values: Float[np.ndarray, "events channels"]) -> Pieces:
    """All of a short series, or pieces spread over a long one."""
    if len(values) <= _PIECE * _PIECES:
        return values[None]
    return values[np.linspace(0, len(values) - _PIECE, _PIECES).astype(int)[:, None] + np.arange(_PIECE)]


class Ranks:
    """Ranks among a trace's values, for its channels that vary by more than rounding."""

    def __init__(self, trace: Trace) -> None:
        sample = pieces(trace.values).reshape(-1, len(trace.channels))
        self.columns = np.flatnonzero(np.ptp(sample, axis=0) > 10 * _ROUNDING * abs(sample).mean(axis=0))
        self.edges, self.middles = [], []
        for values in np.sort(sample[:, self.columns].T):
            points = np.unique(values[np.linspace(0, len(values) - 1, _QUANTILES).astype(int)])
            slack = abs(points) * _ROUNDING + 1e-30
            self.edges.append(np.sort(np.concatenate([points - slack, points + slack])).astype(np.float32))
            below = np.concatenate([[0], np.searchsorted(values, self.edges[-1]), [len(values)]]) / len(values)
            self.middles.append(((below[:-1] + below[1:]) / 2).astype(np.float32))

    def of(self, values: Pieces) -> tuple[Pieces, list[Float[np.ndarray, " edges"]]]:
        """Middle ranks from 0 to 1, and each channel's share of values under each of the trace's quantiles."""
        ranks, shares = np.empty((*values.shape[:2], len(self.columns)), np.float32), []
        for index, (column, edges) in enumerate(zip(self.columns, self.edges, strict=True)):
            places = np.searchsorted(edges, values[..., column].astype(np.float32))
            ranks[..., index] = self.middles[index][places]
            shares.append(np.cumsum(np.bincount(places.ravel(), minlength=len(edges) + 1)) / places.size)
        return ranks, shares


def short_correlations(values: Pieces) -> Float[np.ndarray, "lags channels channels"]:
    """At `LAGS`, with 0 for those over a quarter of a piece."""
    series = np.ascontiguousarray(values.transpose(0, 2, 1), np.float64)
    series -= series.mean(axis=(0, 2), keepdims=True)
    spread = np.sqrt(np.square(series).mean(axis=(0, 2), keepdims=True))
    series = (series / np.maximum(spread, 1e-30)).astype(np.float32)
    length, result = series.shape[2], np.zeros((len(LAGS), series.shape[1], series.shape[1]))
    for row, lag in enumerate(LAGS[length >= 4 * LAGS]):
        result[row] = np.einsum("pit,pjt->ij", series[..., lag:], series[..., : length - lag]) / (len(series) * length)
    return result


def windows(ranks: Pieces, rng: np.random.Generator) -> Float[np.ndarray, "windows features"]:
    """They never overlap, and are unevenly spaced, so that the place in a cycle gives nothing away."""
    starts = np.cumsum(WINDOW + rng.integers(0, 3, ranks.shape[1] // (WINDOW + 2))) - WINDOW
    cut = ranks[:, starts[:, None] + np.arange(WINDOW)].reshape(len(ranks) * len(starts), -1)
    return cut[rng.permutation(len(cut))[:_MOST_WINDOWS]]


def detection(real: np.ndarray, made: np.ndarray, rng: np.random.Generator) -> float:
    """The AUC of boosted trees, on windows that they did not learn from: 0.5 is a coin's, and 1 is never wrong."""
    count = min(len(real), len(made))
    if count < _LEAST_WINDOWS or not real.shape[1]:
        return 0.5
    return held_out_auc(real[:count], made[rng.permutation(len(made))[:count]])
