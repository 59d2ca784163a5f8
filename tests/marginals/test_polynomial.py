import numpy as np
import pytest
import scipy.stats

import jtraffic as jt

POINTS = np.array([1e-4, 0.3, 1.0, 7.0, 60.0])


def test_a_square_is_chi_squared_although_it_is_not_monotone():
    square, law = jt.Polynomial([0, 0, 1]), scipy.stats.chi2(1)
    for name in ("cdf", "sf", "pdf"):
        np.testing.assert_allclose(getattr(square, name)(POINTS), getattr(law, name)(POINTS), rtol=1e-9)
    assert square.cdf(-1) == square.pdf(-1) == 0


def test_clipping_makes_atoms():
    line, law = jt.Polynomial([1, 2], low=0.0, high=3.0), scipy.stats.norm(1, 2)
    np.testing.assert_allclose(line.cdf([-0.1, 0, 2.9, 3]), [0, law.cdf(0), law.cdf(2.9), 1])
    np.testing.assert_allclose(line.sf([-0.1, 0, 3]), [1, law.sf(0), 0])
    np.testing.assert_allclose(line.pdf([-1, 1, 4]), [0, law.pdf(1), 0])


def test_the_cdf_of_a_wavy_polynomial_agrees_with_counting():
    wavy, levels = jt.Polynomial([0, -1, 0.1, 0.4]), np.array([-2, -0.3, 0, 0.5, 3])
    values = np.polyval([0.4, 0.1, -1, 0], scipy.stats.norm.ppf((np.arange(10**5) + 0.5) / 1e5))
    np.testing.assert_allclose(wavy.cdf(levels), (values[:, None] <= levels).mean(0), atol=3e-5)


def test_the_fit_is_least_squares_on_the_q_q_plot_clipped_to_the_support():
    levels, law = np.arange(1, 10**5) / 1e5, scipy.stats.gamma(9)
    fitted = jt.Polynomial.from_quantiles(law, degree=3)
    expected = np.polyfit(scipy.stats.norm.ppf(levels), law.ppf(levels), 3)[::-1]
    np.testing.assert_allclose(fitted.coefficients, expected, rtol=1e-5)
    assert (fitted.low, fitted.high) == (0, None)
    assert jt.Polynomial.from_quantiles([-1.0, 0.0, 2.0], degree=1).low is None


def test_a_least_squares_polynomial_need_not_be_monotone_and_says_so():
    with pytest.warns(UserWarning, match="not monotone"):
        fitted = jt.Polynomial.from_quantiles(scipy.stats.lognorm(1.5), degree=3, low=-np.inf)
    assert np.diff(fitted(np.linspace(-2, 2, 50, dtype=np.float32))).min() < 0


@pytest.mark.filterwarnings("ignore:the polynomial")
def test_tail_points_follow_a_pareto_tail_that_even_points_miss():
    law, far = scipy.stats.pareto(1), 10.0 ** np.arange(1, 8)
    errors = [jt.Polynomial.from_quantiles(law, degree=20, tail=tail).sf(far) * far for tail in (1e-8, None)]
    assert np.all(abs(errors[0] - 1) < 0.15) and abs(errors[1][-1] - 1) > 0.25


@pytest.mark.parametrize("options", [{"degree": 0}, {"degree": 21}, {"tail": 0.7}, {"low": 2, "high": 1}])
def test_bad_options_are_refused(options):
    with pytest.raises(jt.InputError, match=next(iter(options))):
        jt.Polynomial.from_quantiles([1.0, 2.0, 4.0], **options)
