"""Files and built models give the streams and figures that a release gave, on both paths, and checkpoints resume.

They are tested together, and in blocks of one shape, so that each structure is compiled once for each path.
"""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest

import jtraffic as jt
from jtraffic.engine.backend import forced_accelerator
from jtraffic.engine.xla.compiling import cpu_options, one_off
from tests.release.built import large_mix
from tests.release.pins import assert_as_then, on_the_accelerators_path, pinned_streams, promised
from tests.release.record import (
    HERE,
    KEPT,
    LAGS,
    LENGTH,
    SHORT_BLOCK,
    STREAMS,
    checkpoint_file,
    kept_steps,
    open_built,
    open_stream,
)
from tests.release.uses import SEED, USES, sample

# Each run tests every kind of part. Further models of the same kinds, and figures that take long to measure, wait for
# the release job. The first ready models are of the kind that the file `modulated` has, and keys change no stream.
SAME_KINDS, OTHER_READY = "ready-|conversations|journeys|zoned_disk", "^(?!video-3$)"
MEASURED = "ruled|load_test|large_mix|banked|levelled|clocked|requests|series"


@pytest.fixture(autouse=True)
def _unoptimised():
    with one_off(streams=1, events=1):
        yield


@functools.cache
def on_the_cpu(name):
    """By the program that resumes the file's checkpoint, if it has one. That makes two streams at a time."""
    if "ready-" in name or not sample(name).endless:
        return np.asarray(pinned_streams(sample(name)))
    pairs = (
        jt.stream(sample(name), jax.random.key(SEED), streams=2, block=SHORT_BLOCK, length=LENGTH, first=first)
        for first in (0, 2)
    )
    return np.vstack([np.hstack(list(pair)) for pair in pairs])[:STREAMS]


def resumed(batches, name):
    (file,) = (file for folder in HERE.iterdir() if (file := checkpoint_file(folder, name)).exists())
    batches.state = eqx.tree_deserialise_leaves(file, batches.state)
    return kept_steps(next(batches))


@promised("meanings", at_release=SAME_KINDS)
def test_a_released_file_keeps_its_streams(name, then):
    assert_as_then(on_the_cpu(name)[:, KEPT], then["streams"], np.sqrt(then["variance"]))


@promised("meanings", at_release=f"{SAME_KINDS}|{MEASURED}")
def test_a_released_file_keeps_its_figures(name, then):
    figures = jax.jit(lambda m: (m.mean(), m.variance(), m.correlation(LAGS)), compiler_options=cpu_options("hasty"))
    (mean, variance, correlation), spread = figures(sample(name)), np.sqrt(then["variance"])
    assert np.isclose(mean, then["mean"], rtol=1e-5, atol=1e-5 * spread).all()
    np.testing.assert_allclose(variance, then["variance"], rtol=1e-4)
    np.testing.assert_allclose(correlation, then["correlation"], atol=2e-4)


@promised("meanings", at_release=SAME_KINDS)
def test_the_accelerators_path_suits_one_and_gives_the_same_streams(name, then):
    streams = on_the_accelerators_path(sample(name))
    assert_as_then(streams[:, KEPT], then["streams"], np.sqrt(then["variance"]))
    assert_as_then(streams, on_the_cpu(name))


@promised("checkpoints", at_release=SAME_KINDS)
def test_a_released_checkpoint_resumes(name, then):
    assert_as_then(resumed(open_stream(name), name), then)


@promised("checkpoints", only="tarma@5000|load_test@100")
def test_a_checkpoint_of_a_cpu_resumes_on_the_accelerators_path(name, then):
    with forced_accelerator():
        assert_as_then(resumed(open_stream(name), name), then)


@promised("built")
def test_a_built_model_keeps_its_streams_and_its_checkpoint_resumes(name, then):
    batches = open_built(name)
    for block in then[:2]:
        assert_as_then(kept_steps(next(batches)), block)
    assert_as_then(resumed(open_built(name), f"built/{name}"), then[2])


def test_a_released_checkpoint_of_a_large_mix_resumes_in_a_mix_that_is_built_again():
    batches = large_mix()
    like = batches.state, np.zeros((1, 100, 2), np.float32)
    batches.state, then = eqx.tree_deserialise_leaves(HERE / "0.3.0/checkpoints/built-large-mix.eqx", like)
    np.testing.assert_allclose(next(batches), then, atol=1e-4)


# The default's forecast in release 0.4.0 ignored the last events. That was a fault, so its numbers are not kept.
@promised("uses", only="^(?!forecast of a default fit)", at_release="instant")
def test_keys_slots_and_forecasts_stay_as_they_were(name, then):
    now = {str(column): np.asarray(values) for column, values in USES[name]().items()}
    for column, values in then.items():
        if now[column].dtype.kind == "i":
            assert now[column].tolist() == values
        else:
            assert_as_then(np.atleast_2d(now[column]), np.atleast_2d(values))


ready = functools.cache(jt.load)


@promised("ready", at_release=OTHER_READY)
def test_a_ready_model_keeps_its_channels(name, then):
    assert ready(name).channels == tuple(then)


@promised("streams", at_release=OTHER_READY)
def test_a_ready_model_keeps_its_streams(name, then):
    assert_as_then(np.asarray(pinned_streams(ready(name)))[:, KEPT], then)
