"""Find a cycle in the rate of events, take it out of a trace, and put it back on a model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jtraffic.fitting.default.periods import PADDING, Spectrum
from jtraffic.fitting.default.settings import DEFAULTS, Settings
from jtraffic.fitting.default.tables import tick_of
from jtraffic.latent.textured.reference import BLOCK
from jtraffic.models.base import Model
from jtraffic.models.wrappers.cyclic import PIECES, Cyclic
from jtraffic.trace import Trace

_SLOTS = 2**13  # in which the trace's events are counted
PLACES = 2**11  # in one cycle
_USUAL = 86_400, 604_800, 3_600  # seconds; a line where people's habits put one needs less evidence

Rates = Float[np.ndarray, " places"]


class ClockCycle(NamedTuple):
    """A transform. `rates` has the rate over its mean, in equal steps of a `period` of seconds.

    `tick` is the resolution of the trace's clock, or 0 if it has none.
    """

    period: float
    rates: Rates
    tick: float

    def remove(self, trace: Trace) -> Trace:
        """The trace on a clock that runs with the rate, so that the cycle is gone."""
        times = unrounded(trace, self.tick)
        cycles = np.append(0, times) / self.period + self._phase(times)
        even = self.period * (cycles // 1 + np.interp(cycles % 1, np.linspace(0, 1, PLACES + 1), self._share_elapsed))
        return with_gaps_between(even, trace)

    def restore(self, model: Model) -> Model:
        """The model on a clock that runs fast and slow again."""
        ends = np.interp(np.linspace(0, 1, PIECES + 1), self._share_elapsed, np.linspace(0, PIECES, PLACES + 1))
        return Cyclic(model, self.period, np.diff(ends).round(4).clip(1e-4), self.tick)

    def _phase(self, times: Float[np.ndarray, " events"]) -> float:
        """The share of the cycle at which a recording most likely starts, if its events are a Poisson process."""
        counts = np.bincount((times / self.period % 1 * PLACES).astype(int), minlength=PLACES)
        visits = np.bincount(np.arange(int(times[-1] / self.period * PLACES) + 1) % PLACES, minlength=PLACES)
        log_rates = np.fft.irfft(np.fft.rfft(counts).conj() * np.fft.rfft(np.log(self.rates)))
        exposure = np.fft.irfft(np.fft.rfft(visits).conj() * np.fft.rfft(self.rates))
        return float((log_rates - counts.sum() * np.log(np.maximum(exposure, 1e-9))).argmax() / PLACES)

    @property
    def _share_elapsed(self) -> Float[np.ndarray, " places+1"]:
        """The share of a cycle's events that is expected before each place."""
        return np.append(0, np.cumsum(self.rates)) / self.rates.sum()


def unrounded(trace: Trace, tick: float) -> Float[np.ndarray, " events"]:
    """Each event's seconds since the trace began, at a random place within its tick."""
    times = np.cumsum(trace["gap"])
    return np.sort(times + tick * np.random.default_rng(0).random(len(times))) if tick else times


def with_gaps_between(times: np.ndarray, trace: Trace) -> Trace:
    """The trace, without dates, at other times. The first of them is its start."""
    values = trace.values.copy()
    values[:, trace.channels.index("gap")] = np.maximum(np.diff(times), 0)
    return Trace(trace.channels, values, trace.labels)


def is_paced(trace: Trace, settings: Settings) -> bool:
    """Whether the gaps are nearly even, or missing. Any cycle is then a season, which is counted in events."""
    return "gap" not in trace.channels or trace["gap"].std() <= settings.clock.even_gaps * trace["gap"].mean()


def find_clock_cycle(trace: Trace, settings: Settings = DEFAULTS) -> ClockCycle | None:
    if is_paced(trace, settings):
        return None
    times = np.cumsum(trace["gap"])
    counts = np.histogram(times, _SLOTS, (0, times[-1]))[0].astype(float)
    period = _period(counts, times[-1] / _SLOTS, settings)
    if period is None:
        return None
    rates = _smooth_rates(counts, times[-1] / period, settings)
    least_swing = 1e-6 if period in _USUAL else settings.clock.least_swing
    return ClockCycle(period, rates, tick_of(trace["gap"])) if rates.std() > least_swing else None


def _period(counts: Float[np.ndarray, " slots"], slot: float, settings: Settings) -> float | None:
    """The period in seconds: a usual one, such as a day, unless the strongest cycle is no harmonic of that."""
    own, spectrum = settings.clock, Spectrum(np.sqrt(counts + 0.375)[None], settings)  # the root evens out the noise
    shortest = max(own.least_slots, 2 * BLOCK * _SLOTS / counts.sum())  # the texture makes faster rhythms

    def prominent(periods: np.ndarray, chance: float) -> np.ndarray:
        periods = periods[(periods >= shortest) & (periods <= _SLOTS / own.least_cycles)]
        return periods[spectrum.prominence(periods)[0] > -np.log(chance)]

    usual = prominent(np.array(_USUAL) / slot, settings.periods.false_alarms / len(_USUAL))
    # A cycle needs a line at its own period, or any fast rhythm would count as the harmonic of a slow one.
    every = _SLOTS * PADDING / np.arange(_SLOTS * PADDING // 2, 0, -1)
    if found := spectrum.find_period(prominent(every, spectrum.chance), 0):
        cycles_off = abs(_SLOTS / found.length - np.round(usual / found.length) * _SLOTS / usual)
        if not np.any(cycles_off < own.cycles_off):
            return float(f"{found.length * slot:.6g}")
    return float(round(usual.max() * slot)) if len(usual) else None


def _smooth_rates(counts: Float[np.ndarray, " slots"], cycles: float, settings: Settings) -> Rates:
    """The rate over its mean: a least-squares fit of those harmonics that stand out from chance."""
    orders = np.arange(1, int(min(settings.clock.harmonics, _SLOTS / 2 / cycles - 1)) + 1)
    prominence = Spectrum(counts[None], settings).prominence(_SLOTS / cycles / orders)[0]
    orders = orders[prominence > np.log(orders * np.sum(1 / orders) / settings.periods.false_harmonics)]

    def waves(phases: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * np.outer(phases, orders)
        return np.column_stack([np.ones(len(phases)), np.cos(angles), np.sin(angles)])

    weights = np.linalg.lstsq(waves((np.arange(_SLOTS) + 0.5) / _SLOTS * cycles), counts)[0]
    rates = (waves((np.arange(PLACES) + 0.5) / PLACES) @ weights / counts.mean()).clip(settings.periods.least_factor)
    return rates / rates.mean()
