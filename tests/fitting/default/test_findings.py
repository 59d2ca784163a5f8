"""What the default finds in a trace before it fits."""

import numpy as np
import pytest
import scipy.signal

import jtraffic as jt
from jtraffic.fitting.default.quantities import find_season
from jtraffic.fitting.default.tables import find_lattice, quantiles, trace_tables
from jtraffic.fitting.default.transforms.clock_cycle import find_clock_cycle
from jtraffic.fitting.replica.model import varies_slowly
from jtraffic.stats.rules import find_rules


def wandering(seed, pole, events):
    noise = np.random.default_rng(seed).normal(size=events)
    return np.exp(0.5 * scipy.signal.lfilter([(1 - pole**2) ** 0.5], [1, -pole], noise))


@pytest.mark.parametrize(("origin", "tick"), [(0, 0.001), (0, 512), (28, 1280), (0, 1 / 30), (0, 1 / 1024)])
def test_values_stay_on_their_lattice(origin, tick):
    stamps = np.cumsum(origin + tick * np.random.default_rng(0).geometric(0.003, 3000))
    assert find_lattice(np.diff(stamps)) == pytest.approx((origin, tick))
    counts = (quantiles(*trace_tables(jt.Trace(("gap",), np.diff(stamps)[:, None]))) - origin) / tick
    np.testing.assert_allclose(counts, counts.round(), atol=1e-3)


def test_continuous_values_have_no_lattice():
    assert find_lattice(np.random.default_rng(0).exponential(size=1000)) is None


@pytest.mark.parametrize("pole", [0, 0.9, 0.999])
def test_chance_shows_no_season_and_no_cycle(pole):
    for seed in range(5):
        values = wandering(seed, pole, 5000)
        assert find_season(values[None], [5000]).period == 1
        gaps = values * np.random.default_rng(seed).exponential(size=5000)
        assert find_clock_cycle(jt.Trace(("gap",), gaps[:, None])) is None


@pytest.mark.parametrize(
    "pattern", [[9, 1, 1, 3, 1, 1, 3, 1, 1, 3, 1, 1], [8] + [1] * 249, 2 + np.sin(np.arange(288) / 288 * 2 * np.pi)]
)
def test_a_season_is_found_with_its_shape(pattern):
    values = np.resize(pattern, 12_000) * wandering(0, 0.5, 12_000) ** 0.3
    season = find_season(values[None], [12_000])
    assert season.period == len(pattern)
    np.testing.assert_allclose(season.factors[0], pattern / np.mean(pattern), rtol=0.15)


@pytest.mark.parametrize(("pole", "slowly"), [(0, False), (0.8, False), (0.99, True), (0.9999, True)])
def test_slow_variation_is_seen_at_any_scale_of_a_long_trace(pole, slowly):
    assert varies_slowly(jt.Trace(("gap",), wandering(0, pole, 10**6)[:, None])) == slowly


def test_a_rare_kind_of_frame_sets_the_period():
    kinds = np.resize([0, 0, 0, 2] * 3 + [0, 0, 0, 1.6], 8000)
    assert find_season(np.stack([kinds, (1 + kinds) * wandering(0, 0.9, 8000)]), [8000]).period == 16


def test_a_cycle_of_an_unusual_period_is_found():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 2000, 30_000))
    times = times[rng.random(30_000) < (1 + 0.5 * np.cos(2 * np.pi * times / 137)) / 1.5]
    cycle = find_clock_cycle(trace := jt.Trace(("gap",), np.diff(times)[:, None]))
    assert cycle.period == pytest.approx(137, rel=0.005)
    assert (cycle.rates.min(), cycle.rates.max()) == pytest.approx((0.5, 1.5), abs=0.06)
    assert find_clock_cycle(cycle.remove(trace)) is None


def test_rules_are_found_only_where_every_row_keeps_them():
    rng = np.random.default_rng(0)
    first, other = rng.integers(1, 100, (2, 2000))
    second, part = np.minimum(rng.integers(1, 100, 2000), 150 - first), rng.integers(0, other + 1)
    nearly = first + other + (np.arange(2000) == 777)
    values = np.stack([first + second, first, second, other, part, nearly * 1000], axis=1)
    sums, caps = find_rules(jt.Trace(("total", "a", "b", "c", "d", "e"), values))
    assert list(map(str, [*sums, *caps])) == ["total = a + b", "a + b <= 150", "d <= c"]
