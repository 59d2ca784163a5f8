"""Against the M/M/1 queue, whose time in the system is exponential, and M/D/1/1, whose loss is Erlang's."""

import jax
import numpy as np
import pytest
import scipy.stats

import jtraffic as jt
from jtraffic.evaluation.dimension.servers import serve, service_weights

KEY, SIZE = jax.random.key(0), {"streams": 16, "length": 20_000}


def poisson(size):
    bank = jt.PoleBank.from_time_scales([0.01], np.eye(2)[..., None])
    return jt.TransformedGaussian(bank, [jt.marginal(scipy.stats.expon(scale=0.01)), size], ["gap", "size"])


def test_the_rate_for_a_delay():
    model = poisson(jt.marginal(scipy.stats.expon(scale=500)))
    need = jt.link_rate(model, KEY, delay=0.03, quantile=0.9, **SIZE)
    assert need.median == pytest.approx(500 * (100 + np.log(10) / 0.03), rel=0.02)
    assert need.low < need.median < need.high < 1.1 * need.low
    assert jt.link_rate(model, KEY, delay=0.01, quantile=None, **SIZE).median == pytest.approx(500 * 200, rel=0.02)


def test_the_rate_and_the_buffer_for_a_loss():
    model = poisson(jt.Polynomial([500]))
    assert jt.link_rate(model, KEY, loss=0.2, buffer=500, **SIZE).median == pytest.approx(500 * 100 * 4, rel=0.03)
    assert jt.buffer_size(model, KEY, rate=500 * 100 * 4, loss=0.21, **SIZE).median == pytest.approx(500, rel=0.01)


@pytest.mark.parametrize(
    ("target", "complaint"),
    [
        ({}, "one target"),
        ({"loss": 0.1}, "needs a buffer"),
        ({"delay": -1}, "positive"),
        ({"loss": 0.1, "buffer": 9}, "larger"),
        ({"loss": 0.1, "buffer": 1e9}, "too short"),
    ],
)
def test_a_target_out_of_reach_is_named(target, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        jt.link_rate(poisson(jt.Polynomial([500])), KEY, **target, **SIZE)


def erlang_delay(servers, load, service):
    """The mean time in the system of M/M/c, by Erlang's C formula."""
    blocked = scipy.stats.poisson.pmf(servers, load) / scipy.stats.poisson.cdf(servers, load)
    waits = blocked / (1 - load / servers * (1 - blocked))
    return service * (1 + waits / (servers - load))


@pytest.mark.parametrize("servers", [12, 14])
def test_several_servers_agree_with_erlang_c(servers):
    model = poisson(jt.marginal(scipy.stats.expon(scale=500)))
    delay = erlang_delay(servers, 10, 0.1)
    need = jt.link_rate(model, KEY, delay=delay, quantile=None, servers=servers, **SIZE)
    assert need.median == pytest.approx(5000, rel=0.015)
    between = (delay + erlang_delay(servers - 1, 10, 0.1)) / 2
    for speed in ({"service": "size / 5000"}, {"service": {"size": 1e-4}, "rate": 0.5}, {"rate": 5000}):
        assert jt.server_count(model, KEY, delay=between, quantile=None, **speed, **SIZE).median == servers


def test_loss_at_several_servers_agrees_with_a_plain_simulation():
    gap, service = np.random.default_rng(0).exponential([[[1.0]], [[2.5]]], (2, 1, 500))
    free, now, expected = np.zeros(3), 0.0, []
    for step, need in zip(gap[0], service[0], strict=True):
        now += step
        fits = np.maximum(free - now, 0).sum() + need <= 9
        if fits:
            free[free.argmin()] = done = max(free.min(), now) + need
        expected.append(done - now if fits else -1)
    np.testing.assert_allclose(serve(gap, service, 3, 9.0)[0][0], expected, rtol=1e-4)


def test_service_time_is_a_linear_function_of_the_channels(model_of):
    model = model_of(gap=[1.0], ContextTokens=[1], GeneratedTokens=[1])
    weights, constant = service_weights(model, "5e-2 + 1e+1*input + GeneratedTokens/50 + output*2")
    assert (weights.tolist(), constant) == ([0, 10, 2.02], 0.05)
    for formula, complaint in {"2*size": "choose from input", "1 + + 2": "cannot read", "0": "is 0"}.items():
        with pytest.raises(jt.InputError, match=complaint):
            service_weights(model, formula)
    with pytest.raises(jt.InputError, match="service alone"):
        jt.server_count(poisson(jt.Polynomial([500])), KEY, delay=1, service="2", **SIZE)
