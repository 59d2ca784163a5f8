import jax
import numpy as np
import pytest
import scipy.stats

from jtraffic.models.counting import binomial, poisson

LEVELS = ((np.arange(2**17) + 0.5) / 2**17).astype(np.float32)
POISSON, BINOMIAL = jax.jit(poisson), jax.jit(binomial)


def distance(counts, law):
    values, seen = np.unique(counts, return_counts=True)
    return abs(np.cumsum(seen) / len(counts) - law.cdf(values)).max()


@pytest.mark.parametrize("mean", [0.0, 0.01, 1.0, 9.99, 10.0, 37.5, 1e4, 5e6])
def test_poisson_is_scipys(mean):
    assert distance(POISSON(LEVELS, mean), scipy.stats.poisson(mean)) < 1e-4


@pytest.mark.parametrize("trials", [0.0, 1.0, 19.0, 20.0, 40.0, 1000.0, 1e6])
@pytest.mark.parametrize("chance", [1e-5, 0.01, 0.3, 0.5, 0.97, 1.0])
def test_binomial_is_scipys(trials, chance):
    assert distance(BINOMIAL(LEVELS, trials, chance), scipy.stats.binom(trials, chance)) < 1e-4


def test_a_tiny_chance_is_resolved():
    assert np.mean(BINOMIAL(LEVELS * 1e-6, 100.0, 1e-9)) == pytest.approx(0.1, abs=1e-4)
