"""Averages of models, and noise on them."""

import jax
import numpy as np
import pytest

import jtraffic as jt
from jtraffic.engine.parameters import Constant
from jtraffic.engine.request import check_model
from jtraffic.marginals.hermite import CELLS, MASSES
from jtraffic.marginals.ticked import PaddedTable


def mixed(first, second, weight=0.5):
    return jax.tree.map(lambda a, b: np.float32(weight * np.asarray(a) + (1 - weight) * np.asarray(b)), first, second)


def model_of(seed, scale=1.0, knots=256):
    table = jt.Table.from_sample(scale * np.random.default_rng(seed).lognormal(0, 1.5, 4000), knots=knots)
    padded = PaddedTable(np.asarray(table.cells), table.values, lattice=(0, 0))
    return jt.TransformedGaussian(jt.Arma.from_coefficients(), [padded], ["size"])


def mean(model):
    return MASSES @ np.interp(np.arange(CELLS), model.marginals[0].cells, model.marginals[0].values)


@pytest.mark.parametrize("weight", [0.02, 1 / 3, 0.5, 0.6, 0.9])
def test_an_average_of_constants_lies_between_them_even_after_decay(weight):
    rng = np.random.default_rng(0)
    first, second = np.float32(rng.normal(size=(2, 1000)) * 10.0 ** rng.integers(-6, 6, 1000))
    first[:100], second[100:200] = second[:100], 0
    constant = jax.tree.map(lambda leaf: leaf * 0.01, mixed(Constant.of(first), Constant.of(second), weight))
    slack = 1e-5 * np.maximum(abs(first), abs(second))
    for found in map(np.asarray, (constant, jax.jit(lambda constant: constant.value)(constant))):
        assert np.all((np.minimum(first, second) - slack <= found) & (found <= np.maximum(first, second) + slack))
        assert np.array_equal(found[:100], first[:100])


@pytest.mark.parametrize(("weight", "decay"), [(1, 1), (1, 0.01), (0.5, 1), (0.6, 0.9), (0.9, 1)])
def test_a_constant_that_is_read_in_one_pass_is_the_same(weight, decay):
    pair = map(Constant.of, np.random.default_rng(0).normal(size=(2, 1000)).astype(np.float16))
    constant = jax.tree.map(lambda leaf: leaf * decay, mixed(*pair, weight))
    assert np.array_equal(jax.jit(Constant.value_in_one_pass)(constant), constant)


def test_an_average_of_like_fits_has_the_average_law_and_says_that_it_cannot_be_saved(tmp_path):
    first, second = model_of(0), model_of(1, scale=2)
    check_model(middle := mixed(first, second))
    assert mean(middle) == pytest.approx((mean(first) + mean(second)) / 2, rel=0.1)
    with pytest.raises(jt.InputError, match="cannot be saved"):
        jt.save(middle, tmp_path / "model.json")


@pytest.mark.parametrize("compiled", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_an_average_of_unlike_tables_is_refused(compiled):
    middle = mixed(model_of(0), model_of(1, knots=32))
    with pytest.raises(jt.InputError, match="too unlike"):
        compiled(lambda key: jt.generate(middle, key, length=1))(jax.random.key(0))


def test_noise_moves_no_constant_and_is_refused_if_it_scrambles_a_table():
    rng = np.random.default_rng(0)

    def noisy(model):
        return jax.tree.map(lambda leaf: np.float32(leaf + 0.01 * rng.normal(size=leaf.shape)), model)

    check_model(large := noisy(model_of(0, scale=100)))
    assert np.array_equal(large.marginals[0].cells, model_of(0, scale=100).marginals[0].cells)
    with pytest.raises(jt.InputError, match="jt.trainable"):
        jt.generate(noisy(model_of(0, scale=0.001)), jax.random.key(0), length=1)
