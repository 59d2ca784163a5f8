"""What stands in for the parts of SciPy that are slow to import gives what they give."""

import numpy as np
import pytest
import scipy.signal
import scipy.stats
from numpy.testing import assert_allclose

from jtraffic.stats.correlation import autoregression, normal_scores


@pytest.mark.parametrize("shape", [(50,), (50, 3), (1, 2)])
def test_normal_scores_share_the_ranks_of_ties(shape):
    values = np.random.default_rng(0).integers(8, size=shape)
    assert_allclose(
        normal_scores(values), scipy.stats.norm.ppf((scipy.stats.rankdata(values, axis=0) - 0.5) / shape[0])
    )


@pytest.mark.parametrize("shape", [(1,), (4, 1), (2, 3, 100)])
def test_an_autoregression_is_a_filter_of_one_pole(shape):
    shocks = np.random.default_rng(0).standard_normal(shape)
    kept = shocks.copy()
    assert_allclose(autoregression(shocks, -0.9), scipy.signal.lfilter([1], [1, 0.9], kept), atol=1e-12)
    assert np.array_equal(shocks, kept)
