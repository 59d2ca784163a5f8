"""Read what `record.py` wrote down, and compare with it."""

import json
import re

import jax
import numpy as np
import pytest

import jtraffic as jt
from jtraffic.engine.backend import forced_accelerator
from jtraffic.engine.xla.compiling import cpu_options
from tests.engine.lowering import assert_suits_an_accelerator
from tests.release.record import HERE, LENGTH, STREAMS
from tests.release.uses import SEED


def promised(part, *, only="", at_release=None):
    """A case for each entry whose name matches `only`. Those that match `at_release` are left to the release job."""
    return pytest.mark.parametrize(
        ("name", "then"),
        [
            pytest.param(name, entry, id=f"{path.parent.name}-{name}", marks=_marks(name, at_release))
            for path in sorted(HERE.glob(f"*/{part}.json"))
            for name, entry in json.loads(path.read_text()).items()
            if re.search(only, name)
        ],
    )


def _marks(name, at_release):
    return [pytest.mark.release] if at_release and re.search(at_release, name) else []


def pinned_streams(model):
    return jt.generate(model, jax.random.key(SEED), streams=STREAMS, length=LENGTH)


def on_the_accelerators_path(model):
    """The pinned streams, by a program that must suit an accelerator."""
    with forced_accelerator():
        traced = jax.jit(pinned_streams).trace(model)
        assert_suits_an_accelerator(traced)
        return np.asarray(traced.lower().compile(cpu_options("hasty"))(model))


def assert_as_then(now, then, spread=None):
    """Of arrays of streams, steps and channels. Rounding may tip a rare sample over a jump of its marginal."""
    spread = np.std(then, axis=(0, 1)) if spread is None else spread
    assert np.shape(now) == np.shape(then)
    assert (~np.isclose(now, then, rtol=1e-5, atol=1e-3 * spread)).sum() <= 1
