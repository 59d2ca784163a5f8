import jax
import numpy as np
import pytest

import jtraffic as jt
from tests.simulated import draw


def two_channels():
    rng = np.random.default_rng(0)
    bank = jt.PoleBank.from_time_scales([20, 2], rng.normal(size=(2, 2, 4)), cycles=[(5, 10)])
    marginals = jt.Table.from_sample(rng.exponential(size=2000), knots=32), jt.Polynomial([3, 1, 0.3])
    return jt.TransformedGaussian(bank, marginals, ("gap", "size"))


def test_closed_forms_agree_with_simulation():
    model, lags = two_channels(), [-3, 0, 1, 3, 40]
    x = draw(model, jax.random.key(0), streams=512, length=2048)
    mean, spread = np.asarray(model.mean()), np.sqrt(model.variance())
    assert np.all(abs(x.mean((0, 1)) - mean) < 4 * x.mean(1).std(0) / np.sqrt(len(x)))
    z = (x - mean) / spread
    for lag, expected in zip(lags, model.correlation(lags), strict=True):
        each = np.einsum("sti,stj->sij", np.roll(z, -lag, 1)[:, 40:-40], z[:, 40:-40]) / (2048 - 80)
        assert np.all(abs(each.mean(0) - expected) < 4 * each.std(0) / np.sqrt(len(x)))


def test_a_quadratic_has_its_textbook_moments():
    # Z = 1 + Y/2 + Y²/10 has mean 1.1, variance 1/4 + 2/100, and covariance ρ/4 + 2ρ²/100.
    model, rho = jt.tarma(ar=[-0.9], polynomial=[1, 0.5, 0.1]), (-0.9) ** np.arange(4)
    np.testing.assert_allclose([model.mean()[0], model.variance()[0]], [1.1, 0.27], rtol=1e-5)
    np.testing.assert_allclose(model.correlation(range(4))[:, 0, 0], (rho / 4 + rho**2 / 50) / 0.27, atol=1e-5)


def test_each_parameters_gradient_is_its_finite_difference_and_other_leaves_have_none():
    """In float64 a step of 1e-6 leaves a rounding of about 1e-16 / 1e-6, and a curvature that is less still."""

    @jax.jit
    @jax.value_and_grad
    def figures(model):
        return model.mean().sum() + (model.correlation([-2, 0, 1, 30]) ** 2).sum()

    with jax.enable_x64():
        model, rng = two_channels(), np.random.default_rng(0)
        leaves, structure = jax.tree.flatten(model)
        slopes, is_free = jax.tree.leaves(figures(model)[1]), jax.tree.leaves(jt.trainable(model))
        for index, (leaf, slope) in enumerate(zip(leaves, slopes, strict=True)):
            if not is_free[index]:
                assert not np.any(slope)
                continue
            step = 1e-6 * rng.normal(size=leaf.shape)
            moved = ([*leaves[:index], np.add(leaf, way * step), *leaves[index + 1 :]] for way in (1, -1))
            up, down = (float(figures(structure.unflatten(each))[0]) for each in moved)
            assert np.vdot(slope, step) == pytest.approx((up - down) / 2, rel=1e-4, abs=1e-14)


def test_a_constant_channel_is_uncorrelated_and_has_finite_gradients():
    bank = jt.PoleBank.from_time_scales([5], np.ones((2, 1, 1)))
    model = jt.TransformedGaussian(bank, (jt.Table.from_sample([0.04] * 9), jt.Polynomial([0, 1])), ("gap", "size"))
    np.testing.assert_allclose(model.correlation([0, 1]), [np.eye(2), [[0, 0], [0, np.exp(-0.2)]]], atol=1e-5)
    gradient = jax.jit(jax.grad(lambda model: model.correlation([0, 1]).sum()))(model)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
