import jax
import numpy as np
import pytest
from statsmodels.tsa.stattools import acf, ccf

import jtraffic as jt


@pytest.mark.parametrize("run", [lambda f, x: f(x), lambda f, x: jax.jit(f)(x)], ids=["numpy", "jax"])
def test_estimators_agree_with_sums_written_out_and_with_statsmodels(run):
    moments = run(lambda x: jt.stats.joint_moments(x, [(1, 2, 1), (2, 0, 0)]), np.array([1, 2, 3]))
    np.testing.assert_allclose(moments, [(1 * 4 + 2 * 9) / 2, 14 / 3], rtol=1e-6)
    x = np.random.default_rng(0).normal(size=(500, 2)).cumsum(0)
    found = run(lambda x: jt.stats.correlation(x, 20), x)
    np.testing.assert_allclose(found[:, 0, 0], acf(x[:, 0], nlags=20), atol=1e-5)
    np.testing.assert_allclose(found[:, 0, 1], ccf(x[:, 0], x[:, 1], adjusted=False)[:21], atol=1e-5)


@pytest.mark.parametrize("orders", [[], [(1, 1)], [(1, 1, -1)], [(1.5, 1, 1)], [(9, 1, 1)], [(1, 1, 3)], 7])
def test_bad_orders_are_refused(orders):
    with pytest.raises(jt.InputError):
        jt.stats.joint_moments([1.0, 2.0, 3.0], orders)


@pytest.mark.parametrize("kind", [np.uint16, np.int8, bool])
def test_correlation_takes_whole_numbers_of_any_type(kind):
    values = np.random.default_rng(0).integers(-120, 120, (200, 2)).clip(0 if kind != np.int8 else None).astype(kind)
    np.testing.assert_allclose(jt.stats.correlation(values, 0)[0], np.corrcoef(values.T))
