"""Blocks that are made ahead, in the background, never show."""

import copy
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtraffic as jt

KEY = jax.random.key(0)


def test_a_stream_that_is_rewound_drops_the_blocks_that_it_had_begun():
    blocks = jt.stream(jt.tarma(ar=[0.9]), KEY, streams=2, block=32)
    opening = blocks.state
    first = np.concatenate(list(itertools.islice(blocks, 150)), axis=1)  # over two batches of blocks
    blocks.state = opening
    assert np.array_equal(np.concatenate(list(itertools.islice(blocks, 150)), axis=1), first)
    assert_allclose(first, jt.generate(jt.tarma(ar=[0.9]), KEY, streams=2, length=150 * 32), atol=1e-4)


def test_a_copy_of_a_stream_goes_on_as_the_stream_does():
    blocks = jt.stream(jt.tarma(ar=[0.9]), KEY, streams=2, block=32)
    next(blocks)
    one, other = (list(itertools.islice(each, 100)) for each in (copy.deepcopy(blocks), blocks))
    assert np.array_equal(one, other)


def test_a_row_from_another_state_goes_on_as_it_would_have_and_leaves_the_other_rows():
    model, keys = jt.tarma(ar=[0.9]), jax.random.split(KEY)
    old, new = (jt.stream(model, key, streams=3, block=8) for key in keys)
    wanted = [np.asarray(jt.generate(model, key, streams=3, length=64)) for key in keys]
    for row in (0, 2):
        state = jax.tree.map(lambda a, b, row=row: a.at[row].set(b[row]), old.step(old.state)[0], new.state)
        values = jax.lax.scan(lambda state, _: old.step(state), state, length=7)[1].swapaxes(0, 1).reshape(3, 56, 1)
        assert_allclose(values[row], wanted[1][row, :56], atol=1e-4)
        assert_allclose(values[1], wanted[0][1, 8:], atol=1e-4)
    with pytest.raises(jt.InputError, match="different events"):
        jt.stream(model, KEY, streams=3, block=8, length=64).state = state
