"""Find what a transformed Gaussian process needs to be told: repeating kinds of event, and cycles."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal
import scipy.special
import scipy.stats
from jaxtyping import Int

from jtraffic.fitting.arma.bank import DEFAULT_CYCLE
from jtraffic.stats.ranks import normal_scores
from jtraffic.trace import Trace

_MAX_PERIOD = 600
_MAX_KINDS = 8
_LOOK = 60_000  # events that are searched


class Repetition(NamedTuple):
    pattern: tuple[int, ...]
    kinds: Int[np.ndarray, " events"]  # -1 for an event of a kind that the pattern lacks


def find_repetition(recordings: tuple[Trace, ...]) -> Repetition | None:
    """From a text channel if one repeats, and else from a numeric one whose mean depends on the place in a period."""
    for channel in recordings[0].labels:
        if found := _from_labels(np.concatenate([recording[channel] for recording in recordings]).astype(np.int64)):
            return found
    return _from_values(recordings)


def _from_labels(labels: np.ndarray) -> Repetition | None:
    head = labels[:_LOOK]
    common = np.flatnonzero(np.bincount(head) >= max(4, len(head) / 1000))
    if not 1 < len(common) <= _MAX_KINDS:
        return None
    # Each label counts alike, or the many B frames would hide the few I frames. Scene cuts only lower the score.
    periods = np.arange(2, min(_MAX_PERIOD, len(head) // 4) + 1)
    places = [np.flatnonzero(head[: -periods[-1]] == label) for label in common]
    pairs = [(label, at) for label, at in zip(common, places, strict=True) if len(at)]
    if not pairs:
        return None
    scores = np.array([np.mean([np.mean(head[at + period] == label) for label, at in pairs]) for period in periods])
    adjacent = np.mean([np.mean(head[at + 1] == label) for label, at in pairs])
    if scores.max() < max(0.5 + 0.3 / len(common), 0.15 + max(adjacent, np.median(scores))):
        return None
    period = periods[np.argmax(scores >= 0.99 * scores.max())]
    starts = min((at for _, at in pairs), key=len)
    pattern = np.array(Counter(tuple(head[start : start + period]) for start in starts).most_common(1)[0][0])
    shares = np.bincount(labels) / len(labels)

    def mismatch(stretch: np.ndarray) -> float:
        return abs(np.bincount(stretch, minlength=len(shares))[common] / len(stretch) / shares[common] - 1).max()

    if mismatch(pattern) > 0.02:  # frequent cuts: a stretch of several groups has each kind in its true share
        ends = starts[np.searchsorted(starts, starts + _MAX_PERIOD, "right") - 1]
        stretches = [head[start:end] for start, end in zip(starts, ends, strict=True) if end - start >= period]
        pattern = min([pattern, *stretches], key=mismatch)
    present = np.unique(pattern)
    if len(present) > _MAX_KINDS:
        return None
    kinds = np.full(len(shares), -1)
    kinds[present] = np.arange(len(present))
    return Repetition(tuple(kinds[pattern].tolist()), kinds[labels])


def _from_values(recordings: tuple[Trace, ...]) -> Repetition | None:
    head = max(recordings, key=len).values[:_LOOK]
    periods = np.arange(2, min(_MAX_PERIOD, len(head) // 12) + 1)
    varying = [channel for channel in range(head.shape[1]) if np.ptp(head[:, channel]) > 0]
    if not varying or not len(periods):
        return None
    explained = np.array([[_explained(head[:, channel], period) for period in periods.tolist()] for channel in varying])
    best = explained.max(axis=1).argmax()
    if explained[best].max() < max(0.15, 12 / len(head) ** 0.75):
        return None
    channel, period = varying[best], periods[np.argmax(explained[best] >= 0.9 * explained[best].max())]
    means = _fold(head[:, channel], period).mean(axis=0)
    order = np.sort(means)
    jumps = np.diff(order)
    widest = np.argsort(-jumps)[:3]
    cuts = np.sort(order[widest[jumps[widest] > 0.04 * np.ptp(means)]])
    pattern = np.searchsorted(cuts, means)
    kinds = []
    for recording in recordings:  # each starts at its own place in the pattern
        own = _fold(np.resize(recording.values[:, channel], max(len(recording), period)), period).mean(axis=0)
        place = max(range(period), key=lambda place: np.roll(means - means.mean(), -place) @ own)  # noqa: B023
        kinds.append(np.resize(np.roll(pattern, -place), len(recording)))
    return Repetition(tuple(pattern.tolist()), np.concatenate(kinds))


def _fold(values: np.ndarray, period: int) -> np.ndarray:
    return values[: len(values) // period * period].reshape(-1, period)


def _explained(values: np.ndarray, period: int) -> float:
    """The share of the variance that the place in the period explains, as two halves of the trace agree on it."""
    folded = _fold(values, period)
    first, second = (half.mean(axis=0) - half.mean() for half in np.array_split(folded, 2))
    return float(first @ second / period / values.var())


def find_cycle(values: np.ndarray) -> tuple[float, float]:
    """The period and a first guess at the life of the sharpest peak in any channel's spectrum, or else of a wiggle."""
    scores = normal_scores(values[:_LOOK])
    segment = min(1024, len(scores) // 16)
    if segment >= 16:
        frequencies, power = scipy.signal.welch(scores, nperseg=segment, axis=0)
        peaks = (power / (scipy.ndimage.median_filter(power, (max(9, segment // 8), 1), mode="mirror") + 1e-12))[
            4:
        ].max(axis=1)
        if peaks.max() > 2.5:
            period = max(1 / frequencies[4 + peaks.argmax()], 2.02)
            return period, 10 * period
    return DEFAULT_CYCLE
