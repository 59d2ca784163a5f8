"""A stream's checkpoint that a release took, as the manual says, resumes with the block that came next then."""

import json

import equinox as eqx
import numpy as np
import pytest

from jtraffic.engine.xla.compiling import one_off
from tests.release.built import large_mix
from tests.release.record import HERE, checkpoint_file, kept_steps, open_stream

CHECKPOINTS = [
    pytest.param(path.parent, name, then, id=f"{path.parent.name}-{name}")
    for path in sorted(HERE.glob("*/checkpoints.json"))
    for name, then in json.loads(path.read_text()).items()
]


@pytest.mark.parametrize(("folder", "name", "then"), CHECKPOINTS)
def test_a_released_checkpoint_resumes(folder, name, then):
    with one_off(streams=2, events=10_000):
        resumed = open_stream(name)
        resumed.state = eqx.tree_deserialise_leaves(checkpoint_file(folder, name), resumed.state)
        block = kept_steps(next(resumed))
    assert (~np.isclose(block, then, rtol=1e-5, atol=1e-3 * np.std(then, axis=(0, 1)))).sum() <= 1


def test_a_released_checkpoint_of_a_large_mix_resumes_in_a_mix_that_is_built_again():
    with one_off(streams=1, events=10_000):
        resumed = large_mix()
        like = resumed.state, np.zeros((1, 100, 2), np.float32)
        resumed.state, then = eqx.tree_deserialise_leaves(HERE / "0.3.0/checkpoints/built-large-mix.eqx", like)
        np.testing.assert_allclose(next(resumed), then, atol=1e-4)
