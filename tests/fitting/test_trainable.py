"""Training moves a model's law in proportion, whatever its unit, and leaves alone what is no parameter."""

import json

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
import scipy.stats

import jtraffic as jt
from jtraffic.engine.parameters import Constant
from jtraffic.models.wrappers.labelled import with_labels
from tests.release.record import MODEL_FILES
from tests.zoo import ZOO

SCORES = np.float32(scipy.stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000))


def released(name):
    return jt.load(MODEL_FILES / "v1" / f"ready-{name}.json")


def quantiles(table):
    return np.asarray(jax.jit(lambda table: table.sample(table.prepare(), SCORES, None))(table))


def train(model, optimiser, loss, steps=100):
    def step(carry, _):
        model, state = carry
        updates, state = optimiser.update(jax.grad(loss)(model), state, model)
        return (optax.apply_updates(model, updates), state), None

    return jax.jit(lambda model: jax.lax.scan(step, (model, optimiser.init(model)), length=steps)[0][0])(model)


class Aim(jt.Loss):
    mean: jax.Array

    def __call__(self, model, key=None):
        return (model.mean()[0] - self.mean) ** 2


@pytest.mark.parametrize("masked", [True, False])
def test_adamw_reaches_a_mean_gap_and_keeps_the_shape_of_the_law(masked, tmp_path):
    start = released("ethernet")
    aim, optimiser = Aim(1.2 * start.mean()[0]), optax.adamw(1e-2, weight_decay=0.01)
    model = train(start, optax.masked(optimiser, jt.trainable(start)) if masked else optimiser, aim)
    assert model.mean()[0] == pytest.approx(float(aim.mean), rel=0.01)
    ratios = quantiles(model.marginals[0]) / quantiles(start.marginals[0])
    assert ratios.min() > 0.98 and ratios.max() < 1.25
    decay = np.asarray(model.marginals[0].values).max() / np.asarray(start.marginals[0].values).max()
    assert decay == (1 if masked else pytest.approx((1 - 1e-2 * 0.01) ** 100, rel=1e-4))
    jt.save(model, tmp_path / "model.json")
    saved = json.loads((tmp_path / "model.json").read_text())["model"]
    original = json.loads((MODEL_FILES / "v1/ready-ethernet.json").read_text())["model"]
    assert saved["latent"]["period"] == original["latent"]["period"]
    assert [table["cells"] for table in saved["marginals"]] == [table["cells"] for table in original["marginals"]]
    np.testing.assert_allclose(jt.load(tmp_path / "model.json").mean(), model.mean(), rtol=1e-5)


LAWS = {
    "table": lambda unit: jt.Table.from_sample(unit * np.repeat([0, 0.3, 1.1, 4.7], 50)),
    "polynomial": lambda unit: jt.Polynomial(unit * np.array([1, 0.5, 0.1])),
    "johnson": lambda unit: jt.Johnson("SL", 0.0, 2.0, 0.1 * unit, unit),
}


@pytest.mark.parametrize("law", LAWS)
def test_minimise_takes_the_same_steps_in_any_unit(law):
    paths = []
    for unit in (1e-6, 1e3 + 0.01):
        start = jt.TransformedGaussian(jt.Arma.from_coefficients([0.5]), [LAWS[law](unit)], ["gap"])
        model, losses = jt.minimise(start, Aim(3 * start.mean()[0]), history=True)
        assert model.mean()[0] == pytest.approx(3 * float(start.mean()[0]), rel=1e-3)
        paths.append(losses[:40] / unit / unit)
    np.testing.assert_allclose(*paths, atol=1e-3 * paths[0][0])
    if law == "table":
        before, after = (np.unique(quantiles(each.marginals[0])) for each in (start, model))
        np.testing.assert_allclose(after, 3 * before, rtol=0.01)


def test_the_values_of_a_table_have_a_gradient_of_their_own():
    def mean(top):
        return jt.Table([0, 4095, 4096, 8191], [0, 0, top, top]).cell_means()[4095:4097].mean()

    assert jax.jit(jax.grad(mean))(3.0) == 0.5


@pytest.mark.parametrize("name", ["video", "llm-batched"])
def test_the_latent_process_can_be_picked_through_wrappers(name):
    model = jt.scale(released(name), rate=2)
    moving = eqx.filter(model, jt.trainable(model, lambda model: model.latent))
    assert {id(leaf) for leaf in jax.tree.leaves(moving)} == {
        id(leaf) for leaf in jax.tree.leaves(model.latent) if leaf is not model.latent.period.signs
    }


def test_a_mask_passes_over_what_is_no_float():
    mask = jt.trainable({"weights": np.ones(2), "count": np.arange(2), "act": np.tanh, "fixed": Constant.of(1.0)})
    assert (mask["weights"], mask["count"], mask["act"], mask["fixed"].signs) == (True, False, False, False)


def test_a_constant_keeps_every_digit_under_decay_and_half_precision():
    values = np.float32([[0, -1.5e-30], [8191, np.pi]])
    worn = jax.tree.map(lambda leaf: (leaf * 0.01).astype("bfloat16"), jax.jit(Constant.of)(values))
    np.testing.assert_array_equal(worn, values)
    np.testing.assert_array_equal(jax.jit(lambda constant: constant.value)(worn), values)


def test_labels_hold_only_their_own_table_in_a_correlation():
    tables = jt.Table.from_sample([0, 1, 2] * 4), jt.Table.from_sample(np.arange(1, 30) ** 2)
    plain = jt.TransformedGaussian(ZOO["bank"]().latent, tables, ("type", "size"))
    slope = jax.jit(jax.grad(lambda model: model.correlation([1]).sum()))
    labels, sizes = slope(with_labels(plain, {"type": ("I", "P", "B")})).model.marginals
    assert not labels.log_gains.any() and sizes.log_gains.any()
    np.testing.assert_allclose(sizes.log_gains, slope(plain).marginals[1].log_gains, atol=1e-5)
