import json

import numpy as np
import pytest
import scipy.signal

from jtraffic import InputError, stats
from jtraffic.stats.hurst import summarise

WHITE = np.random.default_rng(0).normal(size=8192)


def plain_fgn(hurst, streams, length):
    lags = np.abs(np.arange(-length, length))
    covariance = ((lags + 1.0) ** (2 * hurst) - 2 * lags ** (2 * hurst) + abs(lags - 1.0) ** (2 * hurst)) / 2
    power = np.fft.fft(np.fft.ifftshift(covariance)).real
    normals = np.random.default_rng(1).normal(size=(streams, 4 * length)).view(complex)
    return np.fft.fft(np.sqrt(power / (2 * length)) * normals).real[:, :length]


@pytest.mark.parametrize(
    ("method", "bias"),
    [("variance_time", 0.03), ("rescaled_range", 0.05), ("periodogram", 0.02), ("whittle", 0.003), ("wavelet", 0.015)],
)
@pytest.mark.parametrize("hurst", [0.5, 0.75])
def test_estimates_and_intervals(method, bias, hurst):
    estimate = stats.estimate_hurst(plain_fgn(hurst, 100, 8192), method)
    assert estimate.hurst.mean() == pytest.approx(hurst, abs=bias)
    if method in ("variance_time", "rescaled_range"):
        assert np.isnan(estimate.low).all()
    else:
        assert np.mean((estimate.low < hurst) & (hurst < estimate.high)) > 0.86
        assert np.mean(estimate.high - estimate.hurst) == pytest.approx(1.96 * estimate.hurst.std(), rel=0.3)


def test_points_match_plain_computations():
    blocks = WHITE.reshape(-1, 16)
    sizes, variances, _ = stats.variance_time(WHITE)
    assert variances[sizes == 16] == pytest.approx(blocks.mean(axis=1).var(ddof=1))
    walks = np.cumsum(blocks - blocks.mean(axis=1, keepdims=True), axis=1)
    sizes, ratios, _ = stats.rescaled_range(WHITE)
    assert ratios[sizes == 16] == pytest.approx(np.mean(np.ptp(walks, axis=1) / blocks.std(axis=1)))
    frequencies, power = scipy.signal.periodogram(WHITE)
    ours = stats.periodogram(WHITE, per_decade=None)
    np.testing.assert_allclose([ours.x, 2 * ours.y], [frequencies[1:-1], power[1:-1]])
    bands = stats.periodogram(WHITE)
    assert np.average(bands.y, weights=bands.terms) == pytest.approx(WHITE.var(), rel=1e-3)


def test_a_trend_does_not_fool_the_wavelet():
    assert stats.estimate_hurst(WHITE + np.linspace(0, 50, len(WHITE))).hurst == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize(
    ("series", "words"),
    [
        (WHITE, "Near 0.5"),
        (plain_fgn(0.8, 1, 8192)[0], "long memory"),
        (WHITE.cumsum(), "running sum"),
        (np.diff(WHITE, 2), "differenced"),
        (np.full(500, 0.1), "constant"),
        (WHITE[:5], "Too short"),
        (WHITE[:0], "Too short"),
        (np.tile([0.0, 1.0], 512), "repeats itself"),
    ],
)
def test_summary_says_what_it_means(series, words):
    assert words in json.loads(json.dumps(summarise(series), allow_nan=False))["meaning"]


@pytest.mark.parametrize(
    ("series", "options", "words"),
    [
        (WHITE[:, None], {}, "last axis"),
        (WHITE[:50], {}, "128 values"),
        (np.append(WHITE, np.nan), {}, "NaN"),
        (WHITE, {"method": "dfa"}, "choose from"),
        (WHITE, {"scales": (1e6, 1e7)}, "no line"),
    ],
)
def test_bad_input(series, options, words):
    with pytest.raises(InputError, match=words):
        stats.estimate_hurst(series, **options)
