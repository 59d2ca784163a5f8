import jax
import numpy as np
import pytest
import scipy.stats as st

import jtraffic as jt

LAWS = {"gap": st.expon(), "size": st.gamma(2, scale=300)}
LBL_LAGS = [1.3013, 1.2328, 1.1957, 1.1741, 1.1575, 1.1490, 1.1434, 1.1429, 1.138, 1.13597]
LBL = {(1, 1, lag): value for lag, value in enumerate(LBL_LAGS, 1)} | {(2, 2, 1): 17.4164, (3, 3, 1): 890.542}
"""Kriege and Buchholz, Table 1."""


def test_streams_have_the_designed_laws_and_correlations():
    model = jt.design(LAWS, xcf=-0.4, acf={"size": [0.5, 0.3]})
    x = np.asarray(jt.generate(model, jax.random.key(0), streams=64, length=4096), float)
    each = jt.stats.correlation(x, 2)
    found = np.c_[each[:, 0, 0, 1], each[:, 1:, 1, 1], each[:, 1, 0, 0], x.mean(1)]
    assert np.all(abs(found.mean(0) - [-0.4, 0.5, 0.3, 0, 1, 600]) < 4.5 * found.std(0) / 8)


def test_the_filter_under_a_lognormal_is_that_of_the_formula():
    (ar,), _ = jt.design(st.lognorm(1.0), acf=0.5).latent.coefficients()
    assert ar == pytest.approx(np.log1p(0.5 * (np.e - 1)), abs=1e-4)


def test_a_power_law_is_followed_out_to_lag_1000():
    wanted = 0.4 * np.arange(1, 1001) ** -0.4
    model = jt.design(st.lognorm(1.0), acf=wanted, order=(4, 4))
    np.testing.assert_allclose(
        np.log1p(wanted * (np.e - 1)), model.latent.correlation(range(1, 1001))[:, 0, 0], atol=5e-3
    )


def test_targets_that_no_process_has_are_refused_with_the_nearest():
    with pytest.raises(jt.InputError, match="should be .* and the nearest is"):
        jt.design(st.lognorm(1.0), acf=np.r_[0.95, np.zeros(999)], order=(4, 4))


def test_a_lagged_cross_correlation_keeps_its_direction():
    model = jt.design(LAWS, xcf={("gap", "size"): {-2: 0.3, 0: -0.2}})
    np.testing.assert_allclose(model.correlation([-2, 0, 2])[:, 0, 1], [0.3, -0.2, 0], atol=0.01)


def test_not_every_negative_correlation_is_reachable():
    """Two exponentials reach 1 - π²/6 = -0.6449, and a lognormal -1/e = -0.3679."""
    with pytest.raises(jt.InputError, match="reachable range is -0.6449 to 1"):
        jt.design({"a": st.expon(), "b": st.expon()}, xcf=-0.7)
    with pytest.raises(jt.InputError, match="lag 1 .*reachable range is -0.3679 to 1"):
        jt.design(st.lognorm(1.0), acf=[-0.5])
    with pytest.raises(jt.InputError, match="reachable range is 0.355.* to 2"):
        jt.design(st.expon(), moments={(1, 1, 1): 3.0})


@pytest.mark.release
@pytest.mark.optimised
def test_a_capp_is_closer_to_table_1_than_the_papers_best():
    errors = abs(jt.design("phase-type", moments=LBL).joint_moments(list(LBL)) / np.array(list(LBL.values())) - 1)
    assert errors[:10].max() < 0.0023 and errors[10] < 0.024 and errors[11] < 0.136


def test_the_moment_loss_is_a_squared_relative_error_that_vanishes_at_the_target():
    """As printed, the paper's equation 9 is ((ρ - 1) / target)², which is least at ρ = 1 whatever the target."""
    model = jt.arta(st.lognorm(0.5), ar=[0.6])
    exact = np.exp(0.25 * (1 + 0.6))
    losses = [jt.JointMomentLoss.from_targets({(1, 1, 1): exact * factor}) for factor in (1, 1 / 1.1)]
    assert losses[0](model) < 1e-8
    assert (losses[0] + 2 * losses[1])(model, None) == pytest.approx(2 * 0.1**2, rel=0.01)


@pytest.mark.parametrize(
    ("marginals", "targets", "complaint"),
    [
        (LAWS, {"acf": [0.5]}, "several channels"),
        (LAWS, {"acf": {"bytes": [0.5]}}, "bytes"),
        (LAWS, {"xcf": {("gap", "gap"): 0.5}}, "different"),
        (st.expon(), {"acf": [1, 0.5]}, "lag 1"),
        (st.expon(), {"acf": {0: 0.5}}, "lag"),
        (st.pareto(1.5), {"acf": [0.5]}, "finite variance"),
        ("phase-type", {}, "moments"),
    ],
)
def test_bad_targets_are_refused(marginals, targets, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        jt.design(marginals, **targets)
