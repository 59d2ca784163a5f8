import math

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats as st

import jtraffic as jt
from jtraffic.marginals.phase_type import erlang_quantiles, inverted

PI, D0 = np.array([0.6, 0.3, 0.0]), np.array([[-2, 1, 0.5], [0, -2, 2], [0, 0, -0.5]])
TIMES = np.array([0.0, 0.2, 1.0, 5.0, 40.0])


def moments_of(pi, d0, count):
    return [math.factorial(k) * (pi @ np.linalg.matrix_power(np.linalg.inv(-d0), k)).sum() for k in range(1, count + 1)]


def test_the_series_have_the_law_of_the_matrix():
    law, occupied = jt.PhaseType.from_matrix(PI, D0), PI @ scipy.linalg.expm(TIMES[:, None, None] * D0)
    np.testing.assert_allclose(law.cdf(TIMES), 1 - occupied.sum(1), rtol=1e-5)
    np.testing.assert_allclose(law.sf(TIMES), occupied.sum(1), rtol=1e-5)
    np.testing.assert_allclose(law.pdf(TIMES), occupied @ -D0.sum(1), rtol=1e-5)
    np.testing.assert_allclose(jax.jit(lambda: [law.moment(k) for k in (1, 2, 3)])(), moments_of(PI, D0, 3), rtol=1e-5)
    np.testing.assert_allclose(moments_of(*law.matrix(), 3), moments_of(PI, D0, 3), rtol=1e-5)


def test_samples_have_the_law_and_the_joint_moments():
    model, orders = jt.capp((PI, D0), ar=[0.8], ma=[0.2]), [(1, 0, 0), (1, 1, 0), (1, 1, 1), (2, 1, 2), (2, 2, 1)]
    x = np.asarray(jt.generate(model, jax.random.key(0), streams=256, length=2048), float)[..., 0]
    cdf = 1 - (PI @ scipy.linalg.expm(TIMES[:4, None, None] * D0)).sum(1)
    each = np.c_[jt.stats.joint_moments(x, orders), (x[..., None] <= TIMES[:4]).mean(1)]
    assert np.all(abs(each.mean(0) - np.r_[model.joint_moments(orders), cdf]) < 4.5 * each.std(0) / 16)
    mean, square = moments_of(PI, D0, 2)
    assert model.variance()[0] == pytest.approx(square - mean**2, rel=1e-5)


@pytest.mark.parametrize("rho", [-0.999, -0.5, 0.3, 0.9, 0.999])
def test_joint_moments_agree_with_the_bivariate_normal(rho):
    chances, means = np.array([0.5, 0.4, 0.1]), np.array([0.2, 1.0, 6.0])
    model = jt.capp((chances[::-1], np.diag(-1 / means[::-1])), ar=[rho])
    edges, normal = np.r_[-9, st.norm.ppf(np.cumsum(chances)[:2]), 9], st.multivariate_normal(cov=[[1, rho], [rho, 1]])
    cells = np.diff(np.diff([[normal.cdf([a, b]) for a in edges] for b in edges], axis=0), axis=1)
    expected = [means @ cells @ means, 2 * means**2 @ cells @ means, 36 * means**3 @ cells @ means**3]
    found = model.joint_moments([(1, 1, 1), (2, 1, 1), (3, 3, 1)])
    at_one = [chances @ means**2, 2 * chances @ means**3, 36 * chances @ means**6]
    assert np.all(abs(found - np.array(expected)) < 1e-3 * np.array(at_one))


@pytest.mark.parametrize("phases", [2, 700])
def test_an_erlang_series_is_inverted_to_rounding(phases):
    scores = np.float32(np.linspace(-7, 7, 1001))
    found = inverted(jax.numpy.asarray(erlang_quantiles([phases]), "float32"), 0, scores)
    tails, law = st.norm.sf(abs(np.float64(scores))), st.gamma(phases)
    np.testing.assert_allclose(found, np.where(scores < 0, law.ppf(tails), law.isf(tails)), rtol=1e-5)


def test_em_finds_a_hyper_erlang_law_and_its_zeros():
    rng = np.random.default_rng(0)
    sample = np.r_[np.zeros(10_000), rng.gamma(2, 0.1, 30_000), rng.gamma(9, 1, 10_000)]
    law = jt.PhaseType.from_sample(sample, series=2)
    assert law.phases == ((0,), (2,), (9,))
    np.testing.assert_allclose(np.exp(law.logits), [0.2, 0.6, 0.2], atol=0.002)
    pi, d0 = jt.PhaseType.from_sample(sample, series=3, phases=5).matrix()
    assert len(pi) <= 5 and moments_of(pi, d0, 1)[0] == pytest.approx(sample.mean(), rel=1e-5)


@pytest.mark.parametrize(
    "moments",
    [
        [2],
        [1, 1.25],
        [1, 1.3],
        [1e-3, 2e-5],
        [1, 2, 6],
        *([np.exp(0.32 * (k + 1) ** 2) for k in range(n)] for n in (3, 4, 5)),
    ],
)
def test_moments_are_matched_exactly(moments):
    np.testing.assert_allclose(
        moments_of(*jt.PhaseType.from_moments(moments).matrix(), len(moments)), moments, rtol=2e-5
    )


def test_the_gradient_of_samples_sees_the_switch_between_series():
    """With means 1 and 5 and equal chances, the mean has the slope (5 - 1) / 4 in the second logit."""
    model = jt.capp(([0.5, 0.5], [[-1, 0], [0, -0.2]]))
    slope = jax.jit(jax.grad(lambda m: jt.generate(m, jax.random.key(0), streams=8, length=8192).mean()))(model)
    np.testing.assert_allclose(slope.marginals[0].logits, [-1, 1], rtol=0.05)


@pytest.mark.parametrize(
    ("build", "complaint"),
    [
        (lambda: jt.capp(([1, 0], [[-2, 1], [1, -2]])), "cycle"),
        (lambda: jt.capp(([1, 0], [[-1, 2], [0, -1]])), "row"),
        (lambda: jt.capp(([0.9, 0.9], -np.eye(2))), "sum to 1"),
        (lambda: jt.capp(([1], -np.eye(2))), "1 by 1"),
        (lambda: jt.capp(st.expon()), "PhaseType"),
        (lambda: jt.PhaseType.from_moments([1, 0.5]), "central"),
        (lambda: jt.PhaseType.from_sample([1, -1]), "negative"),
    ],
)
def test_what_is_no_acyclic_law_is_refused(build, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        build()
