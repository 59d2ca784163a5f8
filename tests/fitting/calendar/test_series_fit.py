"""Fits of an invented source, whose calendar, laws, ties and response to a price are known."""

import io
import json
from dataclasses import replace

import jax
import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter

import jtraffic as jt
from jtraffic.evaluation.calendar.cycles import findings_of_streams
from jtraffic.fitting.inputs import fit_with_inputs
from tests.zoo import ZOO

KEY, NAMES = jax.random.key(0), ("web", "api", "jobs")
DATES = pl.datetime_range(
    pl.datetime(2027, 2, 15), pl.datetime(2027, 4, 3), "1h", time_zone="Europe/Vienna", eager=True
)
WEEK = 168  # the last, which no fit sees, and in which the clocks go forward


def source(seed, price=0.0):
    """Two busy sources that swell together, and a sparse one."""
    rng, hours, is_weekend = np.random.default_rng(seed), DATES.dt.hour().to_numpy(), DATES.dt.weekday().to_numpy() > 5
    day = 0.2 + (abs(hours - 13) < 5) * (1 - 0.6 * is_weekend)
    common, *own = lfilter([0.6], [1, -0.8], rng.normal(size=(3, len(DATES))))
    rates = [500 * day * np.exp(0.15 * common + 0.05 * x - 0.3 * price) for x in own]
    return rng.poisson([*rates, 0.5 * day]).T.astype(float)


def as_trace(loads, **more):
    frame = pl.DataFrame({"time": DATES, **dict(zip(NAMES, loads.T, strict=True)), **more})[:-WEEK]
    return jt.read_trace(frame.filter(~np.isin(np.arange(len(frame)), [*range(7, 900, 19), *range(300, 330)])))


TRACE = as_trace(source(0))
TRUTH = np.array([source(seed)[-WEEK:] for seed in range(1, 201)])


@pytest.fixture(scope="module")
def model():
    return jt.fit(TRACE)


def test_next_week_is_like_the_sources(model):
    """Six weeks hold some 110 independent swells, which give the level to 1.5% and a correlation to 0.06."""
    made = np.asarray(jt.forecast(model, TRACE, KEY, streams=200, length=WEEK))[..., 1:]
    assert not (made % 1).any()
    misses = abs(made.mean(axis=0) - TRUTH.mean(axis=0)).mean(axis=0) / TRUTH.mean(axis=(0, 1))
    np.testing.assert_array_less(misses, [0.07, 0.07, 0.3])  # an hour's shift would give 0.12 in the first two
    assert (made[..., 2] == 0).mean() == pytest.approx((TRUTH[..., 2] == 0).mean(), abs=0.05)
    ties, real = (np.corrcoef((x - x.mean(axis=0)).reshape(-1, 3).T) for x in (made, TRUTH))
    np.testing.assert_allclose(ties, real, atol=0.18)
    peak, real_peak = (np.median(x.sum(axis=2).max(axis=1)) for x in (made, TRUTH))
    assert peak == pytest.approx(real_peak, rel=0.15)


def test_the_verdict_needs_the_days_and_the_report_draws_the_fan(model, tmp_path):
    assert jt.write_report(model, TRACE, tmp_path / "page.html").grade == "good"
    assert "All 3 sources: load in a step against days after" in (tmp_path / "page.html").read_text()
    flat = replace(model.calendar, profile=0 * model.calendar.profile + model.calendar.profile.mean(axis=0))
    found = jt.assess(replace(model, calendar=flat), TRACE)
    assert [each.level for each in found.findings if each.name == "daily cycle"] == [2]


def test_streams_of_any_family_that_lose_the_day_are_at_fault():
    rng, minutes = np.random.default_rng(0), np.arange(5 * 1440)
    real, *alike = (np.c_[0 * minutes + 60, rng.poisson(30 + 20 * np.sin(minutes * np.pi / 720))] for _ in range(9))
    for streams, level in ((alike, 0), ([rng.permutation(stream) for stream in alike], 2)):
        assert [each.level for each in findings_of_streams(jt.Trace(("gap", "n"), real), streams)] == [level]


@pytest.mark.parametrize("hours", [1.5, 2, 4])
def test_a_lost_day_is_seen_in_steps_of_several_hours(hours):
    rng, times = np.random.default_rng(0), np.arange(0, 20 * 24, hours)
    real = np.c_[0 * times + 3600 * hours, rng.poisson(300 + 200 * np.sin(times * np.pi / 12))]
    daily, _ = findings_of_streams(jt.Trace(("gap", "n"), real), [rng.permutation(real) for _ in range(8)])
    assert daily.level == 2


def test_a_refit_of_two_days_keeps_the_weekend(model):
    refitted = jt.fit(TRACE[-48:], init=model, memory=len(TRACE) - 48)
    weekend = 1_806_148_800 + np.arange(3) * 3600.0  # a Saturday's noon, which those days lack
    np.testing.assert_allclose(refitted.calendar.factors(weekend)[:, 0], 500 * 0.6, rtol=0.2)


def test_a_backtest_goes_week_by_week():
    found = jt.backtest(TRACE, folds=1)
    peak = next(case for case in found.cases if case.target == "peak")
    last = TRACE.values[TRACE.times > TRACE.times[-1] - 7 * 86_400, 1:]
    assert (found.span, peak.part, peak.real, found.drifts) == ("week", 6, last.sum(axis=1).max(), False)
    with pytest.raises(jt.InputError, match="room to predict 3 weeks, not 9"):
        jt.backtest(TRACE, folds=9)


def test_a_price_that_follows_the_clock_is_told_from_the_calendar():
    """Its own part has a deviation of 0.5 and the load's surprises one of 0.11, which gives the effect to 0.007."""
    price = 0.5 * np.random.default_rng(1).normal(size=len(DATES)) + (abs(DATES.dt.hour().to_numpy() - 13) < 5)
    trace = as_trace(source(0, price), price=price)
    model = jt.fit(trace, inputs=["price"])
    low, high = (jt.forecast(model, trace, KEY, streams=8, length=WEEK, inputs={"price": x}) for x in (0, 2))
    assert model.channels == ("gap", *NAMES)
    np.testing.assert_allclose(
        np.log(high.mean(axis=(0, 1)) / low.mean(axis=(0, 1)))[:3] / 2, [0, -0.3, -0.3], atol=0.025
    )
    assert float(low[..., 1].mean()) == pytest.approx(TRUTH[..., 0].mean(), rel=0.1)
    shuffled = replace(trace, values=np.column_stack([trace.values[:, :-1], trace["price"][::-1]]))
    assert jt.log_prob(model, trace).mean() > jt.log_prob(model, shuffled).mean() + 1
    with pytest.raises(jt.InputError, match=r"price: a dictionary, or an array of shape \(5, 1\)"):
        jt.generate(model, KEY, length=5, inputs=np.zeros((4, 1)))
    with pytest.raises(jt.InputError, match="takes no inputs"):
        jt.generate(model.model, KEY, length=5, inputs=np.zeros(5))
    with pytest.raises(jt.InputError, match="'cost' is no channel"):
        jt.fit(trace, inputs=["cost"])


def test_inputs_move_the_gaps_and_signed_values_of_events():
    """4,000 exponential gaps give the effect of an input of deviation 0.5 to 0.03."""
    rng, on = np.random.default_rng(0), np.arange(4000) // 50 % 2
    swell = lfilter([0.3], [1, -0.95], rng.normal(size=4000))
    trace = jt.Trace(("gap", "error", "on"), np.column_stack([rng.exponential(np.exp(-on)), swell + 2 * on, on]))
    steady = jt.TransformedGaussian(ZOO["bank"]().latent, (jt.Polynomial([1.0, 0]),) * 2, ("gap", "error"))
    gap, error = jt.generate(fit_with_inputs([trace], ["on"], lambda rest: steady), KEY, length=2, inputs=[0, 1])[0].T
    assert (float(np.log(gap[1] / gap[0])), float(error[1] - error[0])) == pytest.approx((-1, 2), abs=0.1)


def test_sources_that_are_mostly_idle_keep_their_means():
    """A law places the edge of the idle steps to half a cell, which for one step in 25 is 30% of the busy ones."""
    rng = np.random.default_rng(0)
    idle = [
        rng.poisson(0.04, len(DATES)),
        (rng.random(len(DATES)) < 0.3) * rng.lognormal(size=len(DATES)),
        [7.5] * len(DATES),
    ]
    trace = as_trace(np.column_stack(idle))
    np.testing.assert_allclose(jt.fit(trace).mean()[1:], trace.values[:, 1:].mean(axis=0), rtol=0.3)


def test_a_beat_finer_than_the_profile_keeps_its_phase():
    seconds = np.arange(10, 3 * 86_400, 10)
    loads = np.random.default_rng(0).poisson(np.where(seconds % 300 == 20, 100, 20))
    model = jt.fit(jt.Trace(("gap", "jobs"), np.column_stack([0 * seconds + 10, loads]), start=1_800_000_000.0))
    made = np.asarray(jt.generate(model, KEY, length=3000))[0, :, 1].reshape(-1, 30).mean(axis=0)
    np.testing.assert_allclose(made, np.where(np.arange(30) == 2, 100, 20), rtol=0.12)


@pytest.mark.parametrize(("form", "sources"), [("wide", 20), ("long", 300), ("prometheus", 4)])
def test_many_sources_with_their_own_holes_become_channels(form, sources):
    times, names = 1_800_000_000 + 3600 * np.arange(60), [f"pod{at}" for at in range(sources)]
    loads = np.random.default_rng(0).integers(10, 99, (60, sources)).astype(float)
    loads[:9, 1] = loads[30, 2] = np.nan
    wide = pl.DataFrame({"time": times, **dict(zip(names, loads.T, strict=True))}).fill_nan(None)
    long = wide.unpivot(index="time", variable_name="pod", value_name="requests").drop_nulls()
    series = [
        {"metric": {"job": "web", "pod": pod}, "values": [[time, str(x)] for time, _, x in rows.iter_rows()]}
        for (pod,), rows in long.group_by("pod", maintain_order=True)
    ]
    reply = json.dumps({"data": {"resultType": "matrix", "result": series}})
    text = {"wide": wide.write_csv(null_value="NA"), "long": long.write_csv(), "prometheus": reply}[form]
    trace = jt.read_trace(io.StringIO(text), by="pod" if form == "long" else None)
    assert (trace.channels, trace.times.tolist()) == (("gap", *names), times[1:].tolist())
    np.testing.assert_array_equal(trace[5:].known(names), loads[6:])
    if form == "prometheus":
        assert jt.read_trace(io.StringIO(text), by="job")["web"].tolist() == np.nansum(loads[1:], axis=1).tolist()


def test_a_constant_source_stays_so_and_a_mean_near_zero_is_no_fault():
    rng = np.random.default_rng(0)
    signed = rng.normal(size=(len(DATES), 2)) + np.sin(np.arange(len(DATES)) * np.pi / 12)[:, None] - [0, 5]
    trace = as_trace(np.c_[signed, np.full(len(DATES), 5)])
    model = jt.fit(trace)
    assert np.all(np.asarray(jt.forecast(model, trace, KEY, streams=200, length=WEEK))[..., 3] == 5)
    assert all(finding.error < np.log(1.1) for finding in jt.assess(model, trace).findings if "mean" in finding.text)
