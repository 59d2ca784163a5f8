"""The envelope's summary and descent, on sources whose blocks are known."""

import jax
import numpy as np
import pytest
import scipy.signal
import scipy.stats

import jtraffic as jt
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.settings import DEFAULTS
from jtraffic.fitting.default.source import descent
from jtraffic.fitting.default.source.blocks import Blocks
from jtraffic.fitting.default.source.calibration import FittedEnvelope
from jtraffic.fitting.default.source.laws import guessed_level, source_tables
from jtraffic.fitting.default.source.model import _fit_weights
from jtraffic.fitting.default.source.summary import Octaves, pole_rates, pole_shares, summarise
from jtraffic.fitting.job import Job
from jtraffic.latent.banked.curves import KNOTS
from jtraffic.marginals.hermite import CENTRES, MASSES
from tests.fitting.replica.test_replica import bursty, lindley

SOURCE = DEFAULTS.source
STEADY = np.zeros(2, bool)


def autoregression(pole, shape, seed=0):
    shocks = np.random.default_rng(seed).normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - pole**2)
    return scipy.signal.lfilter([1], [1, -pole], shocks)


def seen(trace):
    data = Quantities.of(Job((trace,)), source_tables(trace), DEFAULTS, constant_too=True, seasonal=False)
    return Blocks.of(data, [len(trace)], SOURCE, np.random.default_rng(0)), data


def paced(pace, seed=0):
    rng = np.random.default_rng(seed)
    return jt.Trace(("gap", "size"), np.stack([rng.exponential(pace), rng.gamma(3, 100, len(pace))], axis=1))


def weights_of(summary):
    return np.asarray(_fit_weights(summary, (0, 1), SOURCE.descent), float)


@pytest.mark.parametrize("pole", [-0.5, 0, 0.9])
def test_the_octaves_of_an_autoregression_are_its_closed_form(pole):
    octaves = Octaves.of([autoregression(pole, (1, 2**16))[..., None]])
    errors = octaves.covariances[:8, 0, 0] / pole_shares(np.array([1 - pole]))[:8, 0] - 1
    assert np.all(abs(errors) < 4 * np.sqrt(2 / octaves.counts[:8]))
    assert octaves.counts[15] == 1 and not octaves.counts[16:].any()


def test_white_noise_has_memory_no_more_often_than_the_false_alarms():
    found = [Octaves.of([autoregression(pole, (200, 256))[..., None]]).has_memory(0.1).mean() for pole in (0, 0.5)]
    assert found[0] < 0.1 and found[1] > 0.95


def test_the_figures_of_streams_in_one_lane_are_those_of_each_alone():
    rates = 100 * autoregression(0.8, (2, 1, 800))
    shares, spreads = np.repeat(np.eye(2), 400, axis=0) / 400, np.array([0.0, 3e4])
    found = descent.rank_correlations(rates, shares, spreads)
    for stream, own in enumerate(np.split(rates[:, 0], 2, axis=1)):
        own = own - own.mean(axis=1, keepdims=True)
        deviations = np.sqrt(own.var(axis=1) + spreads)
        expected = [own[:, lag:] @ own[:, : 400 - lag].T / 400 / np.outer(deviations, deviations) for lag in range(3)]
        np.testing.assert_allclose(found[..., 0, stream], expected, atol=0.03)  # two pairs in 400 cross the border
    backlogs = abs(rates[:1])
    expected = scipy.stats.pmean(backlogs.reshape(2, 400), 3, axis=1)
    np.testing.assert_allclose(descent.delay_figures(backlogs, shares, (3,)).ravel(), expected, rtol=1e-6)


def test_the_middle_leaves_out_the_outer_quarters_and_the_streams_that_do_not_exist():
    figures = np.float32([[50, 1, 2, -90], [3, 4, 1000, 0], [7, 7, 7, 7]])
    assert descent._middle(figures.reshape(1, 12), np.arange(12) < 8)[0] == pytest.approx(2.5)


def test_the_descent_finds_a_known_memory_and_invents_none():
    """The logarithm of the pace is an autoregression of blocks, beside which 32 exponential gaps add a white 1/32."""
    blocks, data = seen(paced(np.exp(0.5 * autoregression(0.9, 1000)).repeat(32)))
    weights = weights_of(summarise(blocks, data, STEADY, SOURCE.descent, np.random.default_rng(0)))
    powers, poles = np.sum(weights**2, axis=2), 1 - pole_rates(1000)[: descent.SEEN]
    lags = np.array([2, 5, 10, 20])
    found = poles ** lags[:, None] @ powers / powers.sum(axis=0)
    np.testing.assert_allclose(found[:, 0], 0.9**lags * 0.25 / (0.25 + 1 / 32), atol=0.12)
    np.testing.assert_allclose(found[:, 1], 0, atol=0.03)


def test_the_queue_in_the_loss_brings_the_median_stream_nearer():
    trace = bursty(0)
    blocks, data = seen(trace)
    summary = summarise(blocks, data, STEADY, SOURCE.descent, np.random.default_rng(0))

    def log_delays(gap, size):
        return np.log([lindley(gap / gap.mean(), size / size.mean() * load).mean(axis=-1) for load in (0.3, 0.5, 0.7)])

    def error(summary):
        rates = FittedEnvelope.of(blocks, weights_of(summary)).sample(256, 250, np.random.default_rng(0))[0]
        made = np.median(log_delays(*data.queue_inputs(rates)), axis=1)
        return made - log_delays(*trace.values.reshape(-1, 32, 2).mean(axis=1).T)

    near, aimed_higher = error(summary), error(summary._replace(log_delays=summary.log_delays + np.float32(1)))
    assert abs(near).max() < np.log(1.5) and np.all(aimed_higher > near) and np.max(aimed_higher - near) > 0.15


def test_every_trace_with_the_same_channels_has_a_summary_of_the_same_shapes():
    traces = bursty(0)[:600], paced(np.ones(70_000))
    summaries = [summarise(*seen(trace), STEADY, SOURCE.descent, np.random.default_rng(0)) for trace in traces]
    first, second = (jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), summary) for summary in summaries)
    assert first == second and [summary.length for summary in summaries] == [19, descent.LONGEST]


def test_only_a_channel_that_wanders_gets_a_level_which_keeps_its_mean():
    blocks, data = seen(paced(np.exp(0.4 * autoregression(0.999, 16_000))))
    level = guessed_level(blocks.rates, data, SOURCE.level)
    shifts, law = np.asarray(level.shifts), data.laws[0].quantiles
    assert not shifts[1].any() and abs(np.median(shifts[0])) < 0.01 and scipy.stats.kurtosis(shifts[0]) > 1
    means = [MASSES @ np.interp(CENTRES + shift, CENTRES, law) for shift in shifts[0]]
    assert max(means) > 1.5 * min(means) and np.mean(means) == pytest.approx(MASSES @ law, rel=0.01)
    scores = scipy.stats.norm.ppf((np.arange(4000) + 0.5) / 4000) + shifts[0, :, None]
    pooled = scores + np.interp(scores, KNOTS, np.asarray(level.to_pooled)[0])
    assert (
        scipy.stats.kstest(pooled.ravel(), "norm").statistic
        < 0.002
        < scipy.stats.kstest(scores.ravel(), "norm").statistic
    )


def test_the_envelope_has_the_means_of_the_trace():
    blocks, _ = seen(bursty(0))
    envelope = FittedEnvelope.of(blocks, np.tile(np.eye(4), (descent.SEEN, 1, 1)) / descent.SEEN**0.5)
    rates = envelope.sample(4000, 8, np.random.default_rng(0))[0][:2]
    np.testing.assert_allclose(rates.mean(axis=(1, 2)), blocks.pooled_rates[:2].mean(axis=1), rtol=0.01)


def test_a_channel_that_wanders_may_have_memory_that_its_octaves_do_not_prove():
    settings = SOURCE.descent._replace(false_memory=1e-9)
    summary = summarise(*seen(paced(np.ones(2000))), np.array([False, True]), settings, np.random.default_rng(0))
    assert summary.free[-1].ravel().tolist() == [0, 1, 0, 1]
