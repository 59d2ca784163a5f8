"""Forecasts and densities of the default model, on histories that it made itself."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jtraffic as jt
from jtraffic.models.wrappers.cyclic import Cyclic
from tests.zoo import ZOO

KEY = jax.random.key(0)
STREAMS, HISTORY, AHEAD = 32, 1000, 1048


@pytest.fixture(scope="module")
def model():
    return ZOO["banked"]().model


@pytest.fixture(scope="module")
def streams(model):
    return np.asarray(jt.generate(model, jax.random.key(1), streams=STREAMS, length=HISTORY + AHEAD), np.float64)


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
    assert np.mean((ahead.mean(axis=1) - real) ** 2) < 0.8 * real.var()


def test_a_source_that_was_fitted_as_steady_is_followed_once_it_has_moved(model):
    weights = np.zeros(model.latent.envelope.weights.shape, np.float32)
    weights[np.argmin(abs(np.asarray(model.latent.envelope.rates) - 1))] = np.eye(weights.shape[1])
    steady = eqx.tree_at(lambda model: model.latent.envelope.weights, model, weights)
    usual = np.asarray(jt.generate(steady, KEY, streams=STREAMS, length=HISTORY + AHEAD), np.float64)[0, :HISTORY]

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
    whole = np.asarray(jt.generate(model, KEY, length=4096)[0], np.float64)
    ahead = np.asarray(jt.forecast(model, trace_of(model, whole[:3000]), KEY, length=1024))[0]
    assert np.mean((ahead > 0.1) == (whole[3000:4024] > 0.1)) > 0.95


def test_the_density_knows_the_order_of_events_and_has_a_gradient(model, streams):
    def mean_density(stretch, values):
        return jt.log_prob(jt.scale(model, burstiness=stretch), trace_of(model, values)).mean()

    own = streams[0, :512]
    # The model's own stretch is near the density's peak, where a slope of about 0 would show nothing.
    (found, slope), step = jax.jvp(lambda stretch: mean_density(stretch, own), (8.0,), (1.0,)), 0.2
    assert found > mean_density(8.0, np.random.default_rng(0).permutation(own)) + 0.1
    difference = (mean_density(8 + step, own) - mean_density(8 - step, own)) / (2 * step)
    assert float(slope) == pytest.approx(float(difference), rel=0.1) and slope != 0


def test_the_density_of_the_next_event_adds_up_to_one(model, streams):
    """Under draws from the channels' own laws, the ratio to those laws' density has a mean of 1."""
    white = jt.PoleBank.from_time_scales([0.05], np.eye(2)[..., None])
    independent = jt.TransformedGaussian(white, model.marginals, model.channels)
    draws = np.asarray(jt.generate(independent, KEY, length=128)[0], np.float64)
    found = [jt.log_prob(model, trace_of(model, np.vstack([streams[0, :511], draw])))[-1] for draw in draws]
    ratios = np.exp(np.array(found) - jt.log_prob(independent, trace_of(model, draws)))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / len(ratios) ** 0.5
