"""The model against its own streams, which are a separate computation from its closed forms and its filter."""

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jtraffic as jt
from jtraffic.filtering.scores import Scores
from jtraffic.models.calendar.bank import SharedBank
from tests.zoo import calendar_series

MODEL, KEY, WEEK, STREAMS = calendar_series(), jax.random.key(0), 336, 512


@pytest.fixture(scope="module")
def streams():
    return np.asarray(jt.generate(MODEL, KEY, streams=STREAMS, length=WEEK + 48), float)


def test_its_closed_forms_are_those_of_its_first_week(streams):
    """A stream's week holds some ten independent values, so 512 give means to 0.5% and correlations to 0.015."""
    week = streams[:, :WEEK, 1:].reshape(-1, 2)
    np.testing.assert_allclose(MODEL.mean()[1:], week.mean(axis=0), rtol=0.015)
    np.testing.assert_allclose(MODEL.variance()[1:], week.var(axis=0), rtol=0.05)
    for lag, found in zip((0, 3, 48), MODEL.correlation([0, 3, 48]), strict=True):
        measured = np.corrcoef(streams[:, lag : lag + WEEK, 1:].reshape(-1, 2).T, week.T)[:2, 2:]
        np.testing.assert_allclose(found[1:, 1:], measured, atol=0.03)


def test_the_filter_gives_the_gaussian_likelihood_across_holes():
    bank, rng = SharedBank(np.log([20, 2.0]), np.log([[0.6], [0.7]]), np.zeros((2, 1, 0))), np.random.default_rng(0)
    steps, scores, seen = rng.choice([1.0, 1, 7], 30), rng.normal(size=(30, 1)), rng.random((30, 1)) < 0.8
    apart = abs(np.subtract.outer(*[steps.cumsum()[seen[:, 0]]] * 2))
    expected = multivariate_normal(cov=0.6 * np.exp(-apart / 20) + 0.7 * np.exp(-apart / 2)).logpdf(scores[seen])
    found = jax.jit(SharedBank.filter)(bank, bank.prior(), Scores(scores, scores, 0 * scores, 0 * scores), seen, steps)
    assert float(found[1].sum()) == pytest.approx(expected, rel=1e-3)


def test_a_forecast_has_the_law_that_the_density_gives_the_next_step(streams):
    """The density is summed over a grid of next steps. 4,096 streams give a mean to 0.016 deviations."""
    belief, web, jobs = jt.observe(MODEL, streams[0, :70]), np.arange(0.5, 500, 2), np.arange(40.0)
    rows = np.stack(np.meshgrid([1800.0], web, jobs, indexing="ij"), axis=-1).reshape(-1, 1, 3)
    mass = 2 * np.exp(jax.jit(jax.vmap(lambda row: jt.log_prob(MODEL, row, belief=belief)))(rows))
    ahead = np.asarray(jt.forecast(MODEL, belief, KEY, streams=4096, length=1))[:, 0, 1:]
    mean = np.sum(mass * rows[:, 0, 1:], axis=0) / mass.sum()
    covariance = np.cov(rows[:, 0, 1:].T, aweights=mass[:, 0])
    assert mass.sum() == pytest.approx(1, abs=0.03)
    np.testing.assert_array_less(abs(ahead.mean(axis=0) - mean), 0.08 * ahead.std(axis=0))
    np.testing.assert_allclose(np.cov(ahead.T), covariance, rtol=0.2)  # the density's ties are approximate


def test_the_likelihoods_gradient_agrees_with_differences(streams):
    """The density has kinks at the knots, which a step crosses for a few of the 64 rows."""

    def likelihood(model):
        return jt.log_prob(model, streams[0, :64]).mean()

    with jax.enable_x64():
        model = jax.tree.map(lambda leaf: np.asarray(leaf, float), MODEL)
        model.calendar.profile[[6, 138, 2, 134], [0, 0, 1, 1]] += 0.1, -0.1, 0.1, -0.1  # tied extremes are kinks
        leaves, structure = jax.tree.flatten(model)
        with_slopes = jax.jit(jax.value_and_grad(likelihood))
        slopes = jax.tree.leaves(with_slopes(model)[1])
        for at in np.flatnonzero(jax.tree.leaves(jt.trainable(MODEL))):
            step = 0.003 * slopes[at] / np.linalg.norm(slopes[at].ravel())
            ends = [structure.unflatten([*leaves[:at], leaves[at] + x, *leaves[at + 1 :]]) for x in (step, -step)]
            difference = (with_slopes(ends[0])[0] - with_slopes(ends[1])[0]) / 2
            assert float(np.sum(slopes[at] * step)) == pytest.approx(float(difference), rel=0.15, abs=1e-5)
