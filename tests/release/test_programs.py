"""Programs written for release 0.3.0, which rely on more than the signatures of public names."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jtraffic as jt
from jtraffic.engine.xla.compiling import cpu_options
from jtraffic.models.stacking import members
from jtraffic.models.wrappers.labelled import with_labels
from tests.release.built import BUILT
from tests.release.pins import assert_as_then
from tests.release.record import KEPT, LENGTH, SHORT_BLOCK, kept_steps, recorded
from tests.release.uses import SEED, sample


def test_the_weights_of_a_default_fits_latent_process_train_under_its_wrappers():
    """`fit_many` gave tables over a pole bank, and now gives default fits."""
    model = with_labels(jt.scale(sample("v1/banked"), rate=2), {"size": ("small", "large")})

    def swing(model, key):
        return jt.generate(model, key, streams=2, length=512)[..., 0].reshape(-1, 32).mean(axis=1).std()

    free = jt.trainable(model, lambda model: model.latent.weights)
    moving, fixed = eqx.partition(model, free)
    (weights,) = jax.tree.leaves(moving)
    assert weights is model.latent.weights
    slope = jax.grad(lambda moving: swing(eqx.combine(moving, fixed), jax.random.key(0)))
    slopes = jax.jit(slope, compiler_options=cpu_options("hasty"))(moving).latent.weights
    assert np.isfinite(slopes).all() and slopes.any()


@pytest.mark.parametrize("name", ["mmpp", "mginf"])
def test_a_saved_model_stacks_with_one_that_is_built_with_a_faster_algorithm(name, tmp_path):
    models = [sample(f"v1/{name}"), BUILT[name]()]
    jt.save(jt.stack(models), tmp_path / "both.json")
    assert eqx.tree_equal(members(jt.load(tmp_path / "both.json")), models, typematch=True)


def test_each_row_of_such_a_stack_keeps_its_streams():
    draw = jax.vmap(lambda model: jt.generate(model, jax.random.key(SEED), length=LENGTH))
    both = jt.stack([sample("v1/mmpp"), BUILT["mmpp"]()])
    saved, built = np.asarray(jax.jit(draw, compiler_options=cpu_options("hasty"))(both))
    assert_as_then(saved[:, KEPT], recorded("meanings")["v1/mmpp"]["streams"][:1])
    assert_as_then(kept_steps(built[:, :SHORT_BLOCK]), recorded("built")["mmpp"][0][:1])


def test_such_a_stack_still_has_the_methods_of_its_family():
    built = jt.mmpp(rates=[20, 200], switching=[[0, 0.5], [2, 0]])
    rates = jax.vmap(lambda model: model.rate())(jt.stack([built, sample("v1/mmpp")]))
    np.testing.assert_allclose(rates, [0.8 * 20 + 0.2 * 200, 0.8 * 10 + 0.2 * 100], rtol=1e-5)
