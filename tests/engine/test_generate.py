import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.stats
from statsmodels.tsa.arima_process import arma_acf

import jtraffic as jt

KEY = jax.random.key(0)
MODEL = jt.tarma(ar=[0.99], ma=[0.3], polynomial=[1.0, 0.5, 0.1])


@pytest.fixture(scope="module")
def reference():
    """Large enough to be shared among threads."""
    return np.asarray(jt.generate(MODEL, KEY, streams=301, length=5000))


@pytest.mark.parametrize(("streams", "length", "first"), [(1, 5000, 0), (131, 77, 170), (3, 1, 9)])
def test_a_stream_does_not_depend_on_the_batch(reference, streams, length, first):
    x = jt.generate(MODEL, KEY, streams=streams, length=length, first=first)
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, reference[first : first + streams, :length], atol=2e-5)


def test_time_major_is_the_transpose(reference):
    x = jt.generate(MODEL, KEY, streams=301, length=5000, time_major=True)
    np.testing.assert_allclose(x.swapaxes(0, 1), reference, atol=2e-5)


@pytest.mark.parametrize(("streams", "block", "time_major"), [(5, 7, 0), (5, 256, 1), (301, 1000, 0), (301, 1000, 1)])
def test_blocks_join_up(reference, streams, block, time_major):
    length = min(4900, 20 * block)
    blocks = list(jt.stream(MODEL, KEY, streams=streams, block=block, length=length, time_major=time_major))
    joined = np.concatenate(blocks).swapaxes(0, 1) if time_major else np.concatenate(blocks, axis=1)
    np.testing.assert_allclose(joined, reference[:streams, :length], atol=2e-5)


def test_jit_vmap_and_grad(reference):
    def run(model, key):
        return jt.generate(model, key, streams=4, length=100)

    batched = jax.jit(jax.vmap(run, (None, 0)))(MODEL, jnp.stack([jax.random.key(1), KEY]))
    np.testing.assert_allclose(batched[1], reference[:4, :100], atol=2e-5)
    with jax.enable_x64():
        mean = jax.jit(lambda a: jt.generate(jt.tarma(ar=[a]), KEY, streams=4, length=100, dtype=float).mean())
        np.testing.assert_allclose(jax.grad(mean)(0.7), (mean(0.7 + 1e-6) - mean(0.7 - 1e-6)) / 2e-6, rtol=1e-5)


def test_a_large_job_with_constant_arguments_can_be_traced(reference):
    np.testing.assert_allclose(
        jax.jit(lambda: jt.generate(MODEL, KEY, streams=301, length=5000))(), reference, atol=2e-5
    )


@pytest.mark.parametrize(("ar", "ma"), [([0.9], [0.8, 0.5]), ([0.99999], [-0.5, 0.1])])
def test_the_first_samples_have_the_stationary_law(ar, ma):
    x = np.asarray(jt.generate(jt.tarma(ar=ar, ma=ma), KEY, streams=20_000, length=40), float)[..., 0]
    for step in (0, 1, 39):
        assert scipy.stats.kstest(x[:, step], "norm").pvalue > 0.001
    expected = 2 * (1 - arma_acf(np.r_[1, -np.array(ar)], np.r_[1, ma], 2)[1])
    assert np.var(x[:, 1] - x[:, 0]) == pytest.approx(expected, rel=4 * np.sqrt(2 / len(x)))


def test_a_pole_at_five_nines_neither_drifts_nor_stalls():
    x = np.asarray(jt.generate(jt.tarma(ar=[0.99999]), KEY, streams=400, length=100_000)[:, ::99_999, 0])
    assert x[:, 1].var() == pytest.approx(1, abs=4 * np.sqrt(2 / 400))
    assert np.corrcoef(x.T)[0, 1] == pytest.approx(np.exp(-1), abs=4 / np.sqrt(400))


def test_undoing_the_filter_gives_white_noise():
    x = np.asarray(jt.generate(jt.tarma(ar=[1.2, -0.5], ma=[0.4]), KEY, streams=1, length=300_000), float).ravel()
    shocks = scipy.signal.lfilter([1, -1.2, 0.5], [1, 0.4], x)[100:]
    correlation = scipy.signal.correlate(shocks, shocks)[len(shocks) :][:3000] / (shocks @ shocks)
    assert abs(correlation).max() < 5 / np.sqrt(len(shocks))
    assert abs(shocks).max() < 5.5 * shocks.std()


def test_streams_and_neighbouring_seeds_are_uncorrelated():
    rows = [jt.generate(jt.tarma(), jax.random.key(seed), streams=16, length=10_000)[..., 0] for seed in range(4)]
    assert abs(np.corrcoef(np.concatenate(rows)) - np.eye(64)).max() < 5 / np.sqrt(10_000)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"streams": 0}, "streams must be"),
        ({"length": 1.5}, "length must be"),
        ({"key": 3}, "jax.random.key"),
        ({"dtype": "float64"}, "64-bit mode"),
        ({"dtype": "int32"}, "floating"),
        ({"model": "model.json"}, "jt.load"),
        ({"streams": 10**9, "length": 10**9}, "do not fit in memory"),
    ],
)
def test_bad_requests_are_named(options, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        jt.generate(**{"model": MODEL, "key": KEY, "length": 10} | options)
