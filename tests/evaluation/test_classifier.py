import numpy as np
import pytest
import scipy.stats
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score

from jtraffic.evaluation.order import held_out_auc


@pytest.mark.parametrize("shift", [0, 1])
def test_a_shift_is_found_nearly_as_well_as_it_can_be(shift):
    first, second = np.random.default_rng(0).normal(size=(2, 3000, 4))
    first[:, 2] += shift
    assert held_out_auc(first, second) == pytest.approx(scipy.stats.norm.cdf(shift / 2**0.5), abs=0.035)


def test_an_interaction_is_found_as_well_as_by_scikit_learn():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 2000, 6)).round(1)
    first[:, 1] = (0.8 * first[:, 0] + 0.6 * first[:, 1]).round(1)
    trees = HistGradientBoostingClassifier(learning_rate=0.2, max_iter=30, early_stopping=False, random_state=0)
    trees.fit(np.concatenate([first[:1200], second[:1200]]), np.repeat([1, 0], 1200))
    scores = trees.decision_function(np.concatenate([first[1200:], second[1200:]]))
    assert held_out_auc(first, second) == pytest.approx(roc_auc_score(np.repeat([1, 0], 800), scores), abs=0.03)
