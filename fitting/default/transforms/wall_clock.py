"""Take the calendar and a beat out of a log of events, and put them back on a model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jtraffic.fitting.calendar.profile import estimate_calendar
from jtraffic.fitting.default.settings import Settings
from jtraffic.fitting.default.transforms.base import Transform
from jtraffic.fitting.default.transforms.beat import Burst, find_burst
from jtraffic.fitting.default.transforms.clock_cycle import ClockCycle, is_paced, tick_of, unrounded
from jtraffic.fitting.job import Job
from jtraffic.models.base import Model
from jtraffic.models.calendar.profile import Calendar
from jtraffic.models.calendar.zones import DAY, HOUR, QUARTER
from jtraffic.models.timing.clocked import Beat, Clocked, flat_calendar
from jtraffic.models.timing.dates import dated_calendar
from jtraffic.models.wrappers.cyclic import Cyclic
from jtraffic.trace import Trace

_FINE = 300.0  # seconds between the points at which the calendar is added up
_MOST_POINTS = 2**20


class WallClock(NamedTuple):
    """A transform for dated recordings. `tick` is the resolution of their clock, or 0 if it has none."""

    calendar: Calendar
    burst: Burst | None
    tick: float

    def remove(self, trace: Trace) -> Trace:
        """The trace, without dates, on a clock that runs with the rate."""
        midnight, times = _since_midnight(trace, self.tick)
        times = times if self.burst is None else self.burst.evened(times)
        points = np.linspace(times[0], times[-1] + 1, min(int((times[-1] - times[0]) / _FINE) + 2, _MOST_POINTS))
        factors = self.calendar.factors(midnight + (points[1:] + points[:-1]) / 2)[:, 0]
        even = np.interp(times, points, np.append(0, np.cumsum(factors * np.diff(points))))
        values = trace.values.copy()
        values[:, trace.channels.index("gap")] = np.maximum(np.diff(even), 0)
        return Trace(trace.channels, values, trace.labels)

    def restore(self, model: Model) -> Model:
        beat = None if self.burst is None else Beat(self.burst.period, np.diff(self.burst.ends))
        return Clocked(model, self.calendar, self.tick, beat)


def find_clock(job: Job, settings: Settings) -> Transform | None:
    """The calendar of a log of several days, and any burst that keeps time. Without dates it keeps only its period."""
    recordings, own = job.recordings, settings.clock
    trace, earlier = max(recordings, key=len), dated_calendar(job.init) if job.init else None
    if is_paced(trace, settings) or len(trace) < own.least_dated_events:
        return None
    tick = tick_of(trace)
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
