import numpy as np
import pytest

import jtraffic as jt
from tests.simulated import assert_moments, recordings, simulate

PAPER = {"hurst": 0.7, "window": 32, "windows": 64, "peak": 100}
FREE = {"hurst": 0.8, "window_hurst": 0.6, "window": 16, "mean": 50}


def test_a_repeated_pattern_makes_the_trace_periodic():
    model = jt.cascade(**PAPER, pattern="repeated")
    windows = simulate(model).reshape(256, 64, 32)
    np.testing.assert_allclose(windows.sum(axis=2).max(axis=1), 100, rtol=1e-5)
    shares = windows / windows.sum(axis=2, keepdims=True)
    np.testing.assert_allclose(shares[:, 0], shares[:, -1], rtol=1e-5)
    assert np.subtract(*model.correlation([32, 16])[:, 0, 0]) > 0.2
    assert_moments(model, windows.reshape(256, -1), (1, 16, 32), slack=0.04)


def test_fresh_patterns_do_not():
    model = jt.cascade(**FREE)
    assert np.all(np.diff(model.correlation([1, 2, 8, 16])[:, 0, 0]) < 0)
    assert_moments(model, simulate(model), (1, 2, 8, 16), slack=0.02)


def test_the_mirrored_cascade_is_an_outer_product_of_one_series():
    square = simulate(jt.cascade(**PAPER | {"windows": 32}, pattern="mirrored"), 1, 1024).reshape(32, 32)
    np.testing.assert_allclose(square, square.T, rtol=1e-5)


def test_whole_output_keeps_each_load_at_three_levels_where_integer_parts_lose_it():
    options = PAPER | {"window": (4, 8), "window_hurst": (0.9, 0.5)}
    exact, whole = (simulate(jt.cascade(**options, whole=whole), 16).reshape(16, 64, 32) for whole in (False, True))
    assert np.all(whole % 1 == 0) and whole.min() == 0
    assert abs(whole.sum(axis=2) - exact.sum(axis=2)).max() < 1
    assert np.all(whole.sum(axis=2).max(axis=1) == 100)
    assert np.floor(exact).sum() < 0.7 * exact.sum()


def test_the_exponent_is_one_minus_denseness_over_denseness_and_lowers_hurst():
    def loads(denseness):
        return simulate(jt.cascade(**FREE | {"denseness": denseness})).reshape(256, -1, 16).sum(axis=2)

    sparse, dense = loads(0.3), loads(0.9)
    assert np.log2(sparse).std() == pytest.approx(0.7 / 0.3, rel=0.04)
    assert jt.stats.estimate_hurst(dense, "whittle").hurst.mean() == pytest.approx(0.8, abs=0.025)
    assert jt.stats.estimate_hurst(sparse, "whittle").hurst.mean() < 0.72


def test_a_fit_recovers_the_model():
    fitted = jt.fit(recordings(simulate(jt.cascade(**FREE))), "cascade", window=16)
    np.testing.assert_allclose([noise.hurst for noise in fitted.noises], [0.8, 0.6], atol=0.04)
    np.testing.assert_allclose(np.exp(fitted.log_spreads), np.log(2), rtol=0.08)
    assert fitted.load == pytest.approx(50, rel=0.06)


def test_a_cascade_with_a_peak_does_not_run_past_its_windows():
    with pytest.raises(jt.InputError, match="ends after 2,048 slots"):
        simulate(jt.cascade(**PAPER), 1, 2049)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (PAPER | {"mean": 3}, "either"),
        (PAPER | {"pattern": "mirrored"}, "equal"),
        (PAPER | {"denseness": 1}, "denseness"),
        (PAPER | {"peak": 0.5, "whole": True}, "whole peak"),
        (FREE | {"window_hurst": (0.5, 0.6)}, "window_hurst"),
        (FREE | {"denseness": 0.05}, "never reach"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(jt.InputError, match=words):
        jt.cascade(**options)
