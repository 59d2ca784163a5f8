import jax
import numpy as np
import pytest
import scipy.signal

import jtraffic as jt
from tests.simulated import assert_mean, assert_moments, assert_stationary_start, recordings, simulate

VIDEO = {
    "mean": 30,
    "ar": [0.98, 0.4],
    "deviations": [4, 3],
    "change": 0.02,
    "change_means": [80, 55],
    "change_deviations": [6, 4],
}


@pytest.mark.parametrize("changes", [{}, {"mean": 2, "ar": [0.9, -0.5], "change": 0.3, "change_means": [1, 9]}])
def test_simulation_follows_the_closed_forms_even_when_cut_at_zero(changes):
    model = jt.scene_video(**VIDEO | changes)
    values = simulate(model)
    assert values.min() >= 0
    assert_moments(model, values)
    assert_stationary_start(model, values)


def test_changes_take_their_stationary_share_and_come_in_order():
    values = simulate(jt.scene_video(**VIDEO | {"change": 0.25, "change_means": [2000, 1000]}))
    assert_mean((values > 1500).mean(axis=1), 0.25 / 1.5)
    np.testing.assert_array_equal(values[:, :-1] > 1500, abs(values[:, 1:] - 1000) < 500)


def test_the_mean_of_an_ar_term_is_b_mu_over_one_minus_a():
    """The recursion itself, against our model with that mean. The printed a·b·μ / (1 - a) would be 18."""
    a, b, mu = 0.9, 2.0, 1.0
    plain = scipy.signal.lfilter([b], [1, -a], np.random.default_rng(0).normal(mu, 1, (200, 2000)))[:, 200:]
    terms = {"mean": b * mu / (1 - a), "ar": [a, 0], "deviations": [b / np.sqrt(1 - a * a), 0], "change": 0}
    assert_moments(jt.scene_video(**VIDEO | terms), plain)


def test_a_very_slow_term_neither_stalls_nor_drifts_in_float32():
    """Over h frames an AR(1) term of variance 1 changes with the variance 2·(1 - a^h)."""
    a, terms = 1 - 1e-8, {"mean": 0, "deviations": [1, 0], "change": 0, "signed": True}
    values = simulate(jt.scene_video(**VIDEO | terms | {"ar": [a, 0]}), 512, 4096).reshape(512, -1).astype(float)
    assert_mean((values[:, -1] - values[:, 0]) ** 2, 2 * (1 - a**4095))


def test_the_gradient_of_generated_frames_is_near_their_finite_difference():
    @jax.jit
    @jax.value_and_grad
    def roughness(slow):
        model = jt.scene_video(**VIDEO | {"ar": [slow, 0.4], "change": 0})
        return (jax.numpy.diff(jt.generate(model, jax.random.key(0), streams=3, length=256), axis=1) ** 2).mean()

    np.testing.assert_allclose(roughness(0.8)[1], (roughness(0.81)[0] - roughness(0.79)[0]) / 0.02, rtol=0.01)


def test_float32_samples_in_64_bit_mode():
    model = jt.scene_video(**VIDEO)
    with jax.enable_x64():
        assert jax.eval_shape(lambda: jt.generate(model, jax.random.key(0), length=32)).dtype == np.float32


def test_a_fit_recovers_the_model():
    fitted = jt.fit(recordings(simulate(jt.scene_video(**VIDEO))[:128]), "scene")
    np.testing.assert_allclose(fitted.means, [30, 80, 55], rtol=0.03)
    np.testing.assert_allclose(1 - np.tanh(fitted.poles), [0.02, 0.6], rtol=0.25)
    np.testing.assert_allclose(np.exp(fitted.spreads), [4, 3, 6, 4], rtol=0.15)
    assert fitted.stationary()[1] == pytest.approx(0.02 / 1.04, rel=0.05)


@pytest.mark.parametrize("changes", [{"ar": [1, 0]}, {"ar": 0.5}, {"change": 1}, {"deviations": [-1, 1]}])
def test_bad_input(changes):
    with pytest.raises(jt.InputError, match="must|chance"):
        jt.scene_video(**VIDEO | changes)
