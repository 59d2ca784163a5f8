"""Compare the gradient of a likelihood with its finite differences."""

import jax
import numpy as np

import jtraffic as jt
from jtraffic.engine.xla.compiling import cpu_options
from jtraffic.fitting.trainable import units

STEP = 0.02  # near the 0.03 that `jt.minimise` takes


def assert_slopes_are_differences(model, events):
    """Each leaf that trains is moved at random, and the likelihood's change must be what the gradient says.

    Each of the two has the standard error of a mean over the events, so they may differ by twice that. The model is
    first put off the truth, so that some changes are far larger.
    """
    rng, (leaves, structure) = np.random.default_rng(0), jax.tree.flatten(model)
    sizes, free = jax.tree.leaves(units(model)), np.flatnonzero(jax.tree.leaves(jt.trainable(model)))
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(model)]
    # A discrete law's values are atoms, which no step can move and keep.
    free = [at for at in free if not paths[at].endswith(".values")]
    steps = {at: np.float32(STEP * np.asarray(sizes[at]) * rng.uniform(-0.5, 1.5, leaves[at].shape)) for at in free}
    leaves = [np.asarray(leaf) + 15 * steps.get(at, 0) for at, leaf in enumerate(leaves)]

    def mean(leaves):
        found = jt.log_prob(jax.tree.unflatten(structure, leaves), events)
        return found.mean(), found

    slopes_and_each, clear = jax.jit(jax.grad(mean, has_aux=True), compiler_options=cpu_options("hasty")), 0
    slopes = slopes_and_each(leaves)[0]
    assert all(np.isfinite(slope).all() for slope in slopes)
    for at, step in steps.items():
        up, down = (slopes_and_each([*leaves[:at], leaves[at] + by, *leaves[at + 1 :]])[1] for by in (step, -step))
        changes = np.subtract(up, down, dtype=float) / 2
        error = 2 * changes.std() / len(changes) ** 0.5 + 1e-6
        assert abs(np.vdot(slopes[at], step) - changes.mean()) < error, paths[at]
        clear += abs(changes.mean()) > 2 * error
    assert clear
