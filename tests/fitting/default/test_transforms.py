"""Transforms compose, and go round any inner model."""

import jax
import numpy as np
import pytest
import scipy.stats

import jtraffic as jt
from jtraffic.fitting.arma.bank import tables
from jtraffic.fitting.default.select import Remainder
from jtraffic.fitting.default.settings import DEFAULTS
from jtraffic.fitting.default.transforms.clock_cycle import find_clock_cycle
from jtraffic.fitting.default.transforms.rules import Rules
from jtraffic.fitting.job import Job


def daily_requests():
    """Exponential outputs under a cap of 4,000 on the total, at a rate that follows the day."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 10 * 86_400, 20_000))
    times = times[rng.random(len(times)) < (1 + 0.8 * np.sin(2 * np.pi * times / 86_400)) / 1.8]
    asked = rng.integers(1, 3900, len(times) - 1)
    given = np.minimum(rng.exponential(500, len(asked)).round(), 4000 - asked)
    return jt.Trace(("gap", "input", "output", "total"), np.stack([np.diff(times), asked, given, asked + given], 1))


def without_rules_and_cycle(trace):
    job = Job((trace,))
    return Remainder(job, job, DEFAULTS).without(Rules.of(trace)).without(find_clock_cycle(trace))


def test_what_is_left_has_the_laws_that_the_trace_was_made_from():
    trace = daily_requests()
    rest = without_rules_and_cycle(trace).job.trace
    assert rest.channels == ("gap", "input", "output")
    for name, mean in (("gap", trace["gap"].mean()), ("output", 500)):
        distances = [scipy.stats.kstest(each[name], "expon", (0, mean)).statistic for each in (rest, trace)]
        assert distances[0] < 1.63 / len(trace) ** 0.5 < distances[1]  # the test's critical value at 1%


def test_restoring_compiles_nothing_and_brings_the_structure_back(caplog):
    trace = daily_requests()
    remainder = without_rules_and_cycle(trace)
    rest = remainder.job.trace
    latent = jt.PoleBank.from_time_scales([0.01], np.eye(3)[..., None])
    inner = jt.TransformedGaussian(latent, tables(rest.values.T), rest.channels)
    with jax.log_compiles():
        model = remainder.restore(inner).model
    assert "Compiling" not in caplog.text
    gap, asked, given, total = np.asarray(jt.generate(model, jax.random.key(0), length=len(trace))[0], float).T
    assert np.all(asked + given == total) and total.max() == 4000
    assert abs(abs(np.exp(2j * np.pi * np.cumsum(gap) / 86_400).mean()) - 0.4) < 0.05  # half the rate's swing


def prompts(cached):
    rng = np.random.default_rng(0)
    asked = np.ceil(rng.lognormal(6.5, 1, 500))
    return jt.Trace(("input_tokens", "cached_tokens"), np.stack([asked, cached(asked, rng)], axis=1))


@pytest.mark.parametrize("tick", [1, 16])
def test_cached_tokens_stay_a_portion_of_prompts_of_any_length(tick):
    """Four prompts in ten have none cached, and the others from 20% to 95%, in whole blocks."""
    trace = prompts(lambda asked, rng: asked * rng.uniform(0.2, 0.95, 500) * (rng.random(500) > 0.4) // tick * tick)
    asked, cached = np.asarray(jt.generate(jt.fit(trace), jax.random.key(0), streams=16, length=500)).reshape(-1, 2).T
    assert np.all(cached <= asked) and np.all(cached % tick == 0)
    for chosen in (asked < np.median(asked), asked > np.quantile(asked, 0.75)):
        assert np.mean(cached[chosen] == 0) == pytest.approx(0.4, abs=0.08)
    assert cached.mean() == pytest.approx(trace["cached_tokens"].mean(), rel=0.1)


def test_a_channel_that_is_only_cut_off_by_another_is_no_portion_of_it():
    rules = Rules.of(prompts(lambda asked, rng: np.minimum(asked, np.round(rng.exponential(300, 500)))))
    assert rules.caps and not rules.fractions
