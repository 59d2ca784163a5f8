import gc

import jax
import numpy as np

import jtraffic as jt
from jtraffic.engine.xla import memory
from tests.engine.test_training import KEY, MODEL


def test_a_buffer_is_reused_only_when_no_view_of_it_is_left():
    first = memory.buffer((100, 3), np.dtype("float32"))
    address, view = first.ctypes.data, first[50:].T
    del first
    second = memory.buffer((100, 3), np.dtype("float32"))
    assert second.ctypes.data != address
    del view
    assert memory.buffer((100, 3), np.dtype("float32")).ctypes.data == address


def test_a_later_result_never_overwrites_an_earlier_one_that_is_still_seen():
    view = np.asarray(jt.generate(MODEL, KEY, streams=301, length=5000))[7]
    values = view.copy()
    for seed in range(1, 4):
        gc.collect()
        jt.generate(MODEL, jax.random.key(seed), streams=301, length=5000)
    np.testing.assert_array_equal(view, values)
