"""The default's kernel in whole numbers, against the reference in floats."""

import functools

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

from jtraffic.engine.xla import exact
from jtraffic.engine.xla.compiling import cpu_options
from jtraffic.latent.textured import reference_blocks
from jtraffic.latent.textured.kernel import filling, network
from jtraffic.latent.textured.kernel.filling import Demand
from jtraffic.latent.textured.kernel.network import FINE, SIGMA, WEIGHT
from jtraffic.latent.textured.reference import BLOCK, MEAN, REACH, Inputs, Layers
from jtraffic.latent.textured.texture import USUAL, Tables
from tests.latent.textured.test_kernel import BLOCKS, LANES, Source, lagged_correlations

quickly = functools.partial(jax.jit, compiler_options=cpu_options("hasty"))


@pytest.fixture(scope="module", params=["ethernet-2", "video-2"])
def source(request):
    """Bursty packets with repeated sizes; and frames with a label and a season."""
    return Source(request.param)


@pytest.fixture(scope="module")
def demand(source):
    shape = BLOCKS, BLOCK, len(source.network.scores), LANES
    season = None if source.season is None else np.int32(source.season * USUAL)
    bits = np.random.default_rng(1).integers(2**24, size=shape, dtype=np.int32)
    return Demand(source.rates[:-1], source.rates[1:], season, bits)


@pytest.fixture(scope="module")
def filled(source, demand):
    """The scores that the kernel and the reference draw for the same blocks, without the block that warms up."""
    fixed = quickly(filling.fill, static_argnums=2)(source.tables, demand, source.totals)
    fill = quickly(reference_blocks.fill, static_argnums=(2, 5))
    floats = fill(jax.random.key(0), source.network, source.totals, source.rates, source.season, False)
    return np.asarray(fixed)[1:] / FINE, np.asarray(floats)[1:]


def test_a_product_is_exact():
    rng = np.random.default_rng(0)
    weights, inputs, start = (rng.integers(-700, 700, shape) for shape in [(24, 31), (31, 50), (24, 1)])
    found = quickly(exact.product)(*jax.tree.map(np.float32, (weights, np.split(inputs, [16, 18, 30]), start)))
    np.testing.assert_array_equal(found, weights @ inputs + start)


def test_inputs_are_clipped_centred_and_scaled(source):
    scaling = source.tables.scaling
    inputs = np.int32(np.random.default_rng(0).normal(scaling[2], scaling[1] - scaling[0], (99, scaling.shape[1]))).T
    found = np.concatenate(quickly(network.standardised)(np.split(inputs, [3, 3, 20]), scaling))
    low, high, centre, gain = scaling[..., None]
    np.testing.assert_array_equal(found, np.round((np.clip(np.float32(inputs), low, high) - centre) * gain))


def test_a_draw_has_the_law_of_its_mixture():
    """Straight lines miss a scale by up to 4%, which moves a law by 0.009, and chance in 2^17 draws adds 0.005."""
    logits, means, log_scales = mixture = np.array(
        [[3, 1.5, 3.3, -2, -30], [-2, -1, 0.5, 3, 4.5], [-2, -3, -1, -4, -5]]
    )
    bits = np.random.default_rng(0).integers(2**24, size=2**17, dtype=np.int32)
    outputs = np.tile(np.float32(np.round(mixture.reshape(-1, 1) * SIGMA * WEIGHT)), len(bits))
    drawn, shares = (
        np.asarray(quickly(network.draw)(outputs, bits, REACH * FINE - 1)) / FINE,
        scipy.special.softmax(logits),
    )

    def cdf(scores):
        return scipy.stats.logistic.cdf(scores[:, None], means, np.exp(log_scales)) @ shares

    assert scipy.stats.kstest(drawn, cdf).statistic < 0.014
    rare = np.diff(cdf(np.array([2.8, 3.2])))[0] * len(bits)
    assert abs(np.sum(abs(drawn - 3) < 0.2) - rare) < 4 * rare**0.5
    assert not np.any(abs(drawn - 4.5) < 0.005)


def test_whole_blocks_have_the_references_laws_and_order(source, filled):
    """Over 2^17 events, with the same totals on both sides, chance moves these figures by about 0.005."""
    np.testing.assert_allclose(*map(lagged_correlations, filled), atol=0.02)
    for channel in range(len(source.network.scores)):
        assert scipy.stats.ks_2samp(*(drawn[:, :, channel].ravel() for drawn in filled)).statistic < 0.02


def test_blocks_meet_their_totals_as_closely_as_the_references(source, filled):
    weights = BLOCK if source.season is None else source.season.sum(axis=1)
    wanted = (source.rates[:-1] * weights)[1:, : len(source.totals)]
    fixed, floats = (source.values(drawn[:, :, source.totals]).sum(axis=1) - wanted for drawn in filled)
    assert np.median(abs(fixed)) < MEAN  # one event's worth, of 32
    np.testing.assert_allclose(*(np.quantile(abs(misses), [0.5, 0.9], axis=(0, 2)) for misses in (fixed, floats)), 0.15)


def test_matching_reaches_the_totals_that_the_reference_does(source, filled):
    drawn, values = filled[0][0][:, source.totals], source.network.values
    before = source.values(drawn).sum(axis=0)
    targets = np.round(before * np.random.default_rng(0).uniform(0.7, 1.4, before.shape))
    scores, _ = source.matched(drawn, before, targets, is_replica=False)
    reached, floats = (
        source.values(scores / FINE).sum(axis=0),
        quickly(reference_blocks.match_block_totals)(values, drawn, targets),
    )
    assert np.median(abs(reached - source.values(floats).sum(axis=0))) < 0.1 * MEAN
    assert np.median(abs(reached - targets)) < 1.2 * MEAN < np.median(abs(before - targets)) / 3
    assert np.all(abs(reached - targets) <= abs(before - targets) + MEAN)


def test_draws_depend_on_neither_the_optimiser_nor_the_other_lanes(source, demand, filled):
    few = jax.tree.map(lambda array: array[..., 201:220], demand)
    np.testing.assert_array_equal(filling.fill(source.tables, few, source.totals)[1:], filled[0][..., 201:220] * FINE)


def test_a_texture_with_no_totals_and_no_weights_draws_from_its_biases():
    inputs, cells = sum(Inputs.rows(channels=1, totals=0, lags=1, seasonal=False)), 160
    layers = Layers(*map(np.zeros, [(5, inputs), 5, (1, 5, 2), (1, 3, 5)]), np.array([[0, 0.5, -1]]) * WEIGHT)
    whole = np.ones(1), np.zeros((2, cells)), np.zeros((0, 9))
    tables = Tables(*jax.tree.map(np.float32, (layers, np.ones((4, inputs)))), *map(np.int32, whole))
    rates, bits = np.ones((2, 1, 200), np.float32), np.random.default_rng(0).integers(2**24, size=(2, BLOCK, 1, 200))
    drawn = quickly(filling.fill, static_argnums=2)(tables, Demand(rates, rates, None, np.int32(bits)), ())
    assert scipy.stats.kstest(np.ravel(drawn) / FINE, scipy.stats.logistic(0.5, np.exp(-1)).cdf).statistic < 0.025
