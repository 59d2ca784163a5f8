"""A model of counts gives that many events, and a sparse row is filled evenly."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jtraffic as jt
from jtraffic.models.timing.counts import as_events
from tests.simulated import draw

KEY = jax.random.key(0)


def series(step, **means):
    """Independent columns with constant values."""
    bank = jt.PoleBank.from_time_scales([3.0], np.eye(3)[..., None])
    return jt.TransformedGaussian(bank, [jt.Polynomial([x]) for x in (step, *means.values())], ("gap", *means))


@pytest.fixture(scope="module")
def bursty(model_of):
    rng = np.random.default_rng(0)
    return model_of(gap=rng.lognormal(0, 1.5, 4000), size=rng.choice([100.0, 1500.0], 4000))


def assert_uniform(shares):
    """Each column has an independent value for each stream: its share of events in one tenth of the span."""
    assert np.all(abs(shares.mean(axis=0) - 0.1) < 4 * shares.std(axis=0) / len(shares) ** 0.5)


def test_each_step_holds_each_sources_count_at_random_times():
    model = jt.to_requests(series(60, web_requests=70, api_rps=0.5))
    assert model.labels == {"source": ("web_requests", "api_rps")}
    assert_allclose(model.mean(), [0.6, 0.3], rtol=1e-5)
    gaps, sources = draw(model, KEY, length=10_000)[0].T
    steps, within = np.divmod(gaps.cumsum() / 60, 1)
    assert_array_equal(steps, np.repeat(np.arange(100), 100))
    assert_array_equal(sources.reshape(100, 100).sum(axis=1), 30)
    assert scipy.stats.kstest(within, "uniform").pvalue > 0.001
    # The first half of a step has a binomial count, and the first 50 events a hypergeometric one of each source.
    for counts, variance in (((within < 0.5), 25), (sources * (np.arange(10_000) % 100 < 50), 50 * 0.21 * 50 / 99)):
        assert counts.reshape(100, 100).sum(axis=1).var() == pytest.approx(variance, rel=4 * (2 / 100) ** 0.5)


def test_a_count_under_one_is_rounded_at_random_and_another_model_lends_bursts_and_sizes(bursty):
    def times(count):
        events = draw(
            jt.to_requests(series(60, a=count, b=0), like=bursty, holds="count", column="a"), KEY, length=8000
        )
        assert set(events[0, :, 1]) == {100, 1500}
        return events[0, :, 0].cumsum() / 60

    assert times(0.05)[-1] == pytest.approx(8000 / 0.05, rel=4 / 8000**0.5)
    assert_uniform(np.eye(10)[(times(4) % 1 * 10).astype(int)].reshape(-1, 4, 10).mean(axis=1))
    busy = times(1000)
    assert_array_equal(np.bincount(busy.astype(int)), 1000)
    assert scipy.stats.variation(np.diff(busy)) > 2  # Poisson gaps have 1, and the lender's 2.9


@pytest.mark.parametrize(
    ("step", "columns", "told", "gap"),
    [
        (300, {"requests": 50, "bytes": 1e6}, {}, 6),
        (300, {"value": 50, "other": 1}, {"holds": "req/min", "column": "value"}, 1.2),
        (300, {"size": 50, "bytes": 1}, {}, 300),
        (0.04, {"value": 50, "psnr": 1}, {}, 0.04),
        (300, {"value": 50, "other": 1}, {"holds": "event"}, 300),
        (300, {"value": 50, "requests": 1}, {}, "'value' may not be a count"),
        (300, {"requests": 2.5, "bytes": 1}, {}, "'requests' may not be a count"),
        (300, {"requests": 0, "bytes": 1}, {}, "all 0"),
        (300, {"requests": 1, "bytes": 1}, {"column": "hits"}, "choose from requests, bytes"),
    ],
)
def test_a_column_is_a_count_only_if_its_name_or_its_user_says_so(step, columns, told, gap):
    if isinstance(gap, str):
        with pytest.raises(jt.InputError, match=gap):
            as_events(series(step, **columns), **told)
    else:
        assert as_events(as_events(series(step, **columns), **told)).mean()[0] == pytest.approx(gap, rel=1e-4)


def test_many_streams_fill_a_sparse_row_evenly_and_keep_its_count(bursty):
    rows = np.array([3, 1, 12, 2])
    model = jt.schedule(bursty, np.repeat(np.arange(5) * 60, 2)[1:-1], np.repeat(rows / 60, 2), exact=True)
    minutes, within = np.divmod(draw(model, KEY, streams=8, length=1800)[..., 0].cumsum(axis=1) / 60, 1)
    assert_array_equal(minutes, np.broadcast_to(np.repeat(np.arange(400), np.tile(rows, 100)), minutes.shape))
    assert_uniform(np.eye(10)[(within * 10).astype(int)].reshape(-1, rows.sum(), 10).mean(axis=1))
    even = dataclasses.replace(model, model=series(1, a=0, b=0))
    assert_allclose(draw(even, KEY, length=16)[0, 5:, 0], 5, rtol=0.01)
