"""Correlations at lags that are too long for a model to measure, beside derivations and plain long streams."""

import dataclasses

import jax
import numpy as np
import pytest

import jtraffic as jt
from jtraffic.models.paired import Paired, Redraw
from jtraffic.models.wrappers.cyclic import PIECES, Cyclic
from jtraffic.models.wrappers.ruled import Ruled
from tests.zoo import ZOO


def measured(model, lags, streams):
    """By the definition, on streams that are longer than the lags."""
    values = np.asarray(jt.generate(model, jax.random.key(1), streams=streams, length=2**16), np.float64)
    values = (values - values.mean(axis=(0, 1))) / values.std(axis=(0, 1))
    return np.array(
        [np.einsum("sti,stj->ij", values[:, lag:], values[:, :-lag]) / values[:, lag:, 0].size for lag in lags]
    )


def slow_pair(marginals, channels):
    """Two independent Gaussians, of which the second has a correlation of about exp(-lag / 60,000)."""
    weights = np.zeros((2, 2, 2))
    weights[0, 0, 1] = weights[1, 1, 0] = 1
    return jt.TransformedGaussian(jt.PoleBank.from_time_scales([60_000, 0.01], weights), marginals, channels)


def test_a_cycle_of_50_000_events_shows_at_every_distance():
    """Gaps of 1 ± 0.2 times a slowness of 1 + sin / 2: the sine has 1/8 of a variance of 1.04 · 9/8 - 1."""
    inner = jt.tarma(polynomial=[1.0, 0.2], channel="gap")
    model = Cyclic(inner, 50_000.0, 1 + np.sin(np.arange(PIECES) * 2 * np.pi / PIECES) / 2, 0.0)
    lags = np.array([25_000, 32_768, 50_000, 62_500, 75_000, 100_000, -100_000])
    expected = 0.125 / 0.17 * np.cos(2 * np.pi * lags / 50_000)
    np.testing.assert_allclose(model.correlation(lags)[:, 0, 0], expected, atol=0.02)
    # After n gaps the phase has a deviation of 0.2 √n / 50,000 cycles, 0.18 here, which damps the cycle by 0.53.
    assert model.correlation([2 * 10**9] * len(lags))[0, 0, 0] < 0.6


@pytest.mark.optimised
def test_the_envelope_and_the_season_carry_a_textures_correlation():
    plain = ZOO["textured"]()
    model = dataclasses.replace(plain, latent=dataclasses.replace(plain.latent, stretch=400.0))
    lags = [33_000, 33_001, 40_000]  # the season has three events
    found, expected = np.asarray(model.correlation([*lags, -lags[0]])), measured(model, lags, 24)
    assert abs(expected).max(axis=(1, 2)).min() > 0.1
    np.testing.assert_allclose(found[:3], expected, atol=0.04)
    np.testing.assert_allclose(found[3], found[0].T, atol=1e-5)


def test_a_cap_passes_on_the_inner_models_correlation():
    """The cap is never reached, so the correlation is the inner model's closed form."""
    inner = slow_pair([jt.Polynomial([100, 1]), jt.Polynomial([10, 1])], ("a", "b"))
    model, lags = Ruled(inner, [0.0], (("b", "a", 1, False),), ("a", "b"), (("a",), ("b",))), [40_000, 60_000, 200_000]
    np.testing.assert_allclose(model.correlation(lags)[:, 1, 1], np.exp(-np.array(lags) / 60_000), atol=0.01)


def test_a_redrawn_label_has_the_memory_of_the_value_that_it_follows():
    """The label is the sign of a Gaussian, whose correlation is 2/π · arcsin of the Gaussian's."""
    inner = slow_pair([jt.Table.from_sample([0, 1] * 6), jt.Polynomial([10, 1])], ("path", "size"))
    redraw = Redraw([0.0], [1, 1], [[0, 1000], [1, 1000]], text=0, given=1, labels=2)
    model, lags = Paired(inner.latent, inner.marginals, inner.channels, [redraw]), np.array([40_000, 80_000, 400_000])
    expected = 2 / np.pi * np.arcsin(np.exp(-lags / 60_000))
    assert np.asarray(model.correlation(lags))[:, 0, 0] == pytest.approx(expected, abs=0.05)
