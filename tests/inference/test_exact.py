"""Forecasts and densities of the families that have exact ones, against statsmodels and SciPy."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jtraffic as jt
from jtraffic.filtering.kalman import Gaussian
from tests.simulated import draw
from tests.zoo import ZOO

KEY, STREAMS = jax.random.key(0), 4096
AR, MA = [1.2, -0.3], [0.4]


def recorded(model, length, seed=1):
    return jt.Trace(model.channels, draw(model, jax.random.key(seed), length=length)[0], model.labels)


def kalman(series):
    """The filter of statsmodels, for the process of variance 1."""
    impulses = SARIMAX(series, order=(2, 0, 1)).impulse_responses([*AR, *MA, 1], 500)
    return SARIMAX(series, order=(2, 0, 1)).filter([*AR, *MA, 1 / np.sum(impulses**2)])


def test_an_arma_forecast_has_the_mean_and_variance_of_the_kalman_filter():
    model = jt.tarma(ar=AR, ma=MA)
    history = recorded(model, 64)
    wanted = kalman(history["value"]).get_forecast(32)
    ahead = np.asarray(jt.forecast(model, history, KEY, streams=STREAMS, length=32))[..., 0]
    assert np.all(abs(ahead.mean(axis=0) - wanted.predicted_mean) < 4 * wanted.se_mean / STREAMS**0.5)
    assert_allclose(ahead.std(axis=0), wanted.se_mean, rtol=4 / (2 * STREAMS) ** 0.5)


@pytest.mark.parametrize(
    ("marginal", "law", "tolerance"),
    [
        (jt.Polynomial([3.0, -2.0]), scipy.stats.norm(3, 2), 2e-3),
        (jt.Johnson("SU", 0.5, 1.5, 1.0, 2.0), scipy.stats.johnsonsu(0.5, 1.5, 1, 2), 2e-3),
        (jt.Table([0, 8191], [-8 + 1 / 1024, 8 - 1 / 1024]), scipy.stats.norm(), 2e-3),
    ],
)
def test_a_density_is_that_of_the_scores_times_their_slope(marginal, law, tolerance):
    scores = recorded(jt.tarma(ar=AR, ma=MA), 64)["value"]
    values = law.ppf(scipy.stats.norm.cdf(scores))
    model = jt.TransformedGaussian(jt.Arma.from_coefficients(AR, MA), [marginal], ["value"])
    wanted = kalman(scores).llf_obs - scipy.stats.norm.logpdf(scores) + law.logpdf(values)
    assert_allclose(jt.log_prob(model, jt.Trace(("value",), values[:, None])), wanted, atol=tolerance)


def test_repeated_values_have_their_probabilities_and_an_impossible_one_is_finite():
    model = jt.arta([1] * 300 + [2] * 600 + [4] * 100)
    found = jt.log_prob(model, jt.Trace(("value",), np.array([[1.0], [2], [4], [2], [9]])))
    assert_allclose(np.exp(found[:4]), [0.3, 0.6, 0.1, 0.6], atol=0.002)
    assert -40 < found[4] < -29


@pytest.mark.parametrize("name", ["mixed", "bank"])
def test_several_channels_have_the_joint_gaussian_density_and_forecast(name):
    model = jt.TransformedGaussian(ZOO[name]().latent, [jt.Polynomial([0.0, 1.0])] * 2, ("a", "b"))
    history, steps = recorded(model, 16), np.arange(18)
    by_lag = np.asarray(model.latent.correlation(np.arange(-17, 18)), np.float64)
    joint = by_lag[17 + steps[:, None] - steps].transpose(0, 2, 1, 3).reshape(36, 36)
    known = history.values.ravel()
    wanted = scipy.stats.multivariate_normal(cov=joint[:32, :32]).logpdf(known)
    assert_allclose(jt.log_prob(model, history).sum(), wanted, atol=0.02)
    ahead = np.asarray(jt.forecast(model, history, KEY, streams=STREAMS, length=2)).reshape(STREAMS, 4)
    assert_allclose(ahead.mean(axis=0), joint[32:, :32] @ np.linalg.solve(joint[:32, :32], known), atol=4 / 64)


def test_the_gradient_is_that_of_the_textbook_likelihood():
    trace = recorded(jt.tarma(ar=AR, ma=MA), 64)
    x = trace["value"]

    def textbook(pole, scale):
        steps = scipy.stats.norm.logpdf(x[1:], pole * x[:-1], scale * np.sqrt(1 - pole**2)).sum()
        return steps + scipy.stats.norm.logpdf(x[0], 0, scale)

    found = jax.jit(jax.grad(lambda at: jt.log_prob(jt.tarma(ar=[at[0]], polynomial=[0, at[1]]), trace).sum()))
    at = np.array([0.5, 1.3])
    wanted = [(textbook(*at + step) - textbook(*at - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert_allclose(found(at), wanted, rtol=2e-3)


def test_markov_arrivals_follow_the_forward_recursion_through_a_very_long_gap():
    d0, d1 = np.array([[-3, 1], [0.5, -9]]), np.array([[1.5, 0.5], [0.5, 8]])
    model, gaps = jt.markov_arrivals(d0, d1), np.array([0.3, 0.0, 60.0, 1.0, 0.01, 0.02, 0.01])
    chances, wanted = scipy.linalg.null_space((d0 + d1).T)[:, 0] @ d1, []
    for gap in gaps:
        chances = chances / chances.sum() @ scipy.linalg.expm(d0 * gap) @ d1
        wanted.append(np.log(chances.sum()))
    trace = jt.Trace(("gap",), gaps[:, None])
    assert_allclose(jt.log_prob(model, trace), wanted, rtol=1e-4, atol=1e-4)
    ahead = np.asarray(jt.forecast(model, trace, KEY, streams=STREAMS, length=1))
    assert abs(ahead.mean() - chances / chances.sum() @ np.linalg.inv(-d0).sum(axis=1)) < 4 * ahead.std() / 64


def test_a_scaled_model_has_the_density_of_the_scaled_trace_and_recordings_start_afresh():
    poisson, gaps = jt.mmpp(rates=[2.0], switching=[[0.0]]), np.array([[0.1], [0.7], [0.2], [0.4]])
    found = jt.log_prob(jt.scale(poisson, rate=3), jt.Trace(("gap",), gaps))
    assert_allclose(found, scipy.stats.expon(scale=1 / 6).logpdf(gaps[:, 0]), atol=1e-5)
    found = jt.log_prob(jt.tarma(ar=[0.9]), jt.Trace(("value",), gaps, breaks=(2,)))
    assert_allclose(found[2], scipy.stats.norm.logpdf(0.2), atol=1e-4)


def test_a_pattern_goes_on_in_step():
    model = ZOO["periodic"]()
    whole = recorded(model, 40)
    ahead = jt.forecast(model, whole[:31], KEY, streams=4, length=9)
    assert np.array_equal(ahead[..., 0], np.tile(whole["type"][31:], (4, 1)))


def test_what_has_no_density_or_no_filter_is_refused():
    trace = jt.Trace(("value", "gap", "size"), np.ones((4, 3)))
    for model, cause in [
        (jt.tarma(polynomial=[0, 0, 1]), "not monotone"),
        (ZOO["capp"](), "randomness of its own"),
        (jt.fgn(0.8), "endless=True"),
        (ZOO["textured"](), "replica"),
        (jt.schedule(ZOO["mmpp"](), [0, 1], [5, 5]), "schedule"),
        (ZOO["mginf"](), "MGInfinity"),
        (jt.tarma(channel="bytes"), "lacks the model's channel bytes"),
    ]:
        with pytest.raises(jt.InputError, match=cause):
            jt.log_prob(model, trace)


def test_rounding_in_a_covariance_hardly_moves_the_states_that_a_key_draws():
    """These two have nearly the same entries, and eigenvectors that are turned by 45 degrees."""
    for covariance in ([[4, 0], [0, 4.0001]], [[4, 0.0001], [0.0001, 4]]):
        root = Gaussian(np.zeros(2), np.array(covariance)).rooted().root
        np.testing.assert_allclose(root, 2 * np.eye(2), atol=1e-3)
