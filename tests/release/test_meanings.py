"""A model file that a release saved gives the streams and the closed forms that it gave then."""

import jax
import numpy as np

import jtraffic as jt
from jtraffic.engine.xla.compiling import hasty_options, one_off
from tests.release.record import KEPT, LAGS, LENGTH, MODEL_FILES, SEED, STREAMS
from tests.release.test_interface import promised


def figures(model, key):
    streams = jt.generate(model, key, streams=STREAMS, length=LENGTH)
    return streams, model.mean(), model.variance(), model.correlation(LAGS)


@promised("meanings")
def test_a_released_file_keeps_its_meaning(name, then):
    compiled = jax.jit(figures, compiler_options=hasty_options())
    streams, mean, variance, correlation = compiled(jt.load(MODEL_FILES / f"{name}.json"), jax.random.key(SEED))
    spread = np.sqrt(then["variance"])
    differs = ~np.isclose(np.asarray(streams)[:, KEPT], then["streams"], rtol=1e-5, atol=1e-3 * spread)
    assert differs.sum() <= 1  # rounding may tip a rare sample over a jump of its marginal
    assert np.isclose(mean, then["mean"], rtol=1e-5, atol=1e-5 * spread).all()
    np.testing.assert_allclose(variance, then["variance"], rtol=1e-4)
    np.testing.assert_allclose(correlation, then["correlation"], atol=2e-4)


@promised("streams")
def test_a_ready_model_keeps_its_streams(name, then):
    with one_off(streams=STREAMS, events=STREAMS * LENGTH):
        streams = np.asarray(jt.generate(jt.load(name), jax.random.key(SEED), streams=STREAMS, length=LENGTH))[:, KEPT]
    assert (~np.isclose(streams, then, rtol=1e-5, atol=1e-3 * np.std(then, axis=(0, 1)))).sum() <= 1
