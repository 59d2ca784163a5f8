"""Find the period of a repeating pattern in evenly spaced series.

Seasons, repeating kinds of event, resonances and cycles on the clock are all found here. Their callers differ in the
series that they bring, the periods that they allow, and whether the pattern must keep in step.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special
from jaxtyping import Float

from jtraffic.fitting.default.settings import DEFAULTS, Settings

Series = Float[np.ndarray, "series steps"]
Periods = Float[np.ndarray, " periods"]
Shares = Float[np.ndarray, "series periods"]

PADDING = 16
"""The spectrum has this many frequencies for each step, so a line between two loses under 1% of its power."""


class Period(NamedTuple):
    """A period in steps, and the share of each series' variance that repeats with it."""

    length: float
    shares: Float[np.ndarray, " series"]


class Spectrum:
    """The periodogram of each series, and the level that it would have at each frequency if nothing repeated.

    Shares are taken of `variance`, which is by default each series' own. `chance` is the false alarms that each
    frequency is allowed.
    """

    def __init__(self, series: Series, settings: Settings = DEFAULTS, variance: np.ndarray | None = None) -> None:
        self._settings, self.chance = settings.periods, 2 * settings.periods.false_alarms / settings.search_events
        self.steps, centred = series.shape[1], series - series.mean(axis=1, keepdims=True)
        self.size = PADDING * scipy.fft.next_fast_len(self.steps, real=True)
        self.variance = (series.var(axis=1) if variance is None else variance)[:, None] + 1e-30
        self.power = abs(scipy.fft.rfft(centred.astype(np.float32), self.size)) ** 2 / self.steps
        level = _chance_level(self.power[:, ::PADDING], self._settings.level_widths)
        self.level = np.repeat(level, PADDING, axis=1)[:, : self.power.shape[1]]

    def prominence(self, periods: Periods) -> Shares:
        """The power at each period over the level there. By chance it is exponential, with a mean of 1."""
        at = self._place(periods)
        return self.power[:, at] / np.maximum(self.level[:, at], 1e-30)

    def find_period(self, periods: Periods, least_share: float, *, in_step: bool = True) -> Period | None:
        """The one among rising `periods` that explains most, or None if none explains `least_share` of some series.

        A pattern that is `in_step` keeps its phase from the first step to the last. Any other may drift or restart,
        as a group of pictures does at a scene cut, and its periods must be whole numbers.
        """
        if not len(periods):
            return None
        shares = self._shares_in_step(periods) if in_step else self._shares_one_period_on(periods)
        if shares.max() < max(least_share, 1e-12):
            return None
        # A multiple of the period explains as much, and with few cycles its close harmonics catch any peak. So long
        # periods are handicapped, and the first peak that is nearly the best is taken.
        worth = shares.sum(axis=0) * (1 - 2 * periods / self.steps)
        at_peak = worth >= np.append(worth[1:], 0)
        best = np.argmax(at_peak & (worth >= self._settings.nearly_best * worth.max()))
        return Period(float(periods[best]), shares[:, best])

    def strongest_harmonic(self, period: Period) -> float:
        """The period of the sine that has most power in a pattern whose own period is a whole number."""
        length, correlation = int(period.length), self._correlation[period.shares.argmax()]
        order = 1 + abs(np.fft.rfft(correlation[1 : length + 1]))[1:].argmax()
        # The true period may lie between two whole ones, which the next few cycles show.
        near, lags = np.linspace(length - 1, length + 1, 65) / order, np.arange(min(4 * length, self.steps))
        near = near[near >= 2]
        return float(near[np.argmax(np.cos(2 * np.pi * lags / near[:, None]) @ (correlation[lags] * lags[::-1]))])

    def _shares_in_step(self, periods: Periods) -> Shares:
        """Such a pattern makes sharp lines at its harmonics. Those that stand out from the level are added up.

        Each line counts twice, for its mirror image. So does the one at a period of 2, which has none: bursts of
        alternation scatter lines about it, which would otherwise pass for the harmonics of some long period.
        """
        lines = np.where(self.power > -np.log(self.chance) * self.level, self.power - self.level, 0)
        counts = (periods // 2).astype(int)
        firsts = np.cumsum(counts) - counts
        orders = 1 + np.arange(counts.sum()) - np.repeat(firsts, counts)
        sums = np.add.reduceat(lines[:, self._place(np.repeat(periods, counts) / orders)], firsts, axis=1)
        return 2 * sums / (self.steps * self.variance)

    def _shares_one_period_on(self, periods: Periods) -> Shares:
        """A pattern that slips has no sharp lines, but its correlation still rises again after one period.

        The share is that correlation less its mean over the period, which leaves out slow variation. It counts only
        where it is well above the standard error that the level implies (Bartlett's formula).
        """
        lags = periods.astype(int)
        rises = self._correlation[:, lags] - np.cumsum(self._correlation[:, 1:], axis=1)[:, lags - 1] / lags
        squares_above = np.cumsum(np.square(self.level / self.variance)[:, ::-1], axis=1)[:, ::-1]
        errors = np.sqrt(2 * squares_above[:, self._place(4 * periods)] / (self.size * self.steps))
        return np.where(rises > -scipy.special.ndtri(self.chance) * errors, rises, 0)

    @functools.cached_property
    def _correlation(self) -> Float[np.ndarray, "series lags"]:
        return scipy.fft.irfft(self.power, self.size)[:, : self.steps] / self.variance

    def _place(self, periods: Periods) -> np.ndarray:
        return np.round(self.size / periods).astype(int)


def whole_periods(steps: int, longest: int, least_cycles: int, unit: int = 1) -> Periods:
    """The multiples of `unit`, from the second on, of which so many `steps` hold enough cycles."""
    return np.arange(2 * unit, min(longest, steps // least_cycles) + 1, unit)


def folded(series: Series, period: int) -> Float[np.ndarray, "series cycles period"]:
    """The whole cycles of each series."""
    return series[:, : series.shape[1] // period * period].reshape(len(series), -1, period)


def find_phase(series: Series, pattern: Float[np.ndarray, "series period"]) -> int:
    """The place in the pattern at which the series start: the shift that makes the two agree best."""
    period = pattern.shape[1]
    places = np.arange(series.shape[1]) % period
    sums = np.reshape([np.bincount(places, row - row.mean(), period) for row in series], pattern.shape)
    return int(np.fft.irfft(np.fft.rfft(sums).conj() * np.fft.rfft(pattern), period).sum(axis=0).argmax())


def _chance_level(power: Float[np.ndarray, "series frequencies"], widths: tuple[int, int]) -> np.ndarray:
    """The mean power about each frequency, taken from a running median so that lines do not raise it."""
    medians = ([scipy.ndimage.median_filter(row, width, mode="mirror") for row in power] for width in widths)
    wide, narrow = (np.stack(rows) / np.log(2) for rows in medians)
    # Near frequency 0 the level falls steeply, at worst as a random walk's, and only near neighbours show it.
    frequencies, lowest = np.arange(power.shape[1]), slice(1, widths[0] // 4 + 1)
    level = np.where(frequencies < widths[0] - 1, np.maximum(wide, narrow), wide)
    squares = frequencies[lowest] ** 2.0
    wandering = np.median(power[:, lowest] * squares, axis=1, keepdims=True) / np.log(2) / squares
    level[:, lowest] = np.maximum(level[:, lowest], wandering)
    return level
