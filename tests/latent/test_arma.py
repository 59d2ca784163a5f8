import jax
import numpy as np
import pytest
import scipy.signal
from statsmodels.tsa.arima_process import arma_acf

import jtraffic as jt

FILTERS = [
    ([], []),
    ([0.9], [0.3]),
    ([], [0.5, -0.4, 0.2]),
    ([1.2, -0.8], []),
    ([-0.7], [2.0, 0.1]),
    (-np.poly([0.9, 0.9, 0.9])[1:], [0.2]),
    (-np.poly([0.99, 0.9, 0.7, 0.4, -0.3])[1:], np.poly([0.97, 0.8, 0.5, 0.1, -0.6])[1:]),
]


@pytest.mark.parametrize(("ar", "ma"), FILTERS)
def test_autocorrelation_agrees_with_statsmodels(ar, ma):
    arma = jt.Arma.from_coefficients(ar, ma)
    expected = arma_acf(np.r_[1, -np.asarray(ar)], np.r_[1, ma], lags=200)
    np.testing.assert_allclose(jax.jit(lambda a: a.correlation(np.arange(200)))(arma)[:, 0, 0], expected, atol=2e-5)
    for given, returned in zip((ar, ma), arma.coefficients(), strict=True):
        np.testing.assert_allclose(returned, given, atol=1e-4)


def test_crowded_slow_poles_keep_their_autocorrelation_in_float32():
    poles, zeros, lags = [0.99999, 0.9999, 0.5], [0.99995, 0.999], [1, 100, 10_000, 100_000, 300_000]
    impulse = scipy.signal.sosfilt(scipy.signal.zpk2sos([*zeros, 0], poles, 1), np.eye(1, 2_000_000)[0])
    expected = [impulse[lag:] @ impulse[:-lag] / (impulse @ impulse) for lag in lags]
    arma = jt.Arma.from_coefficients(-np.poly(poles)[1:], np.poly(zeros)[1:])
    np.testing.assert_allclose(arma.correlation(lags)[:, 0, 0], expected, atol=2e-5)


@pytest.mark.parametrize(("ar", "root"), [([1.1], "root 1.1 "), ([1.5, -0.5], "root 1 "), ([0, -1.21], r"1\.1j")])
def test_an_unstable_filter_is_refused_with_its_root(ar, root):
    with pytest.raises(jt.InputError, match=root):
        jt.tarma(ar=ar)


def test_gradient_reaches_the_textbook_coefficients():
    # For ARMA(1, 1) with ma = 0 the correlation at lag 3 is a^3, and its slope in ma is a^2·(1 - a^2).
    slopes = jax.jit(jax.grad(lambda a, m: jt.tarma(ar=[a], ma=[m]).correlation([3])[0, 0, 0], (0, 1)))(0.8, 0.0)
    np.testing.assert_allclose(slopes, [3 * 0.8**2, 0.8**2 * (1 - 0.8**2)], rtol=1e-3)
