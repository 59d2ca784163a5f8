"""Read what `record.py` wrote down, and compare with it."""

import json

import numpy as np
import pytest

from tests.release.record import HERE


def promised(part, *, only=("",), unless=None):
    """A case for each entry of each release, or for those whose names hold, or lack, some text."""
    return pytest.mark.parametrize(
        ("name", "then"),
        [
            pytest.param(name, entry, id=f"{path.parent.name}-{name}")
            for path in sorted(HERE.glob(f"*/{part}.json"))
            for name, entry in json.loads(path.read_text()).items()
            if any(text in name for text in only) and not (unless and unless in name)
        ],
    )


def assert_as_then(now, then, spread=None):
    """Of arrays of streams, steps and channels. Rounding may tip a rare sample over a jump of its marginal."""
    spread = np.std(then, axis=(0, 1)) if spread is None else spread
    assert np.shape(now) == np.shape(then)
    assert (~np.isclose(now, then, rtol=1e-5, atol=1e-3 * spread)).sum() <= 1
