"""The order of events: correlations at short lags, and whether a classifier can tell windows of two sources apart."""

import numpy as np
from jaxtyping import Float, Int

from jtraffic.trace import Trace

LAGS = np.array([0, 1, 2, 3, 4, 6, 8, 12, 16, 32, 64])
WINDOW = 8

Pieces = Float[np.ndarray, "pieces events channels"]

_PIECE, _PIECES = 2**10, 128
_QUANTILES = 1000
_ROUNDING = 1e-5  # values this close are ties
_LEAST_WINDOWS, _MOST_WINDOWS = 30, 4000
_ROUNDS, _LEARNING_RATE, _DEPTH, _LEAST_LEAF = 30, 0.2, 6, 20
_BINS = 64
_LEARNT = 0.6  # the share of the rows that the trees learn from; the rest score them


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


def held_out_auc(first: Float[np.ndarray, "rows features"], second: Float[np.ndarray, "rows features"]) -> float:
    """The chance that the trees rank an unseen row of the first sample above one of the second. A coin has 0.5.

    The trees are gradient-boosted, and written in NumPy because importing scikit-learn takes longer than the whole
    verdict on a short trace. The tests compare them with its `HistGradientBoostingClassifier`, which they follow.
    """
    bins = _binned(np.stack([first, second], axis=1).reshape(2 * len(first), -1))
    labels, learnt = np.tile([1.0, 0.0], len(first)), 2 * round(_LEARNT * len(first))
    scores = np.zeros(len(bins))
    for _ in range(_ROUNDS):
        odds = 1 / (1 + np.exp(-scores[:learnt]))
        scores += _LEARNING_RATE * _tree(bins, labels[:learnt] - odds, odds * (1 - odds))
    ones, zeros = scores[learnt::2], np.sort(scores[learnt + 1 :: 2])
    beaten = np.searchsorted(zeros, ones, "left") + np.searchsorted(zeros, ones, "right")
    return float(beaten.mean() / (2 * len(zeros)))


def _binned(values: Float[np.ndarray, "rows features"]) -> Int[np.ndarray, "rows features"]:
    """Each value's bin. A rare value between two common ones, as off a lattice, gets a bin of its own."""
    bins = np.empty(values.shape, np.intp)
    for feature, column in enumerate(values.T):
        _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        middles = (np.cumsum(counts) - counts / 2) / len(column)
        bins[:, feature] = (np.arange(len(counts)) if len(counts) <= _BINS else middles * _BINS).astype(int)[places]
    return bins


def _tree(bins: np.ndarray, gradients: np.ndarray, curvatures: np.ndarray) -> Float[np.ndarray, " rows"]:
    """Grow one tree, level by level, on the leading rows that have gradients. Return its Newton step for every row."""
    learnt, features = len(gradients), bins.shape[1]
    cells, rows = bins[:learnt] + _BINS * np.arange(features), np.arange(len(bins))
    weights = np.repeat(gradients, features), np.repeat(curvatures, features), None
    leaves = np.zeros(len(bins), np.intp)
    for _ in range(_DEPTH):
        count = leaves.max() + 1
        places, shape = (cells + (features * _BINS) * leaves[:learnt, None]).ravel(), (count, features, _BINS)
        sums = (np.bincount(places, each, count * features * _BINS).astype(np.float32) for each in weights)
        pull, weight, size = (each.reshape(shape).cumsum(axis=2) for each in sums)
        gains = pull**2 / (weight + 1e-3) + (pull[..., -1:] - pull) ** 2 / (weight[..., -1:] - weight + 1e-3)
        gains = np.where(np.minimum(size, size[..., -1:] - size) >= _LEAST_LEAF, gains, -1).reshape(count, -1)
        splits = gains.max(axis=1) >= 0
        if not splits.any():
            break
        feature, limit = np.divmod(gains.argmax(axis=1), _BINS)
        right = splits[leaves] & (bins[rows, feature[leaves]] > limit[leaves])
        leaves = np.where(right, count - 1 + np.cumsum(splits)[leaves], leaves)
    return (np.bincount(leaves[:learnt], gradients) / (np.bincount(leaves[:learnt], curvatures) + 1e-3))[leaves]
