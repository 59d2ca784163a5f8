import io
from datetime import datetime
from zoneinfo import ZoneInfo

import jax
import numpy as np
import pytest

import jtraffic as jt
from jtraffic.fitting.calendar.profile import estimate_calendar
from jtraffic.models.calendar.profile import Calendar

VIENNA = ZoneInfo("Europe/Vienna")
FRIDAY = datetime(2027, 3, 26, 7, 30, tzinfo=VIENNA).timestamp()  # the clocks change two days later


def test_a_calendar_follows_the_wall_clock_across_summer_time():
    calendar = Calendar.of(np.arange(168.0)[:, None] / 100, FRIDAY - 400 * 86_400, "Europe/Vienna").at(FRIDAY)
    days, seconds = np.divmod(np.arange(0, 300 * 86_400, 4_500), 86_400)
    clocks = [datetime.fromtimestamp(FRIDAY + time, VIENNA) for time in days * 86_400 + seconds]
    hours = np.array([clock.weekday() * 24 + clock.hour + clock.minute / 60 for clock in clocks])
    expected = np.exp(np.interp(hours, range(169), [*range(168), 0]) / 100)
    in_jax = jax.jit(lambda calendar: calendar.prepare().factor(1.0 * days, 1.0 * seconds))(calendar)
    np.testing.assert_allclose(in_jax[:, 0], expected, rtol=1e-4)
    np.testing.assert_allclose(calendar.factors(FRIDAY + days * 86_400 + seconds)[:, 0], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("stamps", "given", "zone"),
    [
        (["2027-03-26T06:30:00", "2027-03-28T06:30:00"], None, "UTC"),
        (["2027-03-26T07:30:00", "2027-03-28T08:30:00"], "Europe/Vienna", "Europe/Vienna"),
        (["2027-03-26T06:30:00Z", "2027-03-28T06:30:00Z"], "Europe/Vienna", "Europe/Vienna"),
        (["2027-03-26T07:30:00+01:00", "2027-03-28T08:30:00+02:00"], None, "Europe/Berlin"),
        (["2027-03-26T03:00:00-03:30", "2027-03-28T03:00:00-03:30"], None, "-03:30"),
        ([int(FRIDAY), int(FRIDAY) + 172_800], None, "UTC"),
    ],
)
def test_a_trace_keeps_its_date_and_zone(stamps, given, zone):
    trace = jt.read_trace(io.StringIO(f"time,load\n{stamps[0]},1\n{stamps[1]},2\n"), time_zone=given)
    assert (trace.start, trace.zone, trace.times.tolist()) == (FRIDAY, zone, [FRIDAY + 172_800])


def test_a_slice_keeps_its_dates_and_a_time_of_day_is_no_date():
    assert jt.Trace(("gap",), [[1], [2], [4]], start=FRIDAY)[2:].times.tolist() == [FRIDAY + 7]
    assert jt.read_trace(io.StringIO("time,load\n10:00:00,1\n10:00:05,2\n")).start is None


def rate(times):
    """A working day's hump, half as high at weekends, that grows by 0.5% a day."""
    clocks = [datetime.fromtimestamp(time, VIENNA) for time in times]
    hours, rest = np.array([(clock.hour + clock.minute / 60, clock.weekday() >= 5) for clock in clocks]).T
    return (0.2 + np.exp(-(((hours - 14) / 3) ** 2)) * (2 - rest)) * np.exp(0.005 * (times - FRIDAY) / 86_400)


@pytest.mark.parametrize(("step", "mean", "limit"), [(3600, 500, 0.05), (10, 50, 0.02), (900, 0.3, 0.3)])
def test_the_estimate_finds_the_coming_week_despite_holes_a_holiday_and_an_incident(step, mean, limit):
    """A plain average of six weeks would lag the trend by 12%, and miss a quarter of 0.3 events by about 75%."""
    times, rng = FRIDAY - 20 * 86_400 + np.arange(step / 2, 42 * 86_400, step), np.random.default_rng(0)
    day = (times - times[0]) / 86_400
    loads = rng.poisson(mean * rate(times) * np.where(abs(day - 31.2) < 0.5, 0.2, 1 + 5 * (abs(day - 12) < 0.04)))
    loads = np.where((rng.random(len(day)) < 0.05) | (abs(day - 24) < 1), np.nan, loads)
    coming = times[-1] + np.arange(1, 169) * 3600
    found = estimate_calendar(loads[:, None], times, "Europe/Vienna").factors(coming)[:, 0] * np.nanmean(loads) / mean
    assert abs(found - rate(coming)).mean() < limit * rate(coming).mean()
