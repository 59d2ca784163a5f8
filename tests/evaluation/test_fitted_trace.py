"""What `dimension` says of the fitted trace, for a Poisson model of traces that are and are not Poisson."""

import json

import jax
import numpy as np
import pytest

import jtraffic as jt
from jtraffic.evaluation.dimension.fitted_trace import with_record
from jtraffic.inference.forecast import continued
from jtraffic.models.base import origin_of
from jtraffic.models.origin import LOADS
from jtraffic.sharing.disclosure import disclosures

KEY, EVENTS = jax.random.key(0), 2000
POISSON = jt.mmpp(rates=[10, 10], switching=[[0, 1], [1, 0]])
QUESTIONS = [
    (jt.link_rate, {"delay": 0.5}),
    (jt.link_rate, {"delay": 0.2, "quantile": None}),
    (jt.link_rate, {"loss": 0.01, "buffer": 10}),
    (jt.buffer_size, {"loss": 0.01, "rate": 16}),
    (jt.server_count, {"delay": 1.0, "service": "0.5"}),
]


def trace_of(gaps):
    return jt.Trace(("gap",), np.array(gaps)[:, None])


STEADY = trace_of(np.random.default_rng(0).exponential(0.1, EVENTS))
BURSTY = trace_of(STEADY["gap"] * np.tile(np.repeat([0.25, 1.25], [50, 150]), 10))
FITTED = with_record(POISSON, [BURSTY])


def said(need):
    return " ".join(str(need).split())


@pytest.mark.parametrize(("question", "target"), QUESTIONS)
def test_a_trace_beyond_the_range_is_told_of_and_one_within_it_is_not(question, target):
    need, real = question(FITTED, KEY, **target), question(BURSTY, **target).median
    assert real > need.high and "the fitted trace itself may need about" in said(need) and "above" in said(need)
    assert need.as_json()["trace_need"] == need.trace_need > need.high
    factor = 1.1 if target.keys() <= {"delay", "quantile"} else 2  # other targets than a plain link's are translated
    assert real / factor < need.trace_need < real * factor
    quiet = question(with_record(POISSON, [STEADY]), KEY, **target)
    assert quiet.low <= question(STEADY, **target).median <= quiet.high
    assert quiet.trace_need is None and "Caution" not in said(quiet)


def test_a_trace_under_the_range_is_told_of_with_its_own_length():
    need = jt.link_rate(with_record(POISSON, [trace_of([0.1] * 500)]), KEY, delay=0.08, length=EVENTS)
    assert need.trace_need == pytest.approx(1 / 0.08, rel=0.05) and "over its 500 events, which is below" in said(need)


def test_the_record_of_a_long_poisson_trace_has_the_delays_of_queueing_theory():
    gap, size = np.random.default_rng(0).exponential([[0.01], [500]], (2, 200_000))
    model = jt.TransformedGaussian(
        jt.PoleBank.from_time_scales([1], np.eye(2)[..., None]), [jt.Polynomial([1])] * 2, ["gap", "size"]
    )
    record = origin_of(with_record(model, [jt.Trace(model.channels, np.c_[gap, size])])).queue
    loads, delays = LOADS[LOADS < 0.7], np.exp(record.delays)[LOADS < 0.7]
    assert delays[:, :3] == pytest.approx(np.outer(loads / (1 - loads), [1, np.log(10), np.log(100)]), rel=0.1)


def test_the_claim_follows_a_change_of_rate():
    need = jt.link_rate(jt.scale(FITTED, rate=3), KEY, delay=0.5)
    real = jt.link_rate(trace_of(BURSTY["gap"] / 3), delay=0.5).median
    assert need.trace_need == pytest.approx(real, rel=0.05) and "scaled as the model is" in said(need)


def test_a_change_of_size_is_followed_and_other_changes_drop_the_record():
    model = with_record(jt.tarma(ar=[0.5], channel="size"), [jt.Trace(("size",), STEADY.values)])
    assert origin_of(jt.scale(model, size=2)).queue.work == pytest.approx(2 * STEADY.values.mean(), rel=1e-3)
    assert "delays of the trace" in disclosures(model)
    for changed in (jt.scale(model, burstiness=2), jt.anonymise(model), jt.mix([FITTED, FITTED])):
        assert origin_of(changed).queue is None and "delays of the trace" not in disclosures(changed)
    assert jt.link_rate(continued(FITTED, STEADY), KEY, delay=0.5, streams=4).trace_need is None


def test_a_file_keeps_the_record_and_one_without_it_makes_no_claim(tmp_path):
    jt.save(FITTED, path := tmp_path / "m.json")
    assert origin_of(jt.load(path)) == origin_of(FITTED)
    path.write_text(json.dumps({name: x for name, x in json.loads(path.read_text()).items() if name != "queue"}))
    assert jt.link_rate(jt.load(path), KEY, delay=0.5).trace_need is None


def test_traffic_that_feeds_no_queue_has_no_record():
    for channel, values in (("value", np.ones((100, 1))), ("size", np.zeros((100, 1)))):
        assert origin_of(with_record(jt.tarma(channel=channel), [jt.Trace((channel,), values)])).queue is None
