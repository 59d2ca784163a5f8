import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

import jtraffic as jt
from jtraffic.models import counting
from tests.simulated import assert_mean, assert_moments, assert_stationary_start, recordings, simulate

LAGS = np.array([1, 2, 10, 1000, 10**5, 10**6])


@pytest.mark.parametrize("shape", [1.02, 1.2, 1.5, 1.9])
def test_pareto_forms_are_hurwitz_zetas(shape):
    model = jt.mginf(rate=3, shape=shape)
    assert model.mean()[0] == pytest.approx(3 * scipy.special.zeta(shape), rel=3e-4)
    expected = scipy.special.zeta(shape, LAGS + 1) / scipy.special.zeta(shape)
    np.testing.assert_allclose(model.correlation(LAGS)[:, 0, 0], expected, rtol=2e-3)


def test_the_covariance_decays_as_lag_to_the_one_minus_shape():
    """The paper's limit divides by h^(α-1), which would make the covariance grow."""
    model = jt.mginf(rate=3, hurst=0.75)
    covariance = model.variance() * model.correlation(LAGS)[3:, 0, 0]
    np.testing.assert_allclose(covariance / LAGS[3:] ** -0.5, 3 / 0.5, rtol=0.003)


def test_rate_times_slot_times_service_is_load_per_slot_not_per_second():
    per_second, slot = 90, 1 / 30
    loads = simulate(jt.mginf(rate=per_second * slot, shape=1.5), 128, 1024)
    assert_mean(loads.mean(axis=1), per_second * slot * scipy.special.zeta(1.5))


@pytest.mark.parametrize(("rate", "shape"), [(0.2, 1.5), (4000, 1.5), (10, 1.1)])
def test_simulation_follows_the_closed_forms_from_the_first_slot(rate, shape):
    model = jt.mginf(rate=rate, shape=shape, scale=8)
    values = simulate(model, 128, 1024)
    np.testing.assert_allclose(values / 8, np.round(values / 8), atol=0.01)
    assert_moments(model, values, slack=0)
    assert_stationary_start(model, values)


@pytest.mark.parametrize("rate", [0.2, 4000])
def test_changes_over_every_span_have_the_queues_variance(rate):
    """A change over h slots is the difference of two Poisson counts, each of mean λ·E[min(service, h)]."""
    values = simulate(jt.mginf(rate=rate, shape=1.2), 128, 8192).reshape(128, -1).astype(float)
    for lag in (1, 2, 5, 6, 7, 13, 50, 255, 700, 1500, 4000):
        expected = 2 * rate * np.sum(np.arange(1.0, lag + 1) ** -1.2)
        assert_mean(np.mean((values[:, lag:] - values[:, :-lag]) ** 2, axis=1), expected)


@jax.jit
def quick_poisson(uniform, means):
    return counting.PoissonLaw.of(means).draw(uniform)


def test_the_quick_counts_are_the_quantiles_of_their_laws():
    heads, upper_normal = jax.jit(counting.heads), jax.jit(counting.upper_normal)
    uniform = np.float32((np.arange(2**16) + 0.5) / 2**16)[:, None]
    extremes = np.float32([2**-32, 1e-8, 1e-5, 1 - 2**-24])
    for chances in (uniform, extremes):
        np.testing.assert_allclose(upper_normal(chances), scipy.stats.norm.isf(np.float64(chances)), atol=1e-4)
    sizes = np.float32([[0, 1, 7, 10, 19, 20, 21, 300]])
    drawn = quick_poisson(uniform, sizes), heads(uniform, sizes)
    for alike in (slice(2), slice(3), slice(3, None)):  # each skips other work
        np.testing.assert_array_equal(quick_poisson(uniform, sizes[:, alike]), drawn[0][:, alike])
        np.testing.assert_array_equal(heads(uniform, sizes[:, alike]), drawn[1][:, alike])
    for mean in (0.5, 1, 1.5, 2):  # the rarest counts, on both sides of the mean up to which fewer terms serve
        rarest = quick_poisson(extremes, np.float32([mean]))
        np.testing.assert_array_equal(rarest[:3], scipy.stats.poisson.isf(np.float64(extremes[:3]), mean))
    for column, size in enumerate(sizes[0]):
        poisson, coins = (np.bincount(np.int32(counts[:, column]), minlength=400).cumsum() / 2**16 for counts in drawn)
        np.testing.assert_allclose(poisson, scipy.stats.poisson.cdf(np.arange(400), size), atol=2e-4)
        if not 16 < size < 20:  # these take more bits than the evenly spaced chances have
            np.testing.assert_allclose(coins, scipy.stats.binom.cdf(np.arange(400), int(size), 0.5), atol=2e-4)


@pytest.mark.parametrize(
    "law", [scipy.stats.lognorm(1.5, scale=5), scipy.stats.poisson(300), scipy.stats.weibull_min(0.5, scale=2000)]
)
def test_a_given_law_keeps_its_long_services(law):
    survival = np.append(1, law.sf(np.arange(1, 2_000_000)))
    excess, model = np.cumsum(survival[::-1])[::-1], jt.mginf(rate=1, service=law)
    assert model.mean()[0] == pytest.approx(excess[0], rel=0.003)
    np.testing.assert_allclose(model.correlation(LAGS[:-1])[:, 0, 0], excess[LAGS[:-1]] / excess[0], 0.006, 5e-5)


def test_simulation_of_a_given_law_with_a_head_and_a_tail():
    model = jt.mginf(rate=5, service=scipy.stats.lognorm(0.7, scale=4))
    assert model.service.head.size and model.service.tail.size
    values = simulate(model, 512, 128)
    assert_moments(model, values, (1, 2, 5, 20))
    assert_stationary_start(model, values)


def test_a_fit_recovers_the_model():
    fitted = jt.fit(recordings(simulate(jt.mginf(rate=4, shape=1.5, scale=8), 128, 1024)), "mginf")
    assert fitted.service.shape == pytest.approx(1.5, abs=0.06)
    np.testing.assert_allclose(np.exp([fitted.log_rate, fitted.log_scale]), [4, 8], rtol=0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rate": 1}, "one of"),
        ({"rate": 1, "mean": 2, "hurst": 0.7}, "either"),
        ({"rate": 1, "shape": 1}, "shape"),
        ({"rate": 1e8, "shape": 1.5}, "raise the scale"),
        ({"rate": 1, "service": scipy.stats.pareto(0.9)}, "finite mean"),
        ({"rate": 1, "service": scipy.stats.uniform(1e5, 10)}, "wider slots"),
        ({"rate": 1, "service": [3, 4]}, "sum to 1"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(jt.InputError, match=words):
        jt.mginf(**options)
