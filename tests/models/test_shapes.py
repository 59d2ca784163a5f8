"""The models for one-sided bursts, batches, repeating kinds of event and paired labels."""

import jax
import numpy as np
import pytest
import scipy.stats

import jtraffic as jt
from jtraffic.legacy.batched import Batched, Fill
from jtraffic.legacy.modulated import KNOTS, Modulated
from tests.zoo import ZOO

KEY = jax.random.key(0)
WHITE = jt.Arma.from_coefficients()


def simulate(model):
    return np.asarray(jt.generate(model, KEY, streams=512, length=2048), float)


@pytest.mark.parametrize(("name", "slack"), {"modulated": 0.02, "batched": 0.02, "periodic": 0, "paired": 0.01}.items())
def test_closed_forms_agree_with_simulation(name, slack):
    """`slack` is the stated accuracy of a closed form that is approximate."""
    model, lags = ZOO[name](), [-3, 0, 1, 2, 5, 40, 100]
    x = simulate(model)
    mean, variance = np.asarray(model.mean()), np.asarray(model.variance())
    assert np.all(abs(x.mean((0, 1)) - mean) < 4 * x.mean(1).std(0) / np.sqrt(len(x)) + 1e-4)
    np.testing.assert_allclose(x.var((0, 1)), variance, rtol=0.02)
    z = (x - mean) / np.sqrt(variance)
    for lag, expected in zip(lags, model.correlation(lags), strict=True):
        each = np.einsum("sti,stj->sij", np.roll(z, -lag, 1)[:, 100:-100], z[:, 100:-100]) / (2048 - 200)
        assert np.all(abs(each.mean(0) - expected) < 4 * each.std(0) / np.sqrt(len(x)) + slack + 1e-4), lag


def test_a_modulated_process_is_gaussian_from_its_first_sample_but_not_symmetric():
    factor = jt.Arma.from_coefficients([0.99])
    latent = Modulated(factor, WHITE, [2 * np.maximum(KNOTS, 0)], [-KNOTS], 0.9, np.tanh(KNOTS) / 2, 7)
    y = np.asarray(
        jt.generate(jt.TransformedGaussian(latent, [jt.Polynomial([0, 1])], ["y"]), KEY, streams=50_000, length=8)
    )
    assert scipy.stats.kstest(y[:, 0, 0], "norm").pvalue > 0.001
    high, low = (np.mean((side[:, 0] > 1) & (side[:, 7] > 1)) for side in (y, -y))
    assert high > 1.5 * low


def test_the_wave_has_one_peak_in_every_period():
    latent = Modulated(WHITE, WHITE, [30 * KNOTS], np.zeros((1, 9)), 0, KNOTS, 2048)
    high = simulate(jt.TransformedGaussian(latent, [jt.Polynomial([0, 1])], ["y"]))[..., 0] > scipy.stats.norm.isf(0.1)
    np.testing.assert_allclose(high.mean(axis=1), 0.1, atol=0.01)


def test_even_shares_give_batches_of_one_size():
    inner = jt.TransformedGaussian(WHITE, [Fill(0.0, 1 / 8)], ["gap"])
    gaps = simulate(Batched(inner, jt.Polynomial([0]), jt.Polynomial([3])))[..., 0]
    assert set(gaps.ravel()) == {0, 3}
    assert {size for row in gaps for size in np.diff(np.flatnonzero(row))} == {8}
    assert np.mean(gaps[:, 0] == 3) == pytest.approx(1 / 8, abs=4 * np.sqrt(7 / 64 / len(gaps)))
