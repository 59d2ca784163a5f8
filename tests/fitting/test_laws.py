"""A descent keeps the laws if it is told to, and otherwise says that they moved."""

import jax
import numpy as np
import pytest

import jtraffic as jt


def longer_and_stickier(model, key):
    return (model.mean()[0] / 3 - 1) ** 2 + (model.latent.correlation([1])[0, 0, 0] - 0.8) ** 2


def test_keep_laws_trains_only_the_order():
    model = jt.arta(np.random.default_rng(0).exponential(size=200), ar=[0.2], channel="gap")
    kept = jt.minimise(model, longer_and_stickier, keep_laws=True, steps=200)
    jax.tree.map(np.testing.assert_array_equal, kept.marginals, model.marginals)
    assert kept.latent.coefficients()[0] == pytest.approx([0.8], abs=0.01)
    with pytest.warns(RuntimeWarning, match="moved the law of gap by 0.[1-9]"):
        jt.minimise(model, longer_and_stickier, steps=200)


def test_a_model_with_no_latent_process_cannot_keep_its_laws():
    with pytest.raises(jt.InputError, match="needs a latent process"):
        jt.minimise(jt.mmpp(rates=[1, 2], switching=1 - np.eye(2)), longer_and_stickier, keep_laws=True)
