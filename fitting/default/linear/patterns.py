"""Find what a transformed Gaussian process needs to be told: kinds of event that repeat, and a resonance."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jtraffic.fitting.arma.bank import DEFAULT_CYCLE
from jtraffic.fitting.default.periods import Spectrum, find_phase, folded, whole_periods
from jtraffic.fitting.default.settings import DEFAULTS, LinearSettings, Settings
from jtraffic.stats.ranks import normal_scores
from jtraffic.trace import Trace


class Repetition(NamedTuple):
    """The kind of event at each place in a period, and the kind of each event of the trace."""

    pattern: tuple[int, ...]
    kinds: Int[np.ndarray, " events"]  # -1 for an event of a kind that the pattern lacks


def find_repetition(recordings: tuple[Trace, ...], settings: Settings = DEFAULTS) -> Repetition | None:
    """The kinds are a text channel's labels if those repeat, and else the levels of a numeric channel that does."""
    for channel in recordings[0].labels:
        labels = np.concatenate([recording[channel] for recording in recordings]).astype(np.int64)
        if found := _from_labels(labels, settings):
            return found
    return _from_values(recordings, settings)


def find_resonance(values: Float[np.ndarray, "events channels"], settings: Settings = DEFAULTS) -> tuple[float, float]:
    """The period and the life, in events, with which a pole bank's complex pair starts its fit."""
    own, scores = settings.periods, normal_scores(values[: settings.search_events]).T
    spectrum = Spectrum(scores, settings)
    periods = whole_periods(scores.shape[1], settings.linear.longest_pattern, own.many_cycles)
    found = spectrum.find_period(periods, own.least_share, in_step=False)
    if found is None:
        return DEFAULT_CYCLE
    period = max(spectrum.strongest_harmonic(found), 2.02)  # at exactly 2 the pair would be real
    return period, own.many_cycles * period


def _from_labels(labels: Int[np.ndarray, " events"], settings: Settings) -> Repetition | None:
    own, linear, head = settings.periods, settings.linear, labels[: settings.search_events]
    common = np.flatnonzero(np.bincount(head) >= max(own.least_cycles, len(head) // linear.longest_pattern))
    if not 1 < len(common) <= linear.most_kinds:
        return None
    # Each label is a series of its own, or the many B frames would hide the few I frames.
    spectrum = Spectrum((head == common[:, None]).astype(float), settings)
    periods = whole_periods(len(head), linear.longest_pattern, own.least_cycles)
    found = spectrum.find_period(periods, own.clear_share, in_step=False)
    if found is None or found.shares.mean() < own.clear_share:
        return None
    pattern = _typical_cycle(head, common, int(found.length), linear)
    present = np.unique(pattern)
    if len(present) > linear.most_kinds:
        return None
    kinds = np.full(labels.max() + 1, -1)
    kinds[present] = np.arange(len(present))
    return Repetition(tuple(kinds[pattern].tolist()), kinds[labels])


def _typical_cycle(
    labels: Int[np.ndarray, " events"], common: np.ndarray, period: int, settings: LinearSettings
) -> np.ndarray:
    """The commonest period of labels that starts with the rarest of the `common` ones.

    Frequent scene cuts make I frames commoner than that period has them. The result is then a run of several groups
    of pictures, which has each label nearer to its true share.
    """
    shares = np.bincount(labels) / len(labels)
    starts = np.flatnonzero(labels == common[shares[common].argmin()])
    cycle = np.array(Counter(tuple(labels[start : start + period]) for start in starts).most_common(1)[0][0])

    def share_error(run: np.ndarray) -> float:
        return abs(np.bincount(run, minlength=len(shares))[common] / len(run) / shares[common] - 1).max()

    if share_error(cycle) <= settings.share_tolerance:
        return cycle
    ends = starts[np.searchsorted(starts, starts + settings.longest_pattern, "right") - 1]
    runs = [labels[start:end] for start, end in zip(starts, ends, strict=True) if end - start >= period]
    return min([cycle, *runs], key=share_error)


def _from_values(recordings: tuple[Trace, ...], settings: Settings) -> Repetition | None:
    """Places in the period are of one kind if their means are close."""
    own, head = settings.linear, max(recordings, key=len).values[: settings.search_events].T
    periods = whole_periods(head.shape[1], own.longest_pattern, settings.periods.many_cycles)
    found = Spectrum(head, settings).find_period(periods, settings.periods.clear_share)
    if found is None:
        return None
    channel = int(found.shares.argmax())
    means = folded(head[[channel]], int(found.length)).mean(axis=1)
    levels = np.sort(means[0])
    jumps = np.diff(levels)
    widest = np.argsort(-jumps)[: own.most_levels - 1]
    pattern = np.searchsorted(np.sort(levels[widest[jumps[widest] > own.level_jump * np.ptp(levels)]]), means[0])
    kinds = [
        np.resize(np.roll(pattern, -find_phase(recording.values.T[[channel]], means)), len(recording))
        for recording in recordings
    ]
    return Repetition(tuple(pattern.tolist()), np.concatenate(kinds))
