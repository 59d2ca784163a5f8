import jax
import numpy as np
import pytest
import scipy.stats as st

import jtraffic as jt

SCORES = np.float32(np.linspace(-7, 7, 561))
LAGS = np.arange(1, 6)


@jax.jit
def at(marginal, scores):
    return marginal.sample(marginal.prepare(), scores, None)


def exact(law):
    tails = st.norm.sf(abs(np.float64(SCORES)))
    return np.where(SCORES < 0, law.ppf(tails), law.isf(tails))


@pytest.mark.parametrize(
    "law",
    [st.lognorm(1.0), st.pareto(1.2), st.expon(scale=1e-6), st.t(3), st.beta(2, 5), st.johnsonsu(1, 2)],
    ids=lambda law: law.dist.name,
)
def test_both_tails_are_right_in_float32_out_to_seven_sigma(law):
    np.testing.assert_allclose(at(jt.marginal(law), SCORES), exact(law), rtol=1e-3, atol=1e-4 * (law.ppf(0) < 0))


@pytest.mark.parametrize(
    ("new", "frozen"),
    [
        (st.Normal(mu=3, sigma=2), st.norm(3, 2)),
        (st.make_distribution(st.gamma)(a=2.0), st.gamma(2)),
        (st.exp(st.Normal()), st.lognorm(1)),
        (st.Binomial(n=9, p=0.2), st.binom(9, 0.2)),
    ],
)
def test_new_style_laws_are_read_like_frozen_ones(new, frozen):
    np.testing.assert_allclose(at(jt.marginal(new), SCORES), exact(frozen), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    "law",
    [st.poisson(3), st.bernoulli(0.3), st.geom(0.05, loc=0.5), st.rv_discrete(values=([0.5, 64], [0.4, 0.6]))(loc=1)],
    ids=["poisson", "bernoulli", "shifted", "listed"],
)
def test_a_discrete_law_is_exact(law):
    np.testing.assert_array_equal(at(jt.marginal(law), SCORES), exact(law))


def test_a_discrete_law_with_very_many_values_stays_whole_and_close():
    zipf, edge = jt.marginal(st.zipf(2.5)), st.norm.ppf(st.zipf(2.5).pmf(1))
    np.testing.assert_array_equal(at(zipf, np.float32([-5, edge - 0.001, edge + 0.001])), [1, 1, 2])
    # The tail beyond x is about x^-1.5 / (1.5·ζ(2.5)).
    assert at(zipf, np.float32([6, 6, 6]))[0] == pytest.approx((1.5 * 1.341487 * st.norm.sf(6)) ** (-2 / 3), rel=3e-3)
    values = at(jt.marginal(st.geom(1e-3)), SCORES)
    np.testing.assert_allclose(values, exact(st.geom(1e-3)), atol=1)
    assert not np.any(values % 1)


@pytest.mark.parametrize("ar", [0.95, -0.7])
@pytest.mark.parametrize(
    ("law", "formula"),
    [
        (st.lognorm(0.8), lambda rho: np.expm1(0.64 * rho) / np.expm1(0.64)),
        (st.uniform(), lambda rho: 6 / np.pi * np.arcsin(rho / 2)),
        (st.bernoulli(0.5), lambda rho: 2 / np.pi * np.arcsin(rho)),
    ],
    ids=["lognormal", "uniform", "sign"],
)
def test_correlations_agree_with_their_formulas_and_with_simulation(law, formula, ar):
    model = jt.arta(law, ar=[ar])
    np.testing.assert_allclose(model.correlation(LAGS)[:, 0, 0], formula(ar**LAGS), atol=1e-4)
    np.testing.assert_allclose([model.mean()[0], model.variance()[0]], law.stats(), rtol=1e-4)
    z = (np.asarray(jt.generate(model, jax.random.key(0), streams=256, length=1024))[..., 0] - law.mean()) / law.std()
    each = jt.stats.joint_moments(z, [(1, 1, lag) for lag in LAGS])
    assert np.all(abs(each.mean(0) - formula(ar**LAGS)) < 4.5 * each.std(0) / 16)


def test_joint_moments_of_a_lognormal():
    orders = np.array([(1, 0, 0), (1, 1, 1), (2, 1, 3), (2, 2, 1), (1, 2, 0)])
    k, m, h = orders.T
    expected = np.exp(0.25 * (k**2 + m**2 + 2 * k * m * 0.8**h) / 2)
    model = jt.arta(st.lognorm(0.5, scale=1e-9), ar=[0.8])
    np.testing.assert_allclose(model.joint_moments(orders, unit=1e-9), expected, rtol=3e-4)


def test_the_file_is_small_and_holds_no_name_of_a_law(tmp_path):
    model = jt.arta(st.weibull_min(0.4, scale=1e-5), ar=[0.9])
    jt.save(model, tmp_path / "model.json")
    text = (tmp_path / "model.json").read_text()
    assert len(text) < 64_000 and "weibull" not in text
    np.testing.assert_array_equal(jt.load(tmp_path / "model.json").marginals[0].values, model.marginals[0].values)


@pytest.mark.parametrize(
    ("family", "law"),
    [("SU", st.johnsonsu(-1, 1.5, 3, 2)), ("SB", st.johnsonsb(0.8, 0.7, 1, 9)), ("SL", st.lognorm(0.5))],
)
def test_a_johnson_fit_finds_the_family_and_its_law(family, law):
    fitted = jt.Johnson.from_sample(law.ppf((np.arange(20_000) + 0.5) / 20_000))
    assert fitted.family == family
    np.testing.assert_allclose(fitted(SCORES), exact(law), rtol=0.01, atol=0.01)


@pytest.mark.parametrize(
    ("given", "complaint"),
    [(st.gamma, "parameters"), (st.gamma(-1), "domain"), (st.norm([0, 1]), "shape"), ("gamma", "SciPy"), ([], "empty")],
)
def test_what_is_no_law_is_refused(given, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        jt.arta(given)
