"""Take the calendar and a beat out of a log of events, and put them back on a model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jtraffic.engine.sizes import ceil_div
from jtraffic.fitting.calendar.profile import estimate_calendar
from jtraffic.fitting.default.periods import PADDING, Spectrum
from jtraffic.fitting.default.settings import Settings
from jtraffic.fitting.default.tables import tick_of
from jtraffic.fitting.default.transforms.clock_cycle import PLACES, ClockCycle, is_paced, unrounded, with_gaps_between
from jtraffic.fitting.job import Job
from jtraffic.models.base import Model
from jtraffic.models.calendar.profile import Calendar
from jtraffic.models.calendar.zones import DAY, HOUR, QUARTER
from jtraffic.models.timing.clocked import Beat, Clocked, flat_calendar
from jtraffic.models.timing.dates import dated_calendar
from jtraffic.models.wrappers.cyclic import Cyclic
from jtraffic.trace import Trace

_ROUND = np.array([1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 300, 600, 900, 1200, 1800, 3600, 7200, 10_800, 21_600.0])
_SLOTS = 2**14  # in which events are counted, to look for any other period
_FIRST_PIECES, _MOST_PIECES = 8, 256
_FINE, _MOST_POINTS = 300.0, 2**20  # seconds between the points at which the calendar is added up, and their number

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
        return np.diff(self.share_before(np.linspace(0, 1, PLACES + 1))) * PLACES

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


class WallClock(NamedTuple):
    """A transform for dated recordings. `tick` is the resolution of their clock, or 0 if it has none."""

    calendar: Calendar
    burst: Burst | None
    tick: float

    def remove(self, trace: Trace) -> Trace:
        """The trace on a clock that runs with the rate."""
        midnight, times = _since_midnight(trace, self.tick)
        times = times if self.burst is None else self.burst.evened(times)
        points = np.linspace(times[0], times[-1] + 1, min(int((times[-1] - times[0]) / _FINE) + 2, _MOST_POINTS))
        factors = self.calendar.factors(midnight + (points[1:] + points[:-1]) / 2)[:, 0]
        even = np.interp(times, points, np.append(0, np.cumsum(factors * np.diff(points))))
        return with_gaps_between(even, trace)

    def restore(self, model: Model) -> Model:
        beat = None if self.burst is None else Beat(self.burst.period, np.diff(self.burst.ends))
        return Clocked(model, self.calendar, self.tick, beat)


def find_clock(job: Job, settings: Settings) -> WallClock | ClockCycle | None:
    """The calendar of a log of several days, and any burst that keeps time. Without dates it keeps only its period."""
    recordings, own = job.recordings, settings.clock
    trace, earlier = max(recordings, key=len), dated_calendar(job.init) if job.init else None
    if is_paced(trace, settings) or len(trace) < own.least_dated_events:
        return None
    tick = tick_of(trace["gap"])
    if job.allows(Clocked) and all(recording.start is not None for recording in recordings):
        burst = find_burst(_since_midnight(trace, tick)[1], tick, settings, is_round=True)
        end = max(recording.times[-1] for recording in recordings[: -1 if job.remembers else None])
        if sum(recording["gap"].sum() for recording in recordings) >= own.least_days * DAY:
            return WallClock(_calendar_of(recordings, settings).at(end), burst, tick)
        if burst or earlier:
            return WallClock(earlier.at(end) if earlier else flat_calendar(end, trace.zone), burst, tick)
    if len(trace) < settings.selection.least_events or not job.allows(Cyclic):
        return None
    burst = find_burst(unrounded(trace, tick), tick, settings, is_round=False)
    is_beat = burst is not None and np.median(burst.rates()) >= own.least_steady
    return ClockCycle(burst.period, burst.rates(), tick) if burst and is_beat else None


def _since_midnight(trace: Trace, tick: float) -> tuple[float, np.ndarray]:
    """A midnight in UTC, and the seconds after it of the trace's start and events, which have finer digits."""
    days, second = divmod(trace.start or 0, DAY)
    return days * DAY, second + np.append(0, unrounded(trace, tick))


def _calendar_of(recordings: Sequence[Trace], settings: Settings) -> Calendar:
    """From the counts in the steps that some recording covers whole."""
    spans = np.array([(trace.start, trace.times[-1]) for trace in recordings])
    rate = sum(map(len, recordings)) / np.diff(spans).sum()
    step = QUARTER if rate * QUARTER >= settings.clock.events_per_piece else HOUR
    borders = step * np.arange(np.ceil(spans.min() / step), spans.max() // step + 1)
    counts = sum(np.histogram(trace.times, borders)[0] for trace in recordings)
    covering = ((spans[:, :1] <= borders[:-1]) & (borders[1:] <= spans[:, 1:])).sum(axis=0)
    loads = np.where(covering > 0, counts / np.maximum(covering, 1), np.nan)
    return estimate_calendar(loads[:, None], borders[:-1] + step / 2, recordings[0].zone)
