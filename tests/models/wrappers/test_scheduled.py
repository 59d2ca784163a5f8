import functools

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jtraffic as jt
from jtraffic.engine.xla.compiling import cpu_options
from tests.simulated import draw

KEY = jax.random.key(0)
# A ramp from nothing, a step, a ramp down to a pause, and a short last row.
TIMES = np.array([5, 30, 60, 60, 90, 100, 130, 140, 200, 201.5])
RATES = np.array([0, 50, 50, 120, 120, 0, 0, 10, 3, 3])
COUNTS = np.diff(TIMES) * (RATES[1:] + RATES[:-1]) / 2


def source(coefficients, low=0.0):
    return jt.TransformedGaussian(jt.Arma.from_coefficients([0.8]), [jt.Polynomial(coefficients, low=low)], ["gap"])


BURSTY, EVEN = source([0.1, 1.0, 0.3]), source([0.1, 0.0, 0.0])  # 46% of the bursty gaps are 0


@functools.partial(jax.jit, static_argnums=(1, 2), compiler_options=cpu_options("quick"))
def gaps_of(model, streams=64, length=16_384):
    return jt.generate(model, KEY, streams=streams, length=length)[..., 0]


def arrivals(model, *shape):
    gaps = np.asarray(gaps_of(model, *shape), float)
    assert gaps.min() >= 0
    return gaps.cumsum(axis=1)


def counts(times, edges):
    return np.diff([np.searchsorted(row, edges) for row in times])


def test_exact_counts_hold_in_every_stream_and_when_the_schedule_starts_again():
    times = arrivals(jt.schedule(BURSTY, TIMES, RATES, exact=True))
    assert times.min() > 5
    for lap in range(2):
        found = counts(times, TIMES + lap * TIMES[-1])
        assert abs(found - COUNTS).max() < 1
        assert not found[:, COUNTS == 0].any()


def test_free_counts_scatter_round_the_schedule():
    found = counts(arrivals(jt.schedule(BURSTY, TIMES, RATES)), TIMES)
    assert_allclose(found.mean(axis=0), COUNTS, rtol=0.03)
    assert 0.5 < found[:, 1].std() / np.sqrt(COUNTS[1]) < 1.3


def test_even_events_follow_the_straight_lines():
    times, moments = arrivals(jt.schedule(EVEN, TIMES, RATES, exact=True)), np.linspace(5, 30, 26)
    assert abs(counts(times, moments).cumsum(axis=1) - (moments[1:] - 5) ** 2).max() < 1.1  # the integral of 2t


def test_bursts_within_a_row_stay():
    plain = draw(BURSTY, KEY, streams=64, length=4096)[..., 0]
    plain = plain.cumsum(axis=1) / plain.mean() / 120
    paced = arrivals(jt.schedule(BURSTY, TIMES, RATES, exact=True))
    before, after = counts(plain, np.arange(2, 26, 0.25)), counts(paced, np.arange(60, 90, 0.25))
    assert before.var() > 5 * before.mean()
    assert after.var() == pytest.approx(before.var(), rel=0.15)


def test_a_day_of_float32_gaps_keeps_every_row():
    times = np.arange(0, 86_400.1, 43.2)  # 2,000 rows whose times float32 cannot hold
    rates = 24 + 20 * np.sin(2 * np.pi * times / 86_400)
    found = counts(arrivals(jt.schedule(BURSTY, times, rates, exact=True), 1, 2**21), times)
    assert abs(found - np.diff(times) * (rates[1:] + rates[:-1]) / 2).max() < 1.001


def test_the_rates_can_be_batched_and_differentiated():
    def arrival(rates):
        return jt.generate(jt.schedule(EVEN, jnp.array([0.0, 10.0]), rates), KEY, length=32)[0, :, 0].sum()

    rates = jnp.array([[20.0, 20.0], [0.0, 40.0]])
    options = cpu_options("quick") | {"xla_backend_optimization_level": 0}
    times, slopes = jax.jit(jax.vmap(jax.value_and_grad(arrival)), compiler_options=options)(rates)
    # The 32nd event comes at the t with a·t + (b - a)·t²/20 = 31.5, give or take the rounding and the scatter.
    assert_allclose(times, [31.5 / 20, (31.5 / 2) ** 0.5], rtol=0.06)
    t, (a, b) = np.asarray(times)[:, None], np.asarray(rates).T[..., None]
    assert_allclose(slopes, -np.hstack([t - t**2 / 20, t**2 / 20]) / (a + (b - a) * t / 10), rtol=0.1, atol=1e-3)


def test_its_moments():
    model = jt.schedule(EVEN, [0, 10, 10, 20], [10, 10, 30, 30])
    gaps = np.repeat([1 / 10, 1 / 30], [100, 300])
    assert_allclose([model.mean()[0], model.variance()[0]], [gaps.mean(), gaps.var()], rtol=1e-4)


@pytest.mark.parametrize(
    ("times", "rates", "complaint"),
    [
        ([0, 2, 1], [1, 1, 1], "entry 2 .* sort"),
        ([0, 1], [5, -1], "entry 1 has the rate -1"),
        ([], [], "0 rows"),
        ([0, 1], [1], "2 times and 1 rates"),
        ([0, 9], [0, 0], "holds 0 events"),
        ([0, np.nan], [1, 1], "finite"),
        ([0, 1e9], [9, 9], "add rows"),
    ],
)
def test_a_bad_schedule_is_named(times, rates, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        jt.schedule(EVEN, times, rates)


MONTH = 30 * 86_400
LONG = {
    "a short spike after a thin month": ([0, MONTH + 0.7, MONTH + 0.7, MONTH + 0.9], [0.002, 0.002, 5000, 5000]),
    "a spike after a pause": ([MONTH + 0.1, MONTH + 0.15, MONTH + 0.15, MONTH + 9], [9000, 9000, 0, 0]),
    "a dense start and a long last pause": ([0, 0.5, 0.5, MONTH], [4000, 4000, 0, 0]),
}


@pytest.mark.parametrize("name", LONG)
def test_an_export_keeps_rows_that_float32_gaps_cannot(name, tmp_path, monkeypatch):
    times, rates = map(np.array, LONG[name])
    if "pause" not in name:
        monkeypatch.setattr("jtraffic.writing.pieces.PIECE_SAMPLES", 2048)  # so that a stream comes in many blocks
    model = jt.schedule(BURSTY, times, rates, exact=True)
    table = pl.read_parquet(jt.export(model, KEY, tmp_path / "a.parquet", streams=4)[0])
    assert table.columns == ["stream", "time", "gap"]
    expected = np.diff(times) * (rates[1:] + rates[:-1]) / 2
    for stream in table.partition_by("stream"):
        assert abs(counts([stream["time"].to_numpy()], times) - expected).max() < 1
        assert abs(len(stream) - expected.sum()) < 1


def test_a_late_spike_fills_its_whole_row(tmp_path):
    model = jt.schedule(EVEN, [MONTH, MONTH + 1], [1000, 1000], exact=True)
    times = pl.read_csv(jt.export(model, KEY, tmp_path / "a.csv", streams=1)[0])["time"].to_numpy()
    assert_allclose(counts([times], MONTH + np.linspace(0, 1, 11))[0], 100, atol=1)
