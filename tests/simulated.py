"""Compare simulated streams with expected moments, within standard errors taken from the spread between streams."""

import jax
import numpy as np

import jtraffic as jt
from jtraffic.engine import small


def draw(model, key, *, streams=1, length, first=0):
    """The streams of `jt.generate` in float64, for a test that needs some and is not about `jt.generate`.

    That would compile for each shape and wrapper. These programs serve all shapes, and exports and verdicts share them.
    """
    return np.asarray(small.draw(model, key, streams=streams, length=length, first=first), np.float64)


def simulate(model, streams=256, length=2048):
    """The last channel, in float64."""
    return np.asarray(jt.generate(model, jax.random.key(4), streams=streams, length=length), np.float64)[..., -1]


def assert_mean(per_stream, expected, slack=0.0):
    error = per_stream.std() / np.sqrt(len(per_stream))
    assert abs(per_stream.mean() - expected) <= 4 * error + slack * abs(expected), (per_stream.mean(), expected, error)


def assert_moments(model, values, lags=(1, 2, 10, 100), slack=1e-4):
    """The mean, the variance and the autocovariance agree with the model's closed forms."""
    mean, variance = float(model.mean()[-1]), float(model.variance()[-1])
    assert_mean(values.mean(axis=1), mean, slack)
    centred = values - mean
    assert_mean((centred**2).mean(axis=1), variance, slack)
    for lag, correlation in zip(lags, np.asarray(model.correlation(lags))[:, -1, -1], strict=True):
        assert_mean((centred[:, lag:] * centred[:, :-lag]).mean(axis=1), variance * correlation, slack)


def assert_stationary_start(model, values):
    mean = float(model.mean()[-1])
    assert_mean(values[:, 0], mean)
    assert_mean((values[:, 0] - mean) ** 2, float(model.variance()[-1]))


def recordings(values, channel="size"):
    return [jt.Trace((channel,), stream[:, None]) for stream in values]
