import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import jtraffic as jt
from jtraffic.stats.correlation import pooled_correlation


def test_losses_compose_and_parts_freeze():
    values = scipy.signal.lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(50_000, 1)), axis=0)
    loss = 2 * jt.CorrelationLoss.from_trace(jt.Trace(("value",), values)) + (
        lambda model, key: (model.mean()[0] - 3) ** 2
    )
    start = jt.tarma(ar=[0.1], polynomial=[1, 1])
    moved = jt.minimise(start, loss, free=lambda model: model.latent, steps=200)
    assert moved.latent.coefficients()[0] == pytest.approx([0.7], abs=0.015)
    np.testing.assert_array_equal(moved.marginals[0].coefficients, [1, 1])
    assert float(loss(moved, None)) == pytest.approx(4, abs=0.01)


class Square(jt.Loss):
    def __call__(self, x, key):
        return x**2


@pytest.mark.parametrize(
    ("combine", "expected"),
    [
        (lambda loss: sum([loss, loss]), 18),
        (lambda loss: loss / 2, 4.5),
        (lambda loss: np.float32(2) * loss - 1, 17),
        (lambda loss: 1 - loss, -8),
        (lambda loss: (lambda x, key: x) + -loss * jnp.array(2), -15),
    ],
)
def test_losses_follow_arithmetic(combine, expected):
    assert combine(Square())(3.0, None) == expected


@pytest.mark.parametrize("combine", [lambda x: x + "1", lambda x: x * x, lambda x: x / 0, lambda x: x * np.nan])
def test_other_arithmetic_is_refused_at_once(combine):
    with pytest.raises(jt.InputError, match="a loss"):
        combine(Square())


def test_a_step_with_no_finite_gradient_is_skipped_and_the_rest_go_on():
    def loss(x, key):
        return (x - 2) ** 2 * jnp.where(jax.random.uniform(key) < 0.25, jnp.nan, 1)

    moved, losses = jt.minimise(0, loss, steps=300, rate=0.1, history=True)
    assert moved == pytest.approx(2, abs=0.01)
    assert losses.shape == (300,) and np.isnan(losses).mean() == pytest.approx(0.25, abs=0.1)
    assert np.nanmax(losses) == 4 and np.nanmax(losses[-20:]) < 1e-4


def test_a_descent_that_cannot_move_says_so():
    with pytest.warns(RuntimeWarning, match="NaN or infinite in 5 of 5 steps"):
        assert jt.minimise(jnp.array(-1.0), lambda x, key: jnp.sqrt(x), steps=5) == -1


def test_descents_run_side_by_side_with_a_history_each():
    moved, losses = jax.vmap(lambda aim: jt.minimise(0.0, lambda x, key: (x - aim) ** 2, history=True))(jnp.arange(3.0))
    np.testing.assert_allclose(moved, [0, 1, 2], atol=1e-3)
    np.testing.assert_array_equal(losses[:, 0], [0, 1, 4])


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"free": lambda model: model.weights}, "has latent, marginals"),
        ({"free": lambda model: ()}, "nothing to train"),
        ({"free": "latent"}, "must be a function"),
        ({"rate": "fast"}, "positive number"),
        ({"loss": lambda model, key: model.mean()}, r"shape \(1,\)"),
    ],
)
def test_bad_requests_are_named(options, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        jt.minimise(jt.tarma(ar=[0.5]), **{"loss": lambda model, key: model.mean()[0]} | options)


def test_no_pair_of_events_spans_two_recordings():
    # Within each recording the values never change; joined, they would fall to -1 at each seam.
    series = [np.full((4, 1), level) for level in (1.0, -1.0, 1.0, -1.0)]
    np.testing.assert_allclose(pooled_correlation(series, 3)[:, 0, 0], 1, atol=1e-6)
