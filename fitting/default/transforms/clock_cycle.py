"""Find a cycle in the rate of events, take it out of a trace, and put it back on a model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jtraffic.fitting.default.season import spectrum
from jtraffic.fitting.default.tables import find_lattice
from jtraffic.models.base import Model
from jtraffic.models.wrappers.cyclic import PIECES, Cyclic
from jtraffic.trace import Trace

_SLOTS, _PLACES = 2**13, 2**11  # over the trace, and over a cycle
_LEAST_CYCLES, _LEAST_EVENTS = 2.9, 64  # in the trace, and in a cycle: the texture makes faster rhythms
_PEAK, _HARMONIC, _HARMONICS = 15, 4, 12  # as for a season
_USUAL_PERIODS, _USUAL_PEAK = (86_400, 604_800, 3_600), 7  # a peak where people's habits put one needs less evidence
_LEAST_SWING, _LEAST_RATE = 0.05, 0.02  # over the mean rate


class ClockCycle(NamedTuple):
    """The rate over the mean rate, in equal steps of a period that starts with the longest recording."""

    period: float
    rates: Float[np.ndarray, " places"]
    tick: float

    def evened(self, trace: Trace) -> Trace:
        """The trace on a clock that runs with the rate, so that the cycle is gone."""
        times = np.cumsum(trace["gap"])
        times = np.sort(times + self.tick * np.random.default_rng(0).random(len(times))) if self.tick else times
        # Each recording starts at its own place in the cycle.
        counts = np.bincount((times / self.period % 1 * _PLACES).astype(int), minlength=_PLACES)
        visits = np.bincount(np.arange(int(times[-1] / self.period * _PLACES) + 1) % _PLACES, minlength=_PLACES)
        fits = [np.fft.rfft(x).conj() * np.fft.rfft(y) for x, y in ((counts, np.log(self.rates)), (visits, self.rates))]
        likelihood = np.fft.irfft(fits[0]) - counts.sum() * np.log(np.maximum(np.fft.irfft(fits[1]), 1e-9))
        cycles = np.append(0, times) / self.period + likelihood.argmax() / _PLACES
        even = self.period * (cycles // 1 + np.interp(cycles % 1, np.linspace(0, 1, _PLACES + 1), self._expected))
        values = trace.values.copy()
        values[:, trace.channels.index("gap")] = np.maximum(np.diff(even), 0)
        return Trace(trace.channels, values, trace.labels)

    def imposed(self, model: Model) -> Model:
        ends = np.interp(np.linspace(0, 1, PIECES + 1), self._expected, np.linspace(0, PIECES, _PLACES + 1))
        return Cyclic(model, self.period, np.diff(ends).round(4), self.tick)

    @property
    def _expected(self) -> Float[np.ndarray, " places+1"]:
        return np.append(0, np.cumsum(self.rates)) / self.rates.sum()


def find_clock_cycle(trace: Trace) -> ClockCycle | None:
    """Even gaps have none: their cycles are seasons, counted in events."""
    if "gap" not in trace.channels or trace["gap"].std() <= 0.3 * trace["gap"].mean():
        return None
    times = np.cumsum(trace["gap"])
    counts = np.histogram(times, _SLOTS, (0, times[-1]))[0].astype(float)
    power, background = (part[0] for part in spectrum(np.sqrt(counts + 0.375)[None]))
    cycles = np.linspace(0, _SLOTS / 2, len(power))
    possible = (cycles >= _LEAST_CYCLES) & (cycles <= min(len(trace) / _LEAST_EVENTS, _SLOTS / 16))
    periods, evidence = [], power / np.maximum(background, 1e-30) * possible
    for usual in _USUAL_PERIODS:
        if evidence[min(np.searchsorted(cycles, times[-1] / usual), len(cycles) - 1)] > _USUAL_PEAK:
            periods.append(float(usual))
    if evidence.max() > _PEAK:
        found = cycles[np.argmax(power * (evidence > _PEAK))]
        if not any(abs(found - round(found * period / times[-1]) * times[-1] / period) < 0.3 for period in periods):
            periods = [float(f"{times[-1] / found:.6g}")]
    if not periods:
        return None
    period = max(periods)
    rates = _smooth_rates(counts, times[-1] / period)
    lattice = find_lattice(trace["gap"])
    tick = lattice[1] if lattice and lattice[0] == 0 else 0.0
    least = _LEAST_SWING * (1 if period in _USUAL_PERIODS else 4)
    return ClockCycle(period, rates, tick) if rates.std() > least else None


def _smooth_rates(counts: Float[np.ndarray, " slots"], cycles: float) -> Float[np.ndarray, " places"]:
    """The harmonics that stand out from their neighbouring frequencies, by least squares."""
    power, background = (part[0] for part in spectrum(counts[None]))
    most = int(min(_HARMONICS * (7 if cycles < _SLOTS / 256 else 1), _SLOTS / 2 / cycles - 1))
    at = np.round(np.arange(1, most + 1) * cycles * 2 * (len(power) - 1) / _SLOTS).astype(int)
    orders = 1 + np.flatnonzero(power[at] > (_HARMONIC + np.log(np.arange(1, most + 1))) * background[at])

    def waves(phases: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * np.outer(phases, orders)
        return np.column_stack([np.ones(len(phases)), np.cos(angles), np.sin(angles)])

    weights = np.linalg.lstsq(waves((np.arange(_SLOTS) + 0.5) / _SLOTS * cycles), counts)[0]
    rates = np.maximum(waves((np.arange(_PLACES) + 0.5) / _PLACES) @ weights / counts.mean(), _LEAST_RATE)
    return rates / rates.mean()
