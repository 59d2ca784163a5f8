"""A program that builds its model, or asks a file for keys, slots or a forecast, gets what a release gave it."""

import equinox as eqx
import numpy as np

from jtraffic.engine.xla.compiling import one_off
from tests.release.record import HERE, kept_steps, open_built
from tests.release.test_interface import promised
from tests.release.uses import USES


def assert_as_then(now, then):
    """Rounding may tip a rare sample over a jump of its marginal. The last axis has the channels."""
    assert np.shape(now) == np.shape(then)
    assert (~np.isclose(now, then, rtol=1e-5, atol=1e-3 * np.std(then, axis=(0, 1)))).sum() <= 1


@promised("built")
def test_a_built_model_keeps_its_streams_and_its_checkpoint_resumes(name, then):
    with one_off(streams=2, events=10_000):
        batches = open_built(name)
        for block in then[:2]:
            assert_as_then(kept_steps(next(batches)), block)
        resumed, (file,) = open_built(name), HERE.glob(f"*/checkpoints/built-{name}.eqx")
        resumed.state = eqx.tree_deserialise_leaves(file, resumed.state)
        assert_as_then(kept_steps(next(resumed)), then[2])


@promised("uses")
def test_keys_slots_and_forecasts_stay_as_they_were(name, then):
    with one_off(streams=2, events=10_000):
        now = {str(column): np.asarray(values) for column, values in USES[name]().items()}
    for column, values in then.items():
        if now[column].dtype.kind == "i":
            assert now[column].tolist() == values
        else:
            assert_as_then(np.atleast_2d(now[column]), np.atleast_2d(values))
