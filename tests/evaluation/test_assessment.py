import jax
import numpy as np
import pytest
import scipy.signal

import jtraffic as jt
from jtraffic.evaluation.assessment import judge

RNG = np.random.default_rng(0)


def judged(make, channels, labels=None, stream_labels=None, **changes):
    """A trace from `make`, against 24 streams from it with other arguments."""
    trace = jt.Trace(channels, make(), labels or {})
    return judge(trace, [np.float32([make(**changes) for _ in range(24)])], stream_labels or trace.labels)


def test_a_bursty_model_is_good_against_its_own_short_streams():
    source = jt.mmpp(rates=[10, 100], switching=[[0, 0.5], [2, 0]])
    traces = np.asarray(jt.generate(source, jax.random.key(9), streams=64, length=2000))[:10]
    found = [jt.assess(source, jt.Trace(source.channels, values)) for values in traces]
    assert sum(each.grade == "good" for each in found) >= 9
    assert "chance" in max(found, key=lambda each: each.queue_errors).verdict


def test_a_wrong_order_is_named():
    def make(pole=-0.5):
        return np.exp(scipy.signal.lfilter([0.05], [1, -pole], RNG.normal(size=(3000, 1)), axis=0))

    found = judged(make, ("gap",), pole=-0.15)
    assert found.grade == "poor" and found.queue_errors[0] < 1.15
    assert "weakest point is the order of events" in found.verdict and "gap at lag 1" in found.verdict
    assert found.rank_error == pytest.approx(0.34, abs=0.04)
    assert str(found).replace("\n", " ") == found.verdict


def test_a_dependence_that_no_correlation_shows_is_detected():
    def make(linked=True):
        first = RNG.random(4000)
        return np.stack([first, abs(2 * (first if linked else RNG.random(4000)) - 1)], axis=1)

    found = judged(make, ("a", "b"), linked=False)
    assert found.order_error < 5 / 4000**0.5 and found.detection > 0.9
    assert found.grade == "poor" and "classifier" in found.verdict and "No queue" in found.verdict


def test_a_broken_rule_is_a_fault_and_names_stay_text():
    def make(cap=150):
        first = RNG.integers(1, 100, 3000)
        return np.stack([first, np.minimum(RNG.integers(1, 100, 3000), cap - first)], axis=1)

    found = judged(make, ("<i>", "out"), cap=170)
    assert found.grade != "good" and "break <i> + out <= 150" in found.verdict
    assert "<i>" not in found._repr_html_()


@pytest.mark.parametrize(("theirs", "grade"), [(("b", "a"), "good"), (("a", "b"), "poor")])
def test_labels_are_compared_by_name(theirs, grade):
    def make(share=0.2):
        return (RNG.random((2000, 1)) < share) * 1.0

    assert judged(make, ("kind",), {"kind": ("a", "b")}, {"kind": theirs}, share=0.8).grade == grade


def test_a_model_of_slots_is_assessed_on_a_trace_without_times_and_after_scaling():
    model = jt.scale(jt.Slotted(jt.tarma(polynomial=[10, 1]), 0.2), rate=2, size=3)
    trace = jt.Trace(("bytes",), np.random.default_rng(0).normal(30, 3, (4000, 1)))
    assert model.slot == 0.1 and jt.assess(model, trace).grade == "good"
    assert jt.assess(model, [trace[:3000], trace[3000:]]).recordings == 2


def test_a_model_of_another_trace_is_told_from_a_poor_fit_of_this_one():
    trace = jt.Trace(("gap",), np.random.default_rng(0).exponential(np.repeat([1, 0.1], 250))[:, None])
    model = jt.fit(trace, "mmpp", states=1)
    assert "try another family" in jt.assess(model, trace).verdict
    assert "try a fit of this very trace" in jt.assess(model, jt.Trace(("gap",), trace.values * 3)).verdict
