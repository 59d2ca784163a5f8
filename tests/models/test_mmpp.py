import numpy as np
import pytest
import scipy.linalg

import jtraffic as jt
from tests.simulated import assert_mean, assert_moments, assert_stationary_start, recordings, simulate

D0 = np.array([[-6.0, 1.0, 0.0], [0.2, -1.0, 0.3], [0.0, 0.5, -30.0]])
D1 = np.array([[4.0, 0.0, 1.0], [0.1, 0.4, 0.0], [0.5, 0.0, 29.0]])


def two_states(rates=(10, 100), up=0.5, down=2.0):
    return jt.mmpp(rates=rates, switching=[[0, up], [down, 0]])


def test_gap_forms_are_the_textbooks():
    model = jt.markov_arrivals(D0, D1)
    law = scipy.linalg.null_space((D0 + D1).T)[:, 0]
    law /= law.sum()
    rate, times = law @ D1.sum(axis=1), np.linalg.inv(-D0)
    after = law @ D1 / rate
    second = 2 * after @ times @ times.sum(axis=1)
    products = [after @ times @ np.linalg.matrix_power(times @ D1, lag) @ times.sum(axis=1) for lag in (1, 2, 10, 100)]
    np.testing.assert_allclose(model.stationary(), law, rtol=1e-5)
    np.testing.assert_allclose(model.gap_moments(2), [1 / rate, second], rtol=1e-5)
    expected = (np.array(products) - rate**-2) / (second - rate**-2)
    np.testing.assert_allclose(model.correlation([1, -2, 10, 100])[:, 0, 0], expected, atol=1e-5)


@pytest.mark.parametrize(("up", "down"), [(0.5, 2.0), (1e-6, 3e-6)])
def test_dispersion_is_heffes_and_lucantonis_however_slow_the_chain(up, down):
    times, total = np.geomspace(0.01, 1e8, 6), up + down
    excess = 2 * up * down * 90**2 / (total**2 * (10 * down + 100 * up))
    expected = 1 + excess * (1 + np.expm1(-total * times) / (total * times))
    np.testing.assert_allclose(two_states(up=up, down=down).dispersion(times), expected, rtol=1e-3)


def test_events_and_counts_of_a_map_follow_the_closed_forms():
    events = jt.markov_arrivals(D0, D1)
    for model in events, events.counts(0.7):
        values = simulate(model, 2048, 256)
        assert_moments(model, values)
        assert_stationary_start(model, values)


RING = 0.3 * np.roll(np.eye(12), 1, axis=1) + 0.1 * np.roll(np.eye(12), 5, axis=1)


@pytest.mark.parametrize(
    "build",
    [
        lambda: two_states(),
        lambda: two_states(rates=(0, 50), up=3),
        lambda: two_states(rates=(1, 9), up=20, down=30),
        lambda: two_states(up=1e-4, down=1e-3),
        lambda: jt.mmpp(rates=[7], switching=[[0]]),
        lambda: jt.mmpp(rates=np.geomspace(2, 60, 12), switching=RING),
    ],
    ids=["bursts", "on and off", "many switches a gap", "rare switches", "one state", "twelve states"],
)
def test_gaps_that_are_drawn_stay_by_stay_follow_the_closed_forms(build):
    model = build()
    values = simulate(model, 512, 2048)
    assert_moments(model, values)
    assert_stationary_start(model, values)


def test_a_state_is_left_at_rate_r_ii_not_its_inverse():
    """Shares of time in proportion to 1 / 0.5 and 1 / 2 give 28 events a second; inverse rates would give 82."""
    assert_mean(simulate(two_states(), 512, 2048).mean(axis=1), 1 / 28)


def test_a_fit_recovers_the_rates_and_keeps_other_channels():
    gaps = simulate(two_states(), 512, 2048)[:128]
    sizes = np.random.default_rng(0).choice([64, 1500], gaps.shape)
    traces = [jt.Trace(("size", "gap"), np.stack(pair, axis=1)) for pair in zip(sizes, gaps, strict=True)]
    fitted = jt.fit(traces, "mmpp", states=2)
    d0, d1 = map(np.asarray, fitted.matrices())
    low, high = np.argsort(np.diag(d1))
    np.testing.assert_allclose(
        [d1[low, low], d1[high, high], d0[low, high], d0[high, low]], [10, 100, 0.5, 2], rtol=0.1
    )
    np.testing.assert_allclose(fitted.mean(), [sizes.mean(), gaps.mean()], rtol=0.003)


def test_a_fit_refuses_a_clock():
    with pytest.raises(jt.InputError, match="like a clock"):
        jt.fit(recordings(np.ones((1, 100)), "gap"), "mmpp")


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: two_states(rates=(0, 0)), "zero"),
        (lambda: two_states(rates=(1, -1)), "negative"),
        (lambda: two_states(rates=(1, 2, 3)), "same states"),
        (lambda: two_states(up=0), "reachable"),
        (lambda: two_states(up=1e9, down=1e9), "too often"),
        (lambda: two_states().counts(1e6), "narrower"),
        (lambda: jt.mmpp(rates=[1, 2], switching=[[0.9, 0.1], [0.2, 0.8]]), "not probabilities"),
        (lambda: jt.markov_arrivals(D1, D0), "swapped"),
        (lambda: jt.markov_arrivals(D0, 2 * D1), "sum to 0"),
    ],
)
def test_bad_input(build, words):
    with pytest.raises(jt.InputError, match=words):
        build()
