"""Small jobs run in tiles of one shape, with shell and cores apart. `jt.generate` runs a model whole."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtraffic as jt
from jtraffic.engine import small
from tests.engine.test_compiling import compilations
from tests.zoo import ZOO

KEY = jax.random.key(3)
LENGTH = 2 * small.STEPS + 100


def source(pole, gap=0.01):
    return jt.tarma(ar=[pole], polynomial=[gap, gap / 10], channel="gap")


def paced(model, rate):
    return jt.schedule(model, [0, 7], [rate, 2 * rate], exact=True)


MODELS = {
    "plain": lambda: source(0.9),
    "a mix of a busy source, a rare one and a schedule": lambda: jt.mix(
        [source(0.9), source(0.2), paced(source(0.5), 30)], [300, 1, 45]
    ),
    "a schedule round mixes": lambda: paced(jt.mix([jt.mix([source(0.9), source(0.1, 0.03)]), source(0.5)]), 500),
    "a kernel that ignores a part of its plan": ZOO["scene"],
}


@pytest.mark.parametrize("name", MODELS)
def test_the_streams_are_those_of_generate(name):
    model = MODELS[name]()
    expected = jt.generate(model, KEY, streams=2, length=LENGTH, first=5)
    made = small.generate(model, KEY, streams=2, length=LENGTH, first=5)
    # A gap in a mix is the difference of two sources' clocks, so it has the rounding of all the time that has passed.
    seconds = expected[..., 0].sum(axis=1).max() if "source" in model.channels else 0
    assert_allclose(made, expected, rtol=1e-3, atol=2e-6 + np.finfo(np.float32).eps * float(seconds))
    tiles = list(small.stream(model, KEY, first=6, length=LENGTH))
    assert np.array_equal(np.concatenate(tiles, axis=1)[0], made[1])


@pytest.mark.parametrize("name", [name for name in ZOO if name not in ("banked", "textured")])
def test_every_shell_takes_stand_ins_for_its_cores(name):
    model = ZOO[name]()
    shell = jax.eval_shape(lambda model: model.map_cores(small._StandIn.of), model)
    assert (shell.channels, shell.labels) == (model.channels, model.labels)


def test_other_numbers_rates_lengths_and_counts_compile_nothing():
    small.generate(paced(source(0.9), 100), KEY, streams=1, length=10)
    other, key = paced(source(0.3, 0.5), 7), jax.random.key(4)
    with compilations() as names:
        small.generate(other, key, streams=3, length=LENGTH, first=2)
    assert names == []


def test_a_large_job_and_a_traced_one_are_left_to_generate():
    model = source(0.9)
    assert small.suits(model, 64, 10_000)
    assert not small.suits(model, 64, 10**6)
    assert not small.suits(model, 10**5, 10)
    assert not jax.jit(lambda: small.suits(model, 1, 10))()
