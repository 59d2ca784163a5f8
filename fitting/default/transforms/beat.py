"""Find a sharp burst that comes at a fixed period, as that of a timed job does."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jtraffic.engine.sizes import ceil_div
from jtraffic.fitting.default.periods import PADDING, Spectrum
from jtraffic.fitting.default.settings import Settings

_ROUND = np.array([1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 300, 600, 900, 1200, 1800, 3600, 7200, 10_800, 21_600.0])
_SLOTS = 2**14  # in which events are counted, to look for any other period
_PLACES = 2**11  # in a period, for a cycle without dates
_FIRST_PIECES, _MOST_PIECES = 8, 256

Times = Float[np.ndarray, " events"]


class Burst(NamedTuple):
    """`ends` are the shares of the `period` at which pieces that expect equally many events end, from 0 to 1."""

    period: float
    ends: Float[np.ndarray, " pieces+1"]

    @classmethod
    def of(cls, times: Times, period: float, settings: Settings) -> "Burst":
        pieces = np.clip(len(times) // settings.clock.events_per_piece, _FIRST_PIECES, _MOST_PIECES)
        ends = np.r_[0, np.quantile(times / period % 1, np.arange(1, pieces) / pieces), 1]
        lengths = np.maximum(np.diff(ends), 1e-4 / pieces)
        return cls(period, np.append(0, lengths.cumsum()) / lengths.sum())

    @property
    def heights(self) -> Float[np.ndarray, " pieces"]:
        """The rate in each piece, over its mean."""
        return 1 / np.diff(self.ends) / (len(self.ends) - 1)

    def share_before(self, phases: np.ndarray) -> np.ndarray:
        return np.interp(phases, self.ends, np.linspace(0, 1, len(self.ends)))

    def rates(self) -> Float[np.ndarray, " places"]:
        """The rate over its mean, in equal steps of the period."""
        return np.diff(self.share_before(np.linspace(0, 1, _PLACES + 1))) * _PLACES

    def evened(self, times: Times) -> Times:
        """The times on a clock that runs with the rate."""
        return self.period * (times // self.period + self.share_before(times / self.period % 1))


def find_burst(times: Times, tick: float, settings: Settings, *, is_round: bool) -> Burst | None:
    """A period counts by how well each half of the trace tells when the other's events come. One burst cannot pass.

    With `is_round`, only the periods that people set on a clock are tried.
    """
    own, span, sample = settings.clock, times[-1] - times[0], times[:: ceil_div(len(times), settings.search_events)]
    shortest = max(own.least_ticks * tick, 0 if is_round else own.least_events * span / len(times))
    periods = _ROUND if is_round else np.append(_ROUND, _strongest(times, sample, shortest, settings))
    periods = periods[(periods >= shortest) & (periods <= min(span / own.least_bursts, _ROUND[-1]))]
    gains = np.array([_gain(sample, period, settings) for period in periods])
    if gains.max(initial=0) < own.least_gain:
        return None
    share = np.mean(Burst.of(sample, periods[gains.argmax()], settings).heights >= own.least_height)
    # A multiple of the period gains as much, and a half of it less, by the burst's share times the logarithm of 2.
    good = periods[gains >= gains.max() - share * np.log(2) / 2]
    return Burst.of(times, float(good[good < 1.01 * good.min()][0]), settings) if share else None


def _gain(times: Times, period: float, settings: Settings) -> float:
    """Nats for each event of the worse half, over those of an even rate."""

    def foretold(seen: Times, new: Times) -> float:
        burst = Burst.of(seen, period, settings)
        return np.log(burst.heights[np.searchsorted(burst.ends[1:-1], new / period % 1)]).mean()

    early, late = np.array_split(times, 2)
    return min(foretold(early, late), foretold(late, early))


def _strongest(times: Times, sample: Times, shortest: float, settings: Settings) -> list[float]:
    """The period of the spectrum's strongest lines, made exact by the sharpness of the events' phases."""
    span, spectrum = times[-1] - times[0], Spectrum(np.sqrt(np.histogram(times, _SLOTS)[0] + 0.375)[None], settings)
    every = _SLOTS * PADDING / np.arange(_SLOTS * PADDING // 4, settings.clock.least_bursts * PADDING, -1)
    every = every[(every * span / _SLOTS >= shortest) & (spectrum.prominence(every)[0] > -np.log(spectrum.chance))]
    if (found := spectrum.find_period(every, 0)) is None:
        return []
    near = span / (_SLOTS / found.length + np.linspace(-0.1, 0.1, 201))
    return [near[np.argmax([np.sum(np.bincount((sample / period % 1 * 256).astype(int)) ** 2.0) for period in near])]]
