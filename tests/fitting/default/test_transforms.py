"""Transforms compose, and go round any inner model."""

import jax
import numpy as np
import scipy.stats

import jtraffic as jt
from jtraffic.fitting.arma.bank import tables
from jtraffic.fitting.default.transforms.base import Chain
from jtraffic.fitting.default.transforms.clock_cycle import find_clock_cycle
from jtraffic.fitting.default.transforms.rules import Rules


def daily_requests():
    """Exponential outputs under a cap of 4,000 on the total, at a rate that follows the day."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 10 * 86_400, 20_000))
    times = times[rng.random(len(times)) < (1 + 0.8 * np.sin(2 * np.pi * times / 86_400)) / 1.8]
    asked = rng.integers(1, 3900, len(times) - 1)
    given = np.minimum(rng.exponential(500, len(asked)).round(), 4000 - asked)
    return jt.Trace(("gap", "input", "output", "total"), np.stack([np.diff(times), asked, given, asked + given], 1))


def test_what_is_left_has_the_laws_that_the_trace_was_made_from():
    trace = daily_requests()
    rest = Chain().then(Rules.of(trace)).then(find_clock_cycle(trace)).remove(trace)
    assert rest.channels == ("gap", "input", "output")
    for name, mean in (("gap", trace["gap"].mean()), ("output", 500)):
        distances = [scipy.stats.kstest(each[name], "expon", (0, mean)).statistic for each in (rest, trace)]
        assert distances[0] < 1.63 / len(trace) ** 0.5 < distances[1]  # the test's critical value at 1%


def test_restoring_compiles_nothing_and_brings_the_structure_back(caplog):
    trace = daily_requests()
    chain = Chain((Rules.of(trace), find_clock_cycle(trace)))
    rest = chain.remove(trace)
    latent = jt.PoleBank.from_time_scales([0.01], np.eye(3)[..., None])
    inner = jt.TransformedGaussian(latent, tables(rest.values.T), rest.channels)
    with jax.log_compiles():
        model = chain.restore(inner)
    assert "Compiling" not in caplog.text
    gap, asked, given, total = np.asarray(jt.generate(model, jax.random.key(0), length=len(trace))[0], float).T
    assert np.all(asked + given == total) and total.max() == 4000
    assert abs(abs(np.exp(2j * np.pi * np.cumsum(gap) / 86_400).mean()) - 0.4) < 0.05  # half the rate's swing
