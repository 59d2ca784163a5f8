"""Find a pattern that repeats with the count of events: a group of pictures, or the hours of a day in a series."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Float, Int

from jtraffic.latent.textured.texture import BLOCK

_MAX_PERIOD = 2016  # a week of five-minute counts
_LEAST_CYCLES = 4
_EVENTS = 2**16  # that are searched
_PADDING = 16  # a harmonic between two frequencies of the spectrum then loses under 1% of its power

# A frequency's power over that of its neighbours is exponential by chance. Among 2^15 of them, it passes the first
# once in a hundred traces. Once the period is known, a harmonic counts from the second plus the log of the period,
# which lets one of noise through in a fifth of the traces.
_PEAK, _HARMONIC = 16, 1
_LEAST_SHARE, _LEAST_OF_THE_REST = 0.03, 0.2  # of some quantity's variance


class Season(NamedTuple):
    """Each quantity's factor at each place in the period, and each event's place. With no season the period is 1."""

    factors: Float[np.ndarray, "quantities period"]
    phases: Int[np.ndarray, " events"]

    @property
    def period(self) -> int:
        return self.factors.shape[1]

    def flat(self) -> "Season":
        return Season(np.ones((len(self.factors), 1)), np.zeros_like(self.phases))


def find_season(amounts: Float[np.ndarray, "quantities events"], lengths: Sequence[int]) -> Season:
    """The events are recordings of these lengths, each of which starts at its own place in the period."""
    recordings = np.split(amounts, np.cumsum(lengths)[:-1], axis=1)
    factors = _factors(recordings[int(np.argmax(lengths))]) if len(amounts) else np.ones((0, 1))
    period, phases = factors.shape[1], []
    for recording in recordings:
        places = np.arange(recording.shape[1]) % period
        sums = np.reshape([np.bincount(places, row - row.mean(), period) for row in recording], factors.shape)
        agreement = np.fft.irfft(np.fft.rfft(sums).conj() * np.fft.rfft(factors), period).sum(axis=0)
        phases.append(((places + agreement.argmax()) % period).astype(np.int16))
    return Season(factors, np.concatenate(phases))


def _factors(amounts: Float[np.ndarray, "quantities events"]) -> Float[np.ndarray, "quantities period"]:
    head = amounts[:, :_EVENTS].astype(np.float64)
    events = head.shape[1]
    # A few spikes would hide any pattern. One in each period is a pattern, and stays.
    clipped = np.minimum(head, np.sort(head)[:, [-max(2, events // _MAX_PERIOD // 2, _LEAST_CYCLES)]])
    period = _period(clipped, 1, _LEAST_SHARE)
    if period == 1:
        return np.ones((len(amounts), 1))
    # A strong short pattern hides a rare frame that makes the period longer, until it is taken out.
    while (longer := _period(clipped, period, _LEAST_OF_THE_REST)) > period:
        period = longer
    clipped = np.minimum(head, np.quantile(head, 1 - min(0.5 / period, 0.05), axis=1, keepdims=True))
    if period > BLOCK:  # slow cycles are smooth, and a burst of several events is no part of them
        clipped = np.minimum(clipped, np.maximum(4 * clipped.mean(axis=1), _recurring(head, period))[:, None])
    power, background = spectrum(clipped)
    waves, at = np.fft.rfft(_folded(clipped, period).mean(axis=1)), _harmonics(period, power)
    waves[:, 1:] *= power[:, at] > (_HARMONIC + np.log(period)) * background[:, at]
    return np.maximum(np.fft.irfft(waves, period) / np.maximum(waves[:, :1].real / period, 1e-9), 0.02)


def _period(series: Float[np.ndarray, "series steps"], known: int, least_share: float) -> int:
    """The multiple of the known period that explains most of what that leaves, or else the known one."""
    events = series.shape[1]
    rest = series - _folded(series, known).mean(axis=1)[:, np.arange(events) % known]
    power, background = spectrum(rest)
    variance = rest.var(axis=1) + 1e-4 * series.var(axis=1) + 1e-30
    lines = np.where(power > _PEAK * background, power - background, 0) / (events * variance[:, None])
    periods = np.arange(2 * known, min(_MAX_PERIOD, events // _LEAST_CYCLES) + 1, known)
    shares = np.array([2 * lines[:, _harmonics(period, power)].sum(axis=1) for period in periods.tolist()])
    if not len(periods) or shares.max() < least_share:
        return known
    # A multiple of the period explains as much, and with few cycles its close harmonics catch any peak.
    worth = shares.sum(axis=1) * (1 - 2 * periods / events)
    return int(periods[np.argmax(worth >= 0.97 * worth.max())])


def _folded(series: Float[np.ndarray, "series steps"], period: int) -> Float[np.ndarray, "series cycles period"]:
    return series[:, : series.shape[1] // period * period].reshape(len(series), -1, period)


def _recurring(series: Float[np.ndarray, "series steps"], period: int) -> Float[np.ndarray, " series"]:
    """The largest value that some place in the period reaches in a quarter of the cycles."""
    return np.quantile(_folded(series, period), 0.75, axis=1).max(axis=1)


def spectrum(series: Float[np.ndarray, "series steps"]) -> tuple[np.ndarray, np.ndarray]:
    """The periodogram at evenly spaced frequencies from 0 to 1/2, and the level that chance has about each."""
    steps, centred = series.shape[1], series - series.mean(axis=1, keepdims=True)
    size = _PADDING * scipy.fft.next_fast_len(steps, real=True)
    power = abs(scipy.fft.rfft(centred.astype(np.float32), size)) ** 2 / steps
    coarse = power[:, ::_PADDING]
    wide, narrow = (
        np.stack([scipy.ndimage.median_filter(row, width, mode="mirror") for row in coarse]) / np.log(2)
        for width in (65, 9)
    )
    # Near frequency 0 the level falls steeply, at worst as a random walk's, and only near neighbours show it.
    level = np.where(np.arange(coarse.shape[1]) < 64, np.maximum(wide, narrow), wide)
    squares = np.arange(1, coarse.shape[1]) ** 2.0
    wandering = np.median(coarse[:, 1:17] * squares[:16], axis=1, keepdims=True) / np.log(2) / squares
    level[:, 1:17] = np.maximum(level[:, 1:17], wandering[:, :16])
    return power, np.repeat(level, _PADDING, axis=1)[:, : power.shape[1]]


def _harmonics(period: int, power: np.ndarray) -> np.ndarray:
    return np.round(np.arange(1, period // 2 + 1) * (2 * (power.shape[1] - 1) / period)).astype(int)
