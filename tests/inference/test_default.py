"""Forecasts and densities of the default model, on histories that it made itself."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jtraffic as jt
from jtraffic.latent.banked.filter.reader import Block, Reader
from jtraffic.models.wrappers.cyclic import Cyclic
from tests.inference.slopes import assert_slopes_are_differences
from tests.simulated import draw
from tests.zoo import ZOO

KEY = jax.random.key(0)
STREAMS, HISTORY, AHEAD, SCORED = 32, 1000, 1048, 512


@pytest.fixture(scope="module")
def model():
    return ZOO["banked"]().model


@pytest.fixture(scope="module")
def streams(model):
    return draw(model, jax.random.key(1), streams=STREAMS, length=HISTORY + AHEAD)


def trace_of(model, values):
    return jt.Trace(model.channels, values, model.labels)


def test_a_forecast_follows_its_history_and_its_band_holds_what_came_next(model, streams):
    def level(values):
        return np.log(values[..., :128, 0].sum(axis=-1))

    real = level(streams[:, HISTORY:])
    ahead = np.array(
        [level(jt.forecast(model, trace_of(model, row[:HISTORY]), KEY, streams=64, length=128)) for row in streams]
    )
    low, high = np.quantile(ahead, [0.05, 0.95], axis=1)
    assert np.mean((low <= real) & (real <= high)) > 0.9 - 3 * (0.09 / STREAMS) ** 0.5
    # A band that holds by being wide is no forecast: a history cannot, on average, add to the variance.
    assert ahead.var(axis=1).mean() < level(streams.reshape(-1, 128, 2)).var()
    assert np.mean((ahead.mean(axis=1) - real) ** 2) < 0.8 * real.var()


def test_a_source_that_was_fitted_as_steady_is_followed_once_it_has_moved(model):
    weights = np.zeros(model.latent.envelope.weights.shape, np.float32)
    weights[np.argmin(abs(np.asarray(model.latent.envelope.rates) - 1))] = np.eye(weights.shape[1])
    steady = eqx.tree_at(lambda model: model.latent.envelope.weights, model, weights)
    usual = draw(steady, KEY, length=HISTORY)[0]

    def mean_gap(history):
        return float(jt.forecast(steady, trace_of(steady, history), KEY, streams=64, length=128)[..., 0].mean())

    assert mean_gap(usual) == pytest.approx(float(steady.mean()[0]), rel=0.1)
    assert mean_gap(usual * [0.5, 1]) == pytest.approx(0.5 * usual[:, 0].mean(), rel=0.25)


def test_a_forecast_is_in_step_with_the_season(model, streams):
    period = int(np.asarray(model.latent.season.period))
    history = trace_of(model, streams[0, :HISTORY])
    ahead = np.asarray(jt.forecast(model, history, KEY, streams=64, length=128))[:, : 128 // period * period, 1]
    real = streams[0, HISTORY:, 1][: AHEAD // period * period]
    assert np.corrcoef(*(x.reshape(-1, period).mean(axis=0) for x in (ahead, real)))[0, 1] > 0.9


def test_a_forecast_is_in_step_with_a_cycle_on_the_clock():
    """The first half of a cycle's events take 10 of its 100 seconds."""
    inner = jt.TransformedGaussian(jt.Arma.from_coefficients(), [jt.Polynomial([0.1, 0.01])], ["gap"])
    model = Cyclic(inner, 100.0, np.repeat([0.2, 1.8], 128), 0.0)
    whole = draw(model, KEY, length=4096)[0]
    ahead = np.asarray(jt.forecast(model, trace_of(model, whole[:3000]), KEY, length=1024))[0]
    assert np.mean((ahead > 0.1) == (whole[3000:4024] > 0.1)) > 0.95


def test_what_remains_of_a_block_is_right_at_every_event(model):
    """At these shapes, which are a forecast's, jaxlib 0.10.2 compiles a sum of products with a mask wrongly."""
    rng = np.random.default_rng(0)
    amounts, rates = np.float32(rng.random((3, 4, 24))), np.float32(rng.random((3, 2, 4, 512)))

    def remaining(latent, amounts, rates, event):
        block = Block(np.zeros((2, 56), np.float32), amounts, jax.numpy.ones((4, 33)))
        return Reader.of(latent).context(block, rates, event).remaining

    of_lanes = jax.vmap(jax.vmap(remaining, (None, None, None, 0)), (None, 0, 0, None))
    found = jax.jit(of_lanes)(model.latent, amounts, rates, np.arange(24))
    spent = (amounts.cumsum(axis=2) - amounts).swapaxes(1, 2)
    np.testing.assert_allclose(found, 32 * rates[:, :1] - spent[..., None], atol=1e-4)


def test_the_density_knows_the_order_of_events(model, streams):
    own = streams[0, :SCORED]
    assert jt.log_prob(model, own).mean() > jt.log_prob(model, np.random.default_rng(0).permutation(own)).mean() + 0.1


def test_a_belief_is_the_same_however_the_history_is_cut(model, streams):
    own, belief = streams[0, :HISTORY], None
    for piece in np.split(own, [500, 501, 537, 900]):
        belief = jt.observe(model, piece, belief)
    ahead = [jt.forecast(model, history, KEY, streams=64, length=128) for history in (own, belief)]
    assert np.mean(np.isclose(*ahead, rtol=0.01)) > 0.9  # a rounding can tip a stream's draws
    later = jt.log_prob(model, streams[0, HISTORY:], belief=belief)
    np.testing.assert_allclose(later, jt.log_prob(model, streams[0])[HISTORY:], atol=0.01)


def test_the_gradient_is_right_for_every_leaf(model, streams):
    assert_slopes_are_differences(model, streams[0, :SCORED])


@pytest.mark.parametrize("trained", [False, True])
def test_the_density_of_the_next_event_adds_up_to_one(model, streams, trained):
    """Whatever came before, an event drawn from the channels' own laws has a ratio to their density whose mean is 1.

    So the ratios of many such events, set among the model's own, are uncorrelated.
    """
    if trained:
        mixing = np.float32([[0, 0.3], [0.3, 0]]), np.float32([[0, 0.3, 0.4, 0], [0.3, 0, 0, 0.4]])
        model = eqx.tree_at(lambda model: (model.latent.coupling, model.latent.emphasis), model, mixing)
    white = jt.PoleBank.from_time_scales([0.05], np.eye(2)[..., None])
    independent, ratios = jt.TransformedGaussian(white, model.marginals, model.channels), []
    draws = draw(independent, KEY, streams=STREAMS, length=SCORED)
    chosen = np.random.default_rng(0).random(draws.shape[:2]) < 0.5
    for values, is_other in zip(np.where(chosen[..., None], draws, streams[:, :SCORED]), chosen, strict=True):
        found = jt.log_prob(model, values) - jt.log_prob(independent, trace_of(model, values))
        ratios.extend(np.exp(found)[is_other])
    assert abs(np.mean(ratios) - 1) < 4 * np.std(ratios) / len(ratios) ** 0.5 < 0.2
