"""A log's rate follows the wall clock, its beat keeps its phase, and its load can grow."""

from datetime import datetime
from zoneinfo import ZoneInfo

import jax
import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jtraffic as jt
from jtraffic.cli import main
from jtraffic.filtering.events import Events
from jtraffic.fitting.default.settings import DEFAULTS
from jtraffic.fitting.default.transforms.wall_clock import find_clock
from jtraffic.fitting.job import Job
from jtraffic.models.calendar.profile import Calendar
from jtraffic.models.timing.clocked import Beat, Clocked, flat_calendar
from jtraffic.models.timing.requests import Requests
from jtraffic.models.wrappers.driven import Driven
from jtraffic.models.wrappers.mix.model import Mix
from tests.simulated import draw
from tests.zoo import calendar_series

KEY, DAY, VIENNA = jax.random.key(0), 86_400, ZoneInfo("Europe/Vienna")
MONDAY = datetime(2027, 3, 22, tzinfo=VIENNA).timestamp()  # summer time begins on the Sunday after


def even(gap):
    return jt.tarma(polynomial=[gap], channel="gap")


def office(gap, beat=None):
    """Open from 9 to 17 on weekdays."""
    hours = np.arange(168)
    profile = np.where((hours % 24 >= 9) & (hours % 24 < 17) & (hours < 120), 0.0, -12.0)
    return Clocked(even(gap), Calendar.of(np.repeat(profile, 4)[:, None], MONDAY, "Europe/Vienna"), 0.0, beat)


def test_dates_keep_office_hours_across_summer_time(tmp_path):
    jt.export(jt.place(office(60.0), "2027-03-26T12:00"), KEY, tmp_path / "a.csv", streams=1, duration="4d")
    rows = pl.read_csv(tmp_path / "a.csv")
    assert rows["date"][0].startswith("2027-03-26T12:0") and rows["date"][-1].endswith("+02:00")
    hours = dict(rows["date"].str.slice(8, 5).value_counts().rows())
    assert [hours[hour] for hour in ("26T13", "29T10", "29T15")] == pytest.approx([60] * 3, abs=1)
    assert sum(hours.get(f"29T{hour}", 0) for hour in ("07", "08", "17", "18")) < 6


def test_a_higher_rate_and_growth_leave_the_days_their_length():
    model = jt.scale(office(60.0), rate=2, growth="10%/week")
    days = np.bincount((draw(model, KEY, length=12_000)[0, :, 0].cumsum() // DAY).astype(int))
    assert days[0] == pytest.approx(2 * 8 * 60, rel=0.05)
    assert days[8] / days[1] == pytest.approx(1.1, rel=0.01)
    assert days[5] < days[0] / 100


def test_a_rate_holds_over_the_span_that_is_asked_for(tmp_path):
    jt.save(office(60.0), tmp_path / "m.json")
    asked = ["--start", "2027-03-23T16:00", "--duration", "4h", "--rate", "0.5", "-o", str(tmp_path / "a.csv")]
    assert CliRunner().invoke(main, ["generate", str(tmp_path / "m.json"), *asked]).exit_code == 0
    times = pl.read_csv(tmp_path / "a.csv")["time"]
    assert len(times) == pytest.approx(7200, rel=0.08) and (times < 4000).mean() > 0.99  # the office closes at 17


def test_a_model_without_dates_grows_from_its_start():
    model = jt.place(jt.scale(even(600.0), growth="50% per 30d"), "2027-03-01")
    times, slope = draw(model, KEY, length=12_000)[0, :, 0].cumsum(), np.log(1.5) / (30 * DAY)
    assert_allclose(times, np.log1p(slope * 600 * np.arange(1, 12_001)) / slope, rtol=3e-3)
    for wrong in ("5%", "-100%/d", "900%/h", "5%/M", "0.01%/m", "0.001%/2"):
        with pytest.raises(jt.InputError):
            jt.scale(even(1.0), growth=wrong)


def test_a_burst_stays_on_the_minute_whenever_streams_start():
    model = jt.place(office(0.01, Beat(60.0, [1, 59])), "2027-03-23T10:00:20")
    seconds = (20 + draw(model, KEY, length=12_000)[0, :, 0].cumsum()) % 60
    assert np.mean(seconds < 1) == pytest.approx(0.5, abs=0.002)


def log_with_a_beat(period, span, **date):
    """A third of its events come in the second after each `period`, and the others in the first half of each day."""
    rng, count = np.random.default_rng(0), 6000
    steady = rng.uniform(0, span, 2 * count)
    steady = steady if span < DAY else steady // DAY * DAY + steady % DAY / 2
    times = np.sort(np.append(steady, period * rng.integers(0, span // period, count) + rng.random(count)))
    return jt.Trace(("gap",), np.diff(times, prepend=0)[:, None], **date)


@pytest.mark.parametrize("period", [60, 47.3])
def test_a_beat_is_found_in_a_log_without_dates(period):
    trace = log_with_a_beat(period, 5000)
    clock = find_clock(Job((trace,)), DEFAULTS)
    assert clock.period == pytest.approx(period, rel=1e-4)
    assert find_clock(Job((clock.remove(trace),)), DEFAULTS) is None


def test_a_dated_log_gives_up_its_calendar_and_its_beat_and_gets_them_back():
    trace = log_with_a_beat(300, 5 * DAY, start=float(10_000 * DAY))
    clock = find_clock(Job((trace,)), DEFAULTS)
    rest = clock.remove(trace)
    assert np.histogram(rest.times, 20)[0].std() < 0.12 * len(trace) / 20  # which was 0.67
    times = trace.times[-1] + draw(clock.restore(even(rest["gap"].mean())), KEY, length=12_000)[0, :, 0].cumsum()
    assert np.mean(times % 300 < 1) == pytest.approx(1 / 3, abs=0.02)
    assert np.mean(times % DAY < DAY / 2) == pytest.approx(5 / 6, abs=0.05)


def test_a_likelihood_is_that_of_a_poisson_process_at_the_clocks_rate_and_streams_go_on_from_the_last_date():
    daily = Calendar.of(np.sin(np.arange(168) * np.pi / 12)[:, None], MONDAY, "UTC")
    model, start = Clocked(jt.poisson(0.01), daily, 0.0, Beat(60.0, [20, 40])), MONDAY - 3 * DAY
    trace = jt.Trace(("gap",), np.random.default_rng(0).integers(1, 200, (500, 1)) + 0.37, start=start)

    def rate(times):
        return 0.01 * daily.factors(times)[:, 0] * np.where(times % 60 < 20, 1.5, 0.75)

    expected = np.log(rate(trace.times)).sum() - rate(np.arange(start + 0.05, trace.times[-1], 0.1)).sum() * 0.1
    assert float(jt.log_prob(model, trace).sum()) == pytest.approx(expected, abs=1)
    assert jt.place(model, trace).calendar.date == pytest.approx(trace.times[-1], abs=0.01)


def test_the_sources_of_a_mix_start_together_and_keep_their_hours():
    earlier = jt.place(office(600.0), "2027-03-10T13:00")
    hours = draw(jt.mix([earlier, office(900.0)]), KEY, length=300)[0, :, 0].cumsum() % DAY / 3600
    assert np.mean((hours > 8.5) & (hours < 17.5)) > 0.99


def test_a_schedule_takes_the_place_of_the_calendar():
    model = jt.schedule(office(60.0), [0, DAY], [0.01, 0.01], exact=True)  # which would begin with nine closed hours
    assert_allclose(draw(model, KEY, length=800)[0, 1:, 0], 100, rtol=1e-2)


def test_a_schedule_cannot_grow():
    with pytest.raises(jt.InputError, match="a schedule .* cannot grow"):
        jt.scale(jt.schedule(even(1.0), [0, DAY], [1, 1]), growth="5%/week")


def test_a_model_that_grows_keeps_its_inputs():
    driven = Driven(even(1.0), [[0.3]], [5], [2], [0], ("price",), (False,))
    model = Clocked(driven, flat_calendar(0.0, "UTC"), 0.0, is_dated=False)
    prices = model.inputs_of(jt.Trace(("gap", "price"), np.array([[1.0, 4], [2, 6]])))
    assert prices.tolist() == [[4], [6]]
    events = Events(
        np.ones((32, 1), np.float32), np.int32(2), np.zeros((32, 1), np.float32), np.resize(prices, (32, 1))
    )
    assert jax.eval_shape(lambda events: model.observe(model.prior(), events), events)[1].shape == (32,)


def test_requests_with_the_bursts_of_a_mix_get_busier_on_their_calendar():
    like = Mix([even(1.0), even(2.0)], ("a", "b"), (("gap",), ("gap",)))
    model = Requests(like, calendar_series(), 1800.0, [1], ("web",), False)
    busier = jt.scale(model, rate=2)
    assert_allclose(np.exp(busier.counts.calendar.profile - model.counts.calendar.profile), 2, rtol=1e-5)
