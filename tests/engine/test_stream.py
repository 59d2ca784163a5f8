"""Blocks that are made ahead, in the background, never show."""

import copy
import itertools

import jax
import numpy as np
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
