"""The verdict on streams whose truth is known: other recordings, copies of the trace, and wrong sources."""

import numpy as np
import pytest

import jtraffic as jt
from experiments.verdict_power import SOURCES, drifting, on_off, stand_ins, steady
from jtraffic.evaluation.arrivals import is_replica
from jtraffic.evaluation.assessment import judge
from jtraffic.evaluation.several import cut_like, joined
from jtraffic.evaluation.verdict import Finding, sentences

CHANNELS = ("gap", "size")


def judged(source, kind, seed=0, events=2000, **options):
    rng = np.random.default_rng(seed)
    trace = jt.Trace(CHANNELS, source(rng, events))
    stream = stand_ins(source, trace.values, rng)[kind]
    return judge(trace, [np.float32([stream() for _ in range(64)])], {}, **options)


def test_other_recordings_of_the_source_are_nearly_always_good():
    found = [judged(source, "true", seed) for source in SOURCES.values() for seed in range(3)]
    assert sum(each.grade == "good" for each in found) >= 13  # of 15
    assert not [
        finding for each in found for finding in each.findings if finding.aspect == "freshness" and finding.level
    ]


@pytest.mark.parametrize(
    ("kind", "complaint"),
    [
        ("shuffle", "would stand out"),
        ("wrong", "would stand out"),
        ("replay", "not fresh recordings"),
        ("bootstrap", "they copy the trace"),
        ("one mean", "too alike"),
        ("one timeline", "they copy one timeline"),
    ],
)
def test_false_streams_are_faulted_and_the_fault_is_named(kind, complaint):
    found = judged(on_off, kind, events=4000)
    assert found.grade != "good" and complaint in found.verdict


def test_the_timeline_with_fresh_detail_is_a_copy():
    rng = np.random.default_rng(0)
    pace = np.exp(rng.normal(size=250)).repeat(32)
    trace, *streams = (np.roll(pace * rng.exponential(size=8000), rng.integers(8000))[:, None] for _ in range(9))
    found = judge(jt.Trace(("gap",), trace), [np.float32(streams)], {})
    assert [finding.level > 0 for finding in found.findings if finding.name == "copying of the trace"] == [True]


def test_a_replica_and_a_candidate_of_a_fit_are_judged_by_closeness_alone():
    replica = judged(drifting, "replay", replica=True)
    assert replica.grade == "good" and "is a replica" in replica.verdict
    assert judged(drifting, "replay", allow_for_chance=False).grade == "good"
    assert is_replica(jt.scale(jt.load("game-2"), rate=2)) and not is_replica(jt.tarma())


def test_every_limit_that_a_good_fit_passes_is_explained():
    found = [
        Finding("queue", "first", np.log(1.1), np.log(1.15), np.log(1.5), 0.0, "typical", "factor"),
        Finding("queue", "second", np.log(3), np.log(2), np.log(4), np.log(9), "worst", "factor"),
        *(Finding("laws", "", 0.06, 0.05, 0.1, 0.5, f"mean {index}", "share") for index in range(5)),
    ]
    said = sentences(found)
    assert said.startswith("The fit is good.") and "worst (3.00; limit 2.00, chance 9.00)" in said
    assert all(f"mean {index}" in said for index in range(5))


@pytest.mark.parametrize(("factor", "good"), [(1, True), (2, False)])
def test_a_short_recording_that_the_model_misses_is_named(factor, good):
    rng = np.random.default_rng(0)
    recordings = [steady(rng, 8000), steady(rng, 150) * [factor, 1], steady(rng, 1000)]
    trace = joined([jt.Trace(CHANNELS, values) for values in recordings])
    found = judge(trace, [cut_like(trace, np.float32([steady(rng, len(trace)) for _ in range(32)]))], {})
    assert "All 3 recordings" in found.verdict
    assert (found.grade == "good", "for recording 2, the streams' mean of gap" in found.verdict) == (good, not good)


def test_each_recording_is_set_beside_an_independent_stream():
    trace = jt.Trace(("gap",), np.ones((6, 1)), breaks=(1, 4))
    levels = np.arange(4.0)[:, None, None] * np.ones((4, 6, 1))
    assert cut_like(trace, levels)[2, :, 0].tolist() == [2, 1, 1, 1, 0, 0]


def test_a_rare_slow_stream_does_not_excuse_a_trace_that_is_faster_than_all():
    rng = np.random.default_rng(0)
    streams = np.float32([steady(rng, 500) for _ in range(64)])
    streams[..., 0] *= 2 * np.exp(rng.normal(0, 0.1, (64, 1)))
    streams[0, :, 0] *= 5
    found = judge(jt.Trace(CHANNELS, steady(rng, 500)), [streams], {})
    assert next(finding for finding in found.findings if finding.name == "the mean of gap").level
    assert max(finding.chance for finding in found.findings if finding.form == "auc") <= 0.5
