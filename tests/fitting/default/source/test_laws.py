import numpy as np
import pytest
import scipy.stats

import jtraffic as jt
from jtraffic.fitting.default.source.laws import pooled, source_tables
from jtraffic.fitting.default.tables import quantiles
from jtraffic.latent.banked.curves import KNOTS
from jtraffic.marginals.hermite import MASSES

EVENTS = 4000


def law_of(sample):
    return quantiles(source_tables(jt.Trace(("size",), sample[:, None]))[0])


@pytest.mark.parametrize("law", [scipy.stats.expon(), scipy.stats.lognorm(1), scipy.stats.pareto(1.8)])
def test_an_open_tail_passes_the_largest_value_about_as_often_as_its_source(law):
    """Another recording of any continuous source holds the larger maximum half of the time.

    A heavy tail that keeps its sample's mean does so less often, since most samples have less than the true mean.
    """
    chances = []
    for seed in range(30):
        sample = law.rvs(EVENTS, random_state=seed)
        values = law_of(sample)
        chances.append(1 - (1 - MASSES[values > sample.max()].sum()) ** EVENTS)
        assert MASSES @ values == pytest.approx(sample.mean(), rel=0.03)
    assert 0.3 < np.mean(chances) < 0.7


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: np.minimum(rng.lognormal(6, 1, EVENTS), 1500).round(),
        lambda rng: rng.uniform(0, 1, EVENTS),
        lambda rng: rng.integers(60, 1501, EVENTS).astype(float),
        lambda rng: np.append(rng.choice([60.0, 576, 1514], EVENTS), 1518),
    ],
    ids=["a cap", "uniform", "whole uniform", "one just over an atom"],
)
def test_a_limit_is_never_passed(draw):
    for seed in range(10):
        sample = draw(np.random.default_rng(seed))
        assert law_of(sample).max() <= sample.max() * (1 + 1e-6)


def test_a_pooled_law_keeps_its_atoms_its_limits_and_the_mean():
    rng = np.random.default_rng(0)
    sample = np.where(rng.random(EVENTS) < 0.3, 64, np.minimum(rng.lognormal(6.3, 0.6, EVENTS), 1500).round())
    (table,) = source_tables(jt.Trace(("size",), sample[:, None]))
    values = quantiles(pooled(table, KNOTS / 1.15 - KNOTS, sample.mean()))
    assert MASSES @ values == pytest.approx(sample.mean(), rel=0.002)
    assert MASSES @ (values - sample.mean()) ** 2 > 1.08 * sample.var()
    assert (values.min(), values.max()) == (sample.min(), 1500) and np.all(values % 1 == 0)
    assert MASSES[values == 64].sum() > 0.3
