"""Gradient-boosted trees that tell two samples apart.

They are written in NumPy because importing scikit-learn takes longer than the whole verdict on a short trace. The tests
compare them with its `HistGradientBoostingClassifier`, whose method and settings they follow.
"""

import numpy as np
from jaxtyping import Float, Int

_ROUNDS, _LEARNING_RATE, _DEPTH, _LEAST_LEAF = 30, 0.2, 6, 20
_BINS = 64
_LEARNT = 0.6  # the share of the rows that the trees learn from; the rest score them


def held_out_auc(first: Float[np.ndarray, "rows features"], second: Float[np.ndarray, "rows features"]) -> float:
    """The chance that the trees rank an unseen row of the first sample above one of the second. A coin has 0.5."""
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
        pull, weight, size = (
            np.bincount(places, each, count * features * _BINS).astype(np.float32).reshape(shape).cumsum(axis=2)
            for each in weights
        )
        gains = pull**2 / (weight + 1e-3) + (pull[..., -1:] - pull) ** 2 / (weight[..., -1:] - weight + 1e-3)
        gains = np.where(np.minimum(size, size[..., -1:] - size) >= _LEAST_LEAF, gains, -1).reshape(count, -1)
        splits = gains.max(axis=1) >= 0
        if not splits.any():
            break
        feature, limit = np.divmod(gains.argmax(axis=1), _BINS)
        right = splits[leaves] & (bins[rows, feature[leaves]] > limit[leaves])
        leaves = np.where(right, count - 1 + np.cumsum(splits)[leaves], leaves)
    return (np.bincount(leaves[:learnt], gradients) / (np.bincount(leaves[:learnt], curvatures) + 1e-3))[leaves]
