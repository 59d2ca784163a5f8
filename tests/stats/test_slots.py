import numpy as np
import pytest

from jtraffic import InputError, Trace, stats


def events(gaps, sizes):
    return Trace(("gap", "size"), np.stack([gaps, sizes], axis=1))


def test_slots_sum_sizes_or_count_events():
    trace = events([0, 0.5, 0.5, 1.25, 0, 1.0], [1, 2, 4, 8, 16, 32])
    assert stats.to_slots(trace, slot=1).values.tolist() == [[1, 7], [1, 0], [1, 24]]
    assert stats.to_slots(Trace(("gap",), trace.values[:, :1]), slot=1)["size"].tolist() == [3, 0, 2]


def test_frames_are_their_own_slots_despite_jitter():
    rng = np.random.default_rng(0)
    trace = events(1 / 30 + rng.normal(0, 0.002, 9000), rng.integers(1, 100, 9000))
    np.testing.assert_array_equal(stats.to_slots(trace)["size"], trace["size"])
    tripled = stats.to_slots(trace, slot=3 * trace["gap"].mean())
    np.testing.assert_array_equal(tripled["size"], trace["size"].reshape(-1, 3).sum(axis=1))


def test_a_change_of_pace_shows_in_the_slots():
    counts = stats.to_slots(events(np.repeat([0.75, 1.25], 400), np.ones(800)), slot=15)["size"]
    assert (counts[0], counts[-1]) == (20, 12)


def test_paced_batches_are_a_slot_each():
    gaps = np.tile([3.001, 0, 0, 2.999, 0], 50)
    assert stats.to_slots(events(gaps, np.ones(250)))["size"].tolist() == [3, 2] * 50


def test_the_default_slot_is_round_and_holds_a_few_events():
    trace = events(np.random.default_rng(0).exponential(0.0021, 9000), np.ones(9000))
    assert stats.to_slots(trace)["gap"][0] == 0.01


@pytest.mark.parametrize("spacing", ["even", "random"])
def test_events_go_back_into_the_same_slots(spacing):
    slots = events(np.full(6, 0.1), [3100, 0, 1500, 40, 9000, 100])
    cut = stats.to_events(slots, size=1500, spacing=spacing)
    assert cut["size"][:4].tolist() == [1500, 1500, 100, 1500]
    assert stats.to_slots(cut, slot=0.1)["size"][:5].tolist() == slots["size"][:5].tolist()


def test_merge_orders_events_until_the_first_source_ends():
    merged = stats.merge([events([1, 2, 2], [10, 11, 12]), events([2, 2, 2, 2], [20, 21, 22, 23])])
    assert merged.channels == ("gap", "size", "source")
    assert merged.values.tolist() == [[1, 10, 0], [1, 20, 1], [1, 11, 0], [1, 21, 1], [1, 12, 0]]


def test_stagger_parts_paced_sources():
    clocks = [events(np.ones(50), np.ones(50))] * 4
    assert np.mean(stats.merge(clocks)["gap"] == 0) == 0.75
    assert stats.merge(clocks, stagger=1)["gap"].all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda trace: stats.to_slots(trace, slot=-1), "positive"),
        (lambda trace: stats.to_slots(trace, slot=1e-11), "slots"),
        (lambda trace: stats.to_slots(trace, slot=50), "slots"),
        (lambda trace: stats.to_slots(trace.values), "expected a trace"),
        (lambda trace: stats.to_events(trace, size=1e-9), "larger"),
        (lambda trace: stats.merge([trace], stagger=9), "stagger"),
        (lambda trace: stats.merge([]), "one or more"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(InputError, match=words):
        call(events([1.0, 3.0], [5, 5]))
