"""The envelope's exact arithmetic against its forms in floats, and those against plain simulation."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.stats

from jtraffic.engine.noise import Noise
from jtraffic.engine.xla.compiling import cpu_options
from jtraffic.latent.banked import poles
from jtraffic.latent.banked.curves import KNOTS, SCORE, Curves, logarithm, rates_at
from jtraffic.latent.banked.envelope import BankEnvelope, block_rates

RATES = np.array([1.5, 1, 0.6, 0.3, 0.1, 0.05, 0.02, 0.01, 4e-3, 1e-3, 1e-4, 1e-6])
TOTALS, STREAMS, BLOCKS = (0,), 512, 96


@pytest.fixture(scope="module")
def envelope():
    """A lognormal total with an excess of rare bursts, and a rank that follows it."""
    body = logarithm(800 * np.exp(0.5 * KNOTS))
    curves = [body, 600 * np.maximum(KNOTS - 1.3, 0), 1024 + 150 * KNOTS, 40 + 5 * KNOTS, SCORE * KNOTS]
    weights = np.random.default_rng(0).normal(0, 0.3, (poles.POLES, 2, 2))
    return BankEnvelope(weights, 1.0, RATES, 1, [1.0], *(np.round(curve)[None] for curve in curves))


def simulate(envelope, stream):
    noise, plan = Noise.of_stream(jnp.zeros(2, jnp.uint32), stream, np.dtype("f4")), envelope.prepare()
    first = poles.innovations(noise.fork(0), 1, 2)[0] * (poles.STATE // poles.NORMAL)
    shocks = poles.innovations(noise.fork(1), BLOCKS - 1, 2)
    states = poles.steps(plan.rates, first, shocks)
    return shocks / poles.NORMAL, states / poles.STATE, *block_rates(plan, TOTALS, states)


simulate_all = jax.jit(jax.vmap(simulate, (None, 0)))


def simulated(envelope, program=simulate_all):
    return [np.asarray(part, float) for part in program(envelope, np.arange(STREAMS, dtype=np.uint32))]


def test_the_whole_numbers_follow_an_autoregression(envelope):
    shocks, states, _, _ = simulated(envelope)
    assert scipy.stats.kstest(shocks.ravel()[:100_000], "norm").statistic < 0.006
    for pole, rate in enumerate(RATES):
        pushes = np.concatenate([states[:, :1, pole], np.sqrt(rate * (2 - rate)) * shocks[:, :, pole]], axis=1)
        np.testing.assert_allclose(states[:, :, pole], scipy.signal.lfilter([1], [1, rate - 1], pushes, 1), atol=2e-3)
    floats = poles.float_steps(jnp.float32(RATES), states[0, 0].astype("f4"), shocks[0].astype("f4"))
    np.testing.assert_allclose(floats, states[0], atol=2e-3)


def test_the_exact_rates_are_those_of_the_curves_in_floats(envelope):
    _, states, rates, scores = simulated(envelope)
    weights = np.asarray(envelope.weights, float)

    def unit_scores(count):
        norms = np.sqrt(np.sum(weights[:count] ** 2, axis=(0, 2)))[:, None, None]
        return np.einsum("pij,sbpj->isb", weights[:count], states[:, :, :count]) / norms

    np.testing.assert_allclose(scores.swapaxes(0, 1) / SCORE, unit_scores(poles.POLES), atol=0.02)
    curves = Curves._make(np.asarray(curve, float) for curve in envelope.curves)
    expected = rates_at(curves, TOTALS, unit_scores(poles.POLES), unit_scores(poles.FAST))
    np.testing.assert_allclose(rates.swapaxes(0, 1), expected, rtol=0.025)


def test_no_compiler_setting_changes_a_rate(envelope):
    hasty = jax.jit(jax.vmap(simulate, (None, 0)), compiler_options=cpu_options("hasty"))
    stretched = dataclasses.replace(envelope, stretch=1.7)
    np.testing.assert_array_equal(simulated(stretched)[2], simulated(stretched, hasty)[2])


@pytest.mark.parametrize("stretch", [1.0, 0.3, 5.0])
def test_the_closed_form_is_the_covariance_of_the_scores(envelope, stretch):
    stretched, lags = dataclasses.replace(envelope, stretch=stretch), [0, 1, 2, 9, 40]
    scores = simulated(stretched)[3] / SCORE
    measured = [
        np.einsum("sib,sjb->ij", scores[..., lag:], scores[..., : BLOCKS - lag]) / (BLOCKS - lag) for lag in lags
    ]
    np.testing.assert_allclose(np.array(measured) / STREAMS, stretched.covariance(jnp.float32(lags)), atol=0.06)


def test_the_variance_of_a_mean_is_the_sum_of_the_correlations():
    lags = abs(np.subtract.outer(np.arange(50), np.arange(50)))
    expected = [np.mean((1 - rate) ** lags) for rate in RATES]
    np.testing.assert_allclose(poles.mean_variance(RATES, 50), expected, rtol=1e-4)


@pytest.mark.parametrize("factor", [0.0, 2.0])
def test_spread_multiplies_the_slow_poles_and_keeps_the_mean(envelope, factor):
    _, states, rates, scores = simulated(envelope)
    _, _, changed_rates, changed_scores = simulated(envelope.with_spread(factor))
    weights = np.asarray(envelope.weights, float)
    slow = np.einsum("pij,sbpj->sib", weights[poles.FAST :], states[:, :, poles.FAST :])
    slow /= np.sqrt(np.sum(weights**2, axis=(0, 2)))[:, None]
    np.testing.assert_allclose((changed_scores - scores) / SCORE, (factor - 1) * slow, atol=0.02)
    assert changed_rates[:, 0].mean() == pytest.approx(rates[:, 0].mean(), rel=0.04)
