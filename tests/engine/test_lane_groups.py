"""A recursion that is run in groups of lanes."""

import jax
import numpy as np
import pytest

from jtraffic.engine.control import loops
from jtraffic.engine.control.lanes import in_groups


@pytest.mark.parametrize("lanes", [1, 255, 300, 1100])
def test_groups_give_each_lane_its_own_result_even_if_arguments_go_unread(lanes):
    def sums(shared, own):
        return loops.scan(lambda total, row: (total + shared[0] * row,) * 2, 0 * own[0][0], own[0])[1]

    rows = np.random.default_rng(0).integers(100, size=(5, 3, lanes), dtype=np.int32)
    found = jax.jit(in_groups, static_argnums=0)(sums, (np.int32(3), np.ones(4), np.ones(0)), (rows, rows[0], rows[:0]))
    np.testing.assert_array_equal(found, 3 * rows.cumsum(axis=0))
