import jax
import numpy as np
import pytest
import scipy.stats

import jtraffic as jt
from jtraffic.marginals.base import expansions
from jtraffic.marginals.hermite import Link

RNG = np.random.default_rng(0)
SAMPLES = {
    "heavy tail": RNG.pareto(1.2, 20_000),
    "packet sizes": np.where(
        RNG.random(50_000) < 0.8, RNG.choice([64, 576, 1500], 50_000), RNG.integers(64, 1500, 50_000)
    ),
    "mostly zero": RNG.exponential(3, 10_000) * (RNG.random(10_000) < 0.1),
    "two modes": RNG.normal(0, 0.01, 5000) + 100 * (RNG.random(5000) < 0.3),
    "few events": RNG.gamma(2, 1, 200),
}
SCORES = np.float32(scipy.stats.norm.ppf((np.arange(10**6) + 0.5) / 1e6))


@jax.jit
def at(table, scores):
    return table.sample(table.prepare(), scores, None)


def draw(table):
    """The table at evenly spaced probabilities."""
    return np.asarray(at(table, SCORES))


@pytest.mark.parametrize("name", SAMPLES)
def test_a_table_has_the_law_of_its_sample(name):
    sample = np.float32(SAMPLES[name])
    table = jt.Table.from_sample(SAMPLES[name])
    values = draw(table)
    assert scipy.stats.ks_2samp(values, sample).statistic < 0.002 + 1 / len(sample)
    assert values.mean(dtype=float) == pytest.approx(sample.mean(dtype=float), rel=0.005)
    assert float(expansions([table]).mean[0]) == pytest.approx(values.mean(dtype=float), rel=0.002)
    assert sample.min() <= values.min() and values.max() <= sample.max()


def test_atoms_are_exact_and_whole_numbers_whole():
    values = draw(jt.Table.from_sample(SAMPLES["packet sizes"]))
    np.testing.assert_array_equal(values, np.round(values))
    assert np.mean(values == 576) == pytest.approx(np.mean(SAMPLES["packet sizes"] == 576), abs=0.001)
    assert set(draw(jt.Table.from_sample([0.1, 0.25, 7.5] * 50))) == set(np.float32([0.1, 0.25, 7.5]))


def test_any_values_leave_a_rising_table_that_is_not_negative():
    table = jt.Table.from_sample(SAMPLES["few events"])
    shaken = jax.tree.map(lambda leaf: leaf + (leaf is table.values) * RNG.normal(0, 2, leaf.shape), table)
    values = draw(shaken)
    assert values.min() >= 0 and np.diff(values).min() > -1e-6


@pytest.mark.parametrize("share", [0.5, 0.1])
def test_a_step_agrees_with_the_bivariate_normal(share):
    expanded = expansions([jt.Table.from_sample(np.arange(1000) < 1000 * share)])
    mean = float(expanded.mean[0])
    edge, correlations = scipy.stats.norm.ppf(mean), np.array([-0.999, -0.9, -0.3, 0.5, 0.9, 0.99, 0.999])
    both = [scipy.stats.multivariate_normal([0, 0], [[1, r], [r, 1]]).cdf([edge, edge]) for r in correlations]
    ours = Link.among(expanded).covariance(np.float32(correlations)[:, None, None])[:, 0, 0]
    np.testing.assert_allclose(ours, np.array(both) - mean**2, atol=1e-3 * mean * (1 - mean))


def test_the_gradient_sees_jumps():
    """P(Y + shift > 0) has the slope φ(0), although each sample's own slope is zero."""
    table = jt.Table.from_sample([0, 1] * 50)
    gaussian = np.float32(scipy.stats.norm.ppf((np.arange(10**5) + 0.5) / 1e5))
    slope = jax.jit(jax.grad(lambda shift: at(table, gaussian + shift).mean()))(0.0)
    assert float(slope) == pytest.approx(scipy.stats.norm.pdf(0), rel=0.01)
