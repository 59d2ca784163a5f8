from decimal import Decimal

import jax
import numpy as np
import pytest

import jtraffic as jt
from tests.simulated import assert_moments, recordings, simulate


def exact(hurst, lags):
    twice = 2 * Decimal(hurst)
    powers = ([Decimal(abs(int(lag) + side)) ** twice for side in (-1, 0, 1)] for lag in lags)
    return np.array([float(low - 2 * middle + high) / 2 for low, middle, high in powers])


@pytest.mark.parametrize("hurst", [0.1, 0.5, 0.8, 0.99])
def test_correlation_keeps_its_digits(hurst):
    lags = [0, 1, 2, -3, 1000, 10**8]
    ours = jt.FractionalNoise.from_hurst(hurst).correlation(lags)[:, 0, 0]
    np.testing.assert_allclose(ours, exact(hurst, lags), rtol=2e-5, atol=1e-12)


@pytest.mark.parametrize("hurst", [0.3, 0.99])
def test_short_streams_have_the_exact_covariance(hurst):
    values = simulate(jt.fgn(hurst), 40_000, 7)
    expected = exact(hurst, range(7))[abs(np.arange(7)[:, None] - np.arange(7))]
    np.testing.assert_allclose(values.T @ values / len(values), expected, atol=4.5 * np.sqrt(2 / len(values)))


@pytest.mark.parametrize("hurst", [0.6, 0.8, 0.95, 0.99])
def test_long_streams_have_their_hurst_parameter(hurst):
    model = jt.fgn(hurst)
    values = simulate(model, 32, 2**16)
    assert jt.stats.estimate_hurst(values, "whittle").hurst.mean() == pytest.approx(hurst, abs=0.002)
    assert np.mean(np.diff(values) ** 2) == pytest.approx(2 - 2 * exact(hurst, [1])[0], rel=0.005)
    assert_moments(model, values)


def test_a_fit_recovers_the_hurst_parameter_through_a_marginal():
    values = np.exp(simulate(jt.fgn(0.8), 32, 2**16)[:4] / 2)
    fitted = jt.fit(recordings(values), "fgn")
    assert fitted.latent.hurst == pytest.approx(0.8, abs=0.02)
    assert fitted.mean()[0] == pytest.approx(values.mean(), rel=0.01)


@pytest.mark.parametrize(("hurst", "error"), [(0.2, 0.03), (0.5, 0.003), (0.7, 0.003), (0.99, 0.003)])
def test_the_endless_form_keeps_its_stated_error(hurst, error):
    lags = np.geomspace(1, 1e6, 200).astype(int)
    model = jt.fgn(hurst, endless=True)
    assert model.endless
    np.testing.assert_allclose(model.latent.correlation(lags)[:, 0, 0], exact(hurst, lags), atol=error)


def test_the_exact_form_refuses_to_be_endless():
    with pytest.raises(jt.InputError, match="length in advance"):
        jt.stream(jt.fgn(0.8), jax.random.key(0))


@pytest.mark.parametrize("hurst", [0, 1, 1.4, np.nan, "0.8", [0.8]])
def test_bad_hurst(hurst):
    with pytest.raises(jt.InputError, match="between 0 and 1"):
        jt.fgn(hurst)
