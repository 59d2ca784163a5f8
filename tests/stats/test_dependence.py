import numpy as np
import pytest

import jtraffic as jt
from jtraffic.stats.dependence import Grid, misplaced

RNG = np.random.default_rng(0)


def error(trace, streams):
    grid = Grid(trace)
    return misplaced(np.array([grid.shares(values)[0] for values in (trace.values, *streams)]))[0]


def test_labels_that_lose_their_sizes_are_misplaced():
    """Four paths have a size each. Drawn apart, a quarter of the events still get the right one."""
    paths = RNG.integers(0, 4, (9, 8000))
    sizes = np.array([5000, 300, 60_000, 1200])[paths]
    trace = jt.Trace(("path", "size"), np.stack([paths[0], sizes[0]], axis=1), {"path": tuple("abcd")})
    assert error(trace, np.stack([paths[1:], sizes[1:]], axis=2)) < 0.01
    assert error(trace, np.stack([paths[1:], sizes[:-1]], axis=2)) == pytest.approx(0.75, abs=0.01)


def test_dependence_with_no_correlation_is_seen():
    """The second value is the first's distance from its middle, which leaves two thirds of a 6 by 6 grid empty."""
    first = RNG.uniform(-1, 1, 8000)
    trace = jt.Trace(("a", "b"), np.stack([first, abs(first)], axis=1))
    assert error(trace, RNG.uniform([-1, 0], 1, (8, 8000, 2))) == pytest.approx(2 / 3, abs=0.02)


def test_another_law_alone_is_no_error_of_dependence():
    assert error(jt.Trace(("a", "b"), RNG.exponential(1, (8000, 2))), RNG.exponential(2, (8, 8000, 2))) < 0.04
