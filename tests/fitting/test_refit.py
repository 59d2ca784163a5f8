"""A refit keeps the family and the shapes, and weighs the earlier model against the new events."""

import jax
import numpy as np
import pytest

import jtraffic as jt
from jtraffic.fitting import refit
from jtraffic.models.base import origin_of
from jtraffic.models.wrappers.labelled import with_labels
from tests.fitting.replica.test_replica import bursty


def steady(events, size, seed=0):
    rng = np.random.default_rng(seed)
    return jt.Trace(("gap", "size"), np.c_[rng.exponential(0.1, events), np.round(rng.normal(size, 10, events))])


def shapes(model):
    return jax.tree.structure(model), [leaf.shape for leaf in jax.tree.leaves(model)]


@pytest.mark.parametrize(
    ("events", "memory", "weight"), [(400, None, 4000 * 0.8), (2000, None, 0), (2000, 6000, 6000), (400, 0, 0)]
)
def test_the_mean_weighs_old_against_new(fit_once, events, memory, weight):
    first = fit_once(steady(4000, 100), "tarma")
    again = jt.fit(steady(events, 200, seed=1), init=first, memory=memory)
    expected = (100 * weight + 200 * events) / (weight + events)
    assert float(again.mean()[1]) == pytest.approx(expected, abs=4 * 10 / events**0.5)
    assert jax.tree.structure(again) == jax.tree.structure(first) and origin_of(again).events == events + weight
    assert shapes(again)[1][:4] == shapes(first)[1][:4]


def test_a_table_of_fewer_values_is_padded_to_the_earlier_one(fit_once):
    first, later = fit_once(steady(4000, 100), "tarma"), steady(2000, 100)
    again = jt.fit(jt.Trace(later.channels, np.c_[later["gap"], later["size"] // 20]), init=first)
    assert shapes(again) == shapes(first)


@pytest.mark.optimised
def test_a_few_new_events_adjust_a_default_fit(fit_once):
    first, later = fit_once(bursty(0)), bursty(1)[:400]
    again = jt.fit(jt.Trace(later.channels, later.values * [1, 2]), init=first)
    weight = 0.8 * len(bursty(0))
    expected = (weight * bursty(0)["size"].mean() + 2 * later["size"].sum()) / (weight + 400)
    assert shapes(again) == shapes(first) and float(again.mean()[1]) == pytest.approx(expected, rel=0.03)
    assert refit.memory_for(first, 400, 0) == 200  # with fewer than 600 in all, the network would go


def test_a_model_of_slots_remembers_as_many_as_those_events_fill():
    first = jt.fit(steady(4000, 100), "mginf", slot=1, hurst=0.6)
    again = jt.fit(steady(2000, 300, seed=1), init=first, memory=2000, hurst=0.6)
    assert again.slot == 1 and float(again.mean()[1]) == pytest.approx((1000 + 3000) / 2, rel=0.06)


def test_labels_that_only_the_earlier_model_knows_stay(model_of):
    first = with_labels(model_of(gap=[0.1, 0.2], method=[0, 1]), {"method": ("GET", "PUT")})
    later = jt.read_trace({"gap": [0.1] * 50, "method": ["HEAD", "PUT"] * 25}, columns=["method"])
    new, old = refit.with_remembered([later], first, "tarma", 100, 0)
    assert new.labels == old.labels == {"method": ("GET", "HEAD", "PUT")}
    assert {*new["method"]} == {1, 2} and {*old["method"]} == {0, 2} and len(old) == 100


@pytest.mark.parametrize(
    ("options", "words"),
    [({"memory": 5}, "needs init"), ({"memory": -1, "init": True}, "memory"), ({"init": True}, "init has the chan")],
)
def test_refusals(model_of, options, words):
    init = {"init": model_of(gap=[0.1, 0.2], other=[1, 2])} if "init" in options else {}
    with pytest.raises(jt.InputError, match=words):
        jt.fit(steady(100, 100), **options | init)


def test_a_tarma_fit_of_values_on_ticks_is_refitted_as_one(fit_once):
    trace = jt.Trace(("gap", "size"), steady(2000, 100).values * [1, 512])
    first = fit_once(trace, "tarma")
    assert shapes(jt.fit(trace, init=first)) == shapes(first)
