"""Find a pattern that repeats with the count of events: a group of pictures, or the hours of a day in a series."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jtraffic.fitting.default.periods import Series, Spectrum, find_phase, folded, whole_periods
from jtraffic.fitting.default.settings import DEFAULTS, Settings
from jtraffic.latent.banked.season import NUMBERS
from jtraffic.latent.textured.texture import BLOCK, USUAL


class Season(NamedTuple):
    """Each quantity's factor at each place in the period, and each event's place. With no season the period is 1."""

    factors: Float[np.ndarray, "quantities period"]
    phases: Int[np.ndarray, " events"]

    @classmethod
    def flat(cls, amounts: Series) -> "Season":
        return cls(np.ones((len(amounts), 1)), np.zeros(amounts.shape[1], np.int16))

    @property
    def period(self) -> int:
        return self.factors.shape[1]

    def in_rows(self) -> tuple["Season", Float[np.ndarray, "rows quantities"]]:
        """The season as a model holds it in whole numbers, and those. Neighbouring places may share a row."""
        row_of = np.arange(self.period) * min(self.period, NUMBERS // len(self.factors)) // self.period
        means = np.stack([np.bincount(row_of, row) / np.bincount(row_of) for row in self.factors])
        whole = np.round(USUAL * means).clip(1)
        return self._replace(factors=whole[:, row_of] / USUAL), whole.T


def find_season(amounts: Series, lengths: Sequence[int], settings: Settings = DEFAULTS) -> Season:
    """Of the rows that vary. The events are recordings of these lengths, each of which starts at its own phase."""
    varies = np.ptp(amounts, axis=1) > 0
    recordings = np.split(amounts if varies.all() else amounts[varies], np.cumsum(lengths)[:-1], axis=1)
    longest = recordings[int(np.argmax(lengths))][:, : settings.search_events].astype(np.float64)
    if not varies.any() or (period := _period(longest, settings)) == 1:
        return Season.flat(amounts)
    factors = np.ones((len(amounts), period))
    factors[varies] = _factors(longest, period, settings)
    phases = [(np.arange(each.shape[1]) + find_phase(each, factors[varies])) % period for each in recordings]
    return Season(factors, np.concatenate(phases).astype(np.int16))


def _period(series: Series, settings: Settings) -> int:
    """The season's period, or 1.

    A strong short pattern hides a rare frame that makes the period longer. So each pattern that is found is
    subtracted, and the rest is searched for a multiple of its period.
    """
    own, events = settings.periods, series.shape[1]
    # A few spikes would hide any pattern, so they are clipped. One spike in each period is a pattern, and stays.
    spikes = max(events // own.longest_season // 2, own.least_cycles)
    series = np.minimum(series, np.sort(series)[:, [-spikes]])
    period, least_share = 1, own.least_share
    while True:
        rest = series - folded(series, period).mean(axis=1)[:, np.arange(events) % period]
        spectrum = Spectrum(rest, settings, rest.var(axis=1) + 1e-4 * series.var(axis=1))  # rounding is no pattern
        found = spectrum.find_period(whole_periods(events, own.longest_season, own.least_cycles, period), least_share)
        if found is None:
            return period
        period, least_share = int(found.length), own.clear_share


def _factors(series: Series, period: int, settings: Settings) -> Float[np.ndarray, "quantities period"]:
    """The mean at each place in the period over the whole mean, without the harmonics that chance could have made."""
    own = settings.periods
    ceilings = np.quantile(series, 1 - min(0.5 / period, own.most_clipped), axis=1)
    if period > BLOCK:  # slow cycles are smooth, and a burst of several events is no part of them
        recurring = np.quantile(folded(series, period), 1 - 1 / own.least_cycles, axis=1).max(axis=1)
        usual = np.minimum(series, ceilings[:, None]).mean(axis=1)
        ceilings = np.minimum(ceilings, np.maximum(own.burst_factor * usual, recurring))
    clipped = np.minimum(series, ceilings[:, None])
    waves = np.fft.rfft(folded(clipped, period).mean(axis=1))
    prominence = Spectrum(clipped, settings).prominence(period / np.arange(1, period // 2 + 1))
    waves[:, 1:] *= prominence > np.log(period // 2 / own.false_harmonics)
    means = np.maximum(waves[:, :1].real / period, 1e-9)
    return np.maximum(np.fft.irfft(waves, period) / means, own.least_factor)
