"""The kernel in whole numbers, against the reference in floats, on the textures of the ready models."""

import functools

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

import jtraffic as jt
from jtraffic.engine.parameters import parts_of
from jtraffic.engine.xla.compiling import cpu_options
from jtraffic.latent.textured import reference, reference_blocks
from jtraffic.latent.textured.envelope import block_rates
from jtraffic.latent.textured.kernel import filling, network
from jtraffic.latent.textured.kernel.conversion import float_network
from jtraffic.latent.textured.kernel.inputs import block_inputs, event_inputs, updated_trend
from jtraffic.latent.textured.kernel.network import FINE, SIGMA, WEIGHT
from jtraffic.latent.textured.process import Textured
from jtraffic.latent.textured.reference import BLOCK, MEAN, Context
from jtraffic.latent.textured.texture import USUAL, Texture, grid_step

BLOCKS, LANES = 9, 512

quickly = functools.partial(jax.jit, compiler_options=cpu_options("hasty"))


class Source:
    """A ready model's texture in both forms, and rates and seasons from its own envelope."""

    def __init__(self, name):
        process = next(part for part in parts_of(jt.load(name)) if isinstance(part, Textured))
        self.totals, self.network = process.texture.totals, jax.device_get(float_network(process.texture))
        self.tables = jax.device_get(quickly(Texture.prepare)(process.texture))
        rng, splits = np.random.default_rng(0), process.envelope.prepare(np.asarray)
        counts = np.arange(BLOCKS + 1)[:, None] + rng.integers(splits.blocks, size=LANES)
        self.rates = block_rates(splits, process.envelope.depth, lambda epochs, uses: 0 * uses, counts).swapaxes(0, 1)
        rows, period = np.asarray(process.season), int(np.asarray(process.period))
        phases = (np.arange(BLOCKS * BLOCK).reshape(BLOCKS, BLOCK, 1) + rng.integers(period, size=LANES)) % period
        self.season = rows[phases * len(rows) // period].swapaxes(2, 3) / USUAL if len(rows) > 1 else None

    def values(self, drawn):
        """By definition, for scores of shape (..., totals, lanes)."""
        cells = np.digitize(drawn, np.linspace(-5, 5, self.network.values.shape[1] + 1)[1:-1])
        return self.network.values[np.arange(len(self.totals))[:, None], cells]

    def matched(self, drawn, before, targets, *, is_replica):
        """What the kernel makes of a block's scores, whose values add up to `before`."""
        kind = filling._Kind(self.totals, self.network.values.shape[1], is_replica)
        match = quickly(lambda table, *blocks: filling._matched(filling.Rows.of(table), kind, *blocks))
        return jax.device_get(match(*jax.tree.map(np.int32, (self.network.values, drawn * FINE, before, targets))))


@pytest.fixture(scope="module", params=["ethernet-2", "video-2"])
def source(request):
    """Bursty packets with repeated sizes; and frames with a label and a season."""
    return Source(request.param)


@pytest.fixture(scope="module")
def filled(source):
    """The scores that the kernel and the reference draw for the same blocks, without the block that warms up."""
    shape = BLOCKS, BLOCK, len(source.network.scores), LANES
    season = None if source.season is None else np.int32(source.season * USUAL)
    bits = np.random.default_rng(1).integers(2**24, size=shape, dtype=np.int32)
    demand = filling.Demand(source.rates[:-1], source.rates[1:], season, bits)
    fixed = quickly(filling.fill, static_argnums=(2, 3))(source.tables, demand, source.totals, True)
    fill = quickly(reference_blocks.fill, static_argnums=2)
    floats = fill(jax.random.key(0), source.network, source.totals, source.rates, source.season)
    return np.asarray(fixed)[1:] / FINE, np.asarray(floats)[1:]


def lagged_correlations(drawn):
    series = scipy.stats.zscore(drawn.reshape(-1, *drawn.shape[2:]), axis=(0, 2))
    pairs = (np.einsum("tal,tbl->tabl", series[lag:], series[: len(series) - lag]) for lag in (0, 1, 2, 3, 12, 32))
    return np.array([products.mean(axis=(0, 3)) for products in pairs])


def random_context(source, rng):
    rates, channels, left = source.rates[0], len(source.network.scores), rng.integers(1, BLOCK + 1, LANES)
    season_left = np.round(left * rng.uniform(0.7, 1.4, rates.shape) * USUAL) / USUAL
    context = Context(
        rates=rates,
        next_rates=source.rates[1],
        past=np.round(SIGMA * rng.normal(size=(len(source.network.lags), channels, LANES))) / SIGMA,
        trend=np.round(SIGMA * rng.normal(0, 3, (channels, LANES))) / SIGMA,
        age=rng.integers(0, BLOCK + 1, (channels, LANES)),
        remaining=np.round(rates * left * rng.normal(1, 0.6, rates.shape)),
        events_left=left,
        season_left=np.broadcast_to(left, rates.shape) if source.season is None else season_left,
        season=rng.integers(100, 500, (0 if source.season is None else 2 * channels, LANES)) / USUAL,
    )
    return jax.tree.map(np.float32, context)


@quickly
def standardised_inputs(floats, context):
    return reference.standardised(reference.inputs(context, floats.values), floats.scaling)


def test_the_kernel_sees_the_inputs_that_training_saw(source):
    @quickly
    def seen(tables, rates, following, past, trend, remaining, *rest):
        cell = jax.numpy.take_along_axis(tables.cells, grid_step(remaining[: len(tables.cells)]), axis=1)
        groups = block_inputs(rates, following, len(cell)) + event_inputs(cell, past, trend, rates, remaining, *rest)
        return jax.numpy.concatenate(network.standardised(groups, tables.scaling))

    context = random_context(source, np.random.default_rng(0))
    past, trend = context.past.reshape(-1, LANES) * SIGMA, np.concatenate([context.trend * SIGMA, context.age])
    seasonal = None if source.season is None else (context.season_left * USUAL, context.season * USUAL)
    whole = jax.tree.map(np.int32, (past, trend, context.remaining, context.events_left, seasonal))
    found = seen(source.tables, context.rates, context.next_rates, *whole)
    allowed = 0.51 + source.tables.scaling[3, :, None]  # one unit before the gain, and the rounding after it
    assert np.all(abs(found - SIGMA * np.asarray(standardised_inputs(source.network, context))) <= allowed)


def test_the_kernel_remembers_as_the_reference_does():
    memory, trend = reference_blocks.Memory.blank(2, 50), np.zeros((4, 50), np.int32)
    after, update = quickly(reference_blocks.Memory.after), quickly(updated_trend)
    for scores in np.int32(np.random.default_rng(0).normal([[-100], [0]], SIGMA, (100, 2, 50))):
        memory, trend = after(memory, np.float32(scores / SIGMA)), np.asarray(update(trend, scores))
    np.testing.assert_allclose(trend[:2], SIGMA * np.asarray(memory.trend), atol=8)  # it rounds down at every event
    np.testing.assert_array_equal(trend[2:], memory.age)
    assert trend[2:].max() == BLOCK


def test_the_kernel_draws_from_the_references_law(source):
    """Each drawn cell's place in the law that the reference gives for it is uniform, as far as the arithmetic allows.

    The kernel's straight lines miss a scale by up to 4%, which moves a logistic law by 0.009, and chance in 2^15 draws
    adds up to 0.01. It also rounds the hidden units down, so the reference's are lowered by half a step.
    """
    rng, (channels, cells) = np.random.default_rng(0), source.network.scores.shape
    inputs = np.tile(np.round(SIGMA * np.asarray(standardised_inputs(source.network, random_context(source, rng)))), 64)
    layers, bits = source.tables.layers, rng.integers(2**24, size=(channels, inputs.shape[1]), dtype=np.int32)

    kind = filling._Kind((), cells, is_replica=True)

    @quickly
    def draw(tables, hidden, bits):
        return filling._draw_event(filling._Network.of(tables), kind, hidden / WEIGHT, None, bits)[0]

    drawn = np.asarray(draw(source.tables, layers.hidden @ inputs + SIGMA * layers.hidden_bias[:, None], bits)) / FINE
    edges = np.concatenate([[-np.inf], np.linspace(-5, 5, cells + 1)[1:-1], [np.inf]])
    cell = np.digitize(drawn, edges) - 1
    lowered = source.network.layers._replace(hidden_bias=source.network.layers.hidden_bias - 0.5 / SIGMA)
    known = np.take_along_axis(source.network.scores, cell, axis=1)
    logits, means, log_scales = np.array(quickly(reference.forward)(lowered, inputs / SIGMA, known))

    def cdf(scores):
        each = scipy.stats.logistic.cdf(scores[:, None], means, np.exp(log_scales))
        return np.sum(scipy.special.softmax(logits, axis=1) * each, axis=1)

    for places in rng.uniform(cdf(edges[cell]), cdf(edges[cell + 1])):
        assert scipy.stats.kstest(places, "uniform").statistic < 0.02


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
    # Each block makes up for the one before, so eight of them miss by little more than one does.
    assert np.median(abs(fixed.sum(axis=0))) < 1.5 * MEAN


def test_matching_reaches_the_totals_that_the_reference_does(source, filled):
    drawn = filled[0][0][:, source.totals]
    before = source.values(drawn).sum(axis=0)
    targets = np.round(before * np.random.default_rng(0).uniform(0.7, 1.4, before.shape))
    scores, reached = source.matched(drawn, before, targets, is_replica=True)
    np.testing.assert_array_equal(source.values(scores / FINE).sum(axis=0), reached)
    floats = quickly(reference_blocks.match_block_totals)(source.network.values, drawn, targets)
    assert np.median(abs(reached - source.values(floats).sum(axis=0))) < 0.1 * MEAN
    assert np.median(abs(reached - targets)) < 1.2 * MEAN < np.median(abs(before - targets)) / 3
    assert np.all(abs(reached - targets) <= abs(before - targets) + MEAN)
