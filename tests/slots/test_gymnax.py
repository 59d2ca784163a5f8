"""The example of a gymnax environment, driven by a saved fit."""

import jax
import numpy as np
import pytest

from jtraffic.engine.xla.compiling import cpu_options
from tests.zoo import ZOO

pytest.importorskip("gymnax")
from experiments.training.gymnax_link import Link, Params, rollout  # noqa: E402


def test_episodes_end_and_begin_afresh():
    """The loop closes over the environment's arrays, at which XLA once aborted."""
    model = ZOO["banked"]()
    link, keys = Link(model, seconds=30 * float(model.mean()[0])), jax.random.split(jax.random.key(0), 64)
    run = jax.vmap(lambda key: rollout(link, Params(max_steps_in_episode=4), 0.0, key, 8))
    seen, rewards, is_over = map(np.asarray, jax.jit(run, compiler_options=cpu_options("hasty"))(keys))
    assert np.array_equal(is_over, np.tile([False, False, False, True], (64, 2)))
    loads, backlogs = seen.reshape(128, 4, 2).transpose(2, 0, 1)
    assert len(np.unique(loads, axis=0)) == 128
    np.testing.assert_allclose(backlogs[:, 0], np.maximum(loads[:, 0] - 0.5, 0), atol=1e-6)
    np.testing.assert_allclose(rewards, -0.25 - seen[..., 1], atol=1e-5)
