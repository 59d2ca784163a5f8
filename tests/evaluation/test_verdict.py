"""The verdict on streams whose truth is known: other recordings, copies of the trace, and wrong sources."""

import numpy as np
import pytest

import jtraffic as jt
from experiments.verdict_power import SOURCES, drifting, on_off, stand_ins, steady
from jtraffic.evaluation.arrivals import is_replica
from jtraffic.evaluation.assessment import judge
from jtraffic.evaluation.modelled import cut_like, joined
from jtraffic.evaluation.verdict import Finding, Setting, advice, by_chance, reasons
from jtraffic.messages import ON_COMMAND_LINE

CHANNELS = ("gap", "size")


def judged(source, kind, seed=0, events=2000, **options):
    rng = np.random.default_rng(seed)
    trace = jt.Trace(CHANNELS, source(rng, events))
    stream = stand_ins(source, trace.values, rng)[kind]
    return judge(trace, [np.float32([stream() for _ in range(64)])], {}, **options)


def test_other_recordings_of_the_source_are_mostly_good_and_never_poor():
    by_source = {name: [judged(source, "true", seed) for seed in range(3)] for name, source in SOURCES.items()}
    found = [each for trials in by_source.values() for each in trials]
    del by_source["drifting"]  # whose median recording is mostly far from the one that is the trace
    assert sum(each.grade == "good" for trials in by_source.values() for each in trials) >= 10  # of 12
    assert "poor" not in [each.grade for each in found]
    assert not [
        finding for each in found for finding in each.findings if finding.aspect == "freshness" and finding.level
    ]


@pytest.mark.parametrize(
    ("kind", "complaint"),
    [
        ("shuffle", "would stand out"),
        ("wrong", "Do not rely on it"),
        ("replay", "not fresh recordings"),
        ("bootstrap", "they copy the trace"),
        ("one mean", "too alike"),
        ("too vague", "The model is vague"),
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
    said = reasons(found)
    assert said.startswith("The trace could be one") and "worst (3.00; limit 2.00, allowed 9.00)" in said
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


def test_a_few_far_streams_neither_fault_a_model_nor_excuse_its_error():
    rng = np.random.default_rng(0)
    trace, streams = jt.Trace(CHANNELS, steady(rng, 2000)), np.float32([steady(rng, 2000) for _ in range(40)])
    streams[:8, :, 0] *= np.float32([3, 3, 3, 2.5, 2.5, 2, 1 / 2, 1 / 3])[:, None]
    assert judge(trace, [streams], {}).grade == "good"
    streams[..., 0] *= 1.3
    found = judge(trace, [streams], {})
    assert found.grade == "poor" and next(x for x in found.findings if x.name == "the mean of gap").level == 2
    assert judge(trace, [streams], {}, allow_for_chance=False).queue_is_chance  # as a fit asks: could any stream be so?


def test_chance_is_what_a_gaussian_reaches_and_far_streams_add_little_to_it():
    errors = abs(np.random.default_rng(0).normal(size=64))
    assert 2.3 < by_chance(errors) < 3.5
    assert by_chance(np.r_[errors[:52], np.full(12, 1000)]) < 8


def test_a_storm_that_most_streams_lack_is_not_excused_by_those_that_have_it():
    rng = np.random.default_rng(0)
    trace, *streams = every = np.array([steady(rng, 2000) for _ in range(33)])
    every[::2, 1000:1400, 0] = 1e-6
    every[2, 1000:1400, 0] = 1
    found = judge(jt.Trace(CHANNELS, trace), [np.float32(streams)], {})
    assert found.queue_errors[1] > 50 and found.queue_is_chance and found.grade != "good"
    uses, limits, why = found.paragraphs
    assert "size links" not in uses and "load tests" not in uses and "most of them are far from it" in why
    assert "Do not rely on it to size links" in limits and "model='replica'" in limits and "start= and end=" in limits


def test_width_is_judged_against_the_parts_of_the_trace():
    rng = np.random.default_rng(0)
    streams = np.float32([steady(rng, 1600) * [np.exp(level), 1] for level in rng.normal(0, 0.8, 40)])

    def width(trace):
        return next(x for x in judge(jt.Trace(CHANNELS, trace), [streams], {}).findings if x.aspect == "width")

    assert width(steady(rng, 1600)).level == 2
    assert width(steady(rng, 1600) * np.c_[np.repeat([0.4, 1.6] * 4, 200), np.ones(1600)]).level == 0


def advised(setting=Setting(), replica=False, leave_out=(), **errors):  # noqa: B008
    """The opening sentences on the command line, for findings whose limits are 1 and 2."""
    aspects = [name for name in ("queue", "laws", "order", "keys", "width", "freshness") if name not in leave_out]
    found = [Finding(x, "", errors.get(x, 0), 1, 2, near=2 if x == "queue" else np.inf) for x in aspects]
    token = ON_COMMAND_LINE.set(True)
    said = advice(found, setting, replica=replica)
    ON_COMMAND_LINE.reset(token)
    return said


@pytest.mark.parametrize(
    ("given", "can", "not_said", "cannot"),
    [
        ({}, "The fit is good: use the model to size links", "rough", "load that the trace never saw"),
        ({"replica": True}, "load tests", "size links", "--model auto"),
        ({"leave_out": ["queue"]}, "test data", "size links", "no queue could be tried"),
        ({"queue": 1.5}, "realistic values and short bursts", "load tests", "size links, buffers or servers; try --m"),
        ({"queue": 3, "setting": Setting(uneven=True)}, "The fit is poor", "size links", "--start and --end"),
        ({"queue": 3, "setting": Setting(fitted=False)}, "caches", "size links", "a fit of this very trace"),
        ({"queue": 3, "laws": 3, "keys": 3}, "any rough traffic", "caches", "hit rates"),
        ({"order": 1.5}, "load tests", "rough", "the order of events"),
        ({"order": 3, "setting": Setting(default=False)}, "size links", "load tests", "another family"),
        ({"keys": 1.5}, "load tests", "caches", "hit rates or sessions"),
        ({"width": np.log(5)}, "delays of this recording", "size links", "--spread 0.2"),
        ({"freshness": 3}, "load tests", "size links", "what another recording could need"),
    ],
)
def test_the_opening_sentences_follow_from_the_findings(given, can, not_said, cannot):
    uses, limits = advised(**given)
    assert can in uses and not_said not in uses and cannot in limits
    assert ". " not in uses and ". " not in limits
