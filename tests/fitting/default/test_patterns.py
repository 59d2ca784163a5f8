import numpy as np
import pytest
import scipy.signal

import jtraffic as jt
from jtraffic.fitting.default.linear import find_resonance
from jtraffic.fitting.default.repetition import find_repetition

GROUP = [0, 1, 1, 2, 1, 1, 2, 1, 1, 2, 1, 1]


def trace(values, labels=None):
    return jt.Trace(("x",), np.asarray(values, float)[:, None], {"x": labels} if labels else {})


def test_a_group_of_pictures_is_found_through_rare_scene_cuts():
    kinds = np.concatenate([np.resize(GROUP, length) for length in np.random.default_rng(0).integers(500, 900, 20)])
    assert find_repetition((trace(kinds, ("I", "B", "P")),)).pattern == tuple(GROUP)


def test_frequent_scene_cuts_keep_each_kind_in_its_share():
    kinds = np.concatenate([np.resize(GROUP, length) for length in np.random.default_rng(0).integers(10, 90, 400)])
    pattern = find_repetition((trace(kinds, ("I", "B", "P")),)).pattern
    np.testing.assert_allclose(np.bincount(pattern) / len(pattern), np.bincount(kinds) / len(kinds), rtol=0.02)


def test_a_period_is_found_without_labels_in_recordings_that_start_anywhere():
    rng = np.random.default_rng(0)
    sizes = np.resize([9, 1, 1, 1, 1], 2000) * rng.lognormal(0, 0.2, 2000)
    found = find_repetition((trace(sizes), trace(sizes[2:503])))
    assert found.pattern == (1, 0, 0, 0, 0)
    np.testing.assert_array_equal(found.kinds, np.r_[sizes, sizes[2:503]] > 3)


@pytest.mark.parametrize("events", [40, 300, 20_000])
@pytest.mark.parametrize("pole", [0, 0.99])
def test_chance_shows_no_period(events, pole):
    for seed in range(5):
        values = scipy.signal.lfilter(
            [(1 - pole**2) ** 0.5], [1, -pole], np.random.default_rng(seed).normal(size=events)
        )
        assert find_repetition((trace(np.exp(values)),)) is None
        assert find_repetition((trace(values > 0, ("a", "b")),)) is None


def test_a_cycle_is_found():
    poles = 0.98 * np.exp(np.array([2j, -2j]) * np.pi / 7)
    values = scipy.signal.lfilter([1], np.poly(poles).real, np.random.default_rng(0).normal(size=20_000))
    assert find_resonance(values[:, None])[0] == pytest.approx(7, rel=0.03)


def test_labels_that_are_common_only_at_the_end_show_no_period():
    assert find_repetition((trace([*range(2, 34), *[0, 1] * 4], tuple(map(str, range(34)))),)) is None
