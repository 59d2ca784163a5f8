import click
import jax
import numpy as np
import pytest
import scipy.signal
from statsmodels.tsa.arima_process import arma_acf

import jtraffic as jt
from jtraffic.cli.options import family
from jtraffic.fitting.arma import classical

RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(2, 60_000))
FIRST = scipy.signal.lfilter([1, 0.4], [1, -0.8], NOISE[0])
SECOND = scipy.signal.lfilter([1], [1, -0.5], -0.5 * NOISE[0] + 0.3 * np.roll(NOISE[0], 2) + NOISE[1])
GAP, SIZE = np.exp(0.5 * FIRST / FIRST.std()), np.exp(0.3 * SECOND / SECOND.std())
ONE, TWO = jt.Trace(("gap",), GAP[:, None]), jt.Trace(("gap", "size"), np.c_[GAP, SIZE])


@pytest.mark.parametrize("method", ["invert", "likelihood"])
def test_each_classical_route_finds_the_filter_under_the_marginal(method):
    ar, ma = jt.fit(ONE, "arta", order=(1, 1), method=method).latent.coefficients()
    np.testing.assert_allclose([*ar, *ma], [0.8, 0.4], atol=0.03)


def test_the_descent_finds_the_correlations_under_the_marginal():
    found = jt.fit(ONE, "arta", max_lag=100).latent.correlation(range(20))[:, 0, 0]
    np.testing.assert_allclose(found, arma_acf([1, -0.8], [1, 0.4], 20), atol=0.04)


@pytest.mark.parametrize(("ar", "ma"), [([0.5, -0.3], []), ([], [0.4, 0.2]), ([1.2, -0.5], [0.3])])
def test_exact_correlations_give_the_exact_filter(ar, ma):
    found = classical.from_correlations(arma_acf([1, *-np.array(ar)], [1, *ma], 100), len(ar), len(ma))
    np.testing.assert_allclose(np.concatenate(found.coefficients()), ar + ma, atol=1e-5)


@pytest.mark.parametrize("values", [np.arange(32.0), np.arange(4000) % 2, np.arange(4000.0), np.eye(1, 500)[0]])
@pytest.mark.parametrize(("p", "q"), [(5, 5), (0, 3), (24, 0)])
def test_degenerate_data_still_gives_stable_starts(values, p, q):
    acf = jt.stats.correlation(1.0 * values[:, None], 30)[:, 0, 0]
    starts = classical.from_likelihood([values], p, q), classical.from_correlations(acf, p, q)
    for start in (*starts, classical.with_long_memory(p, q, 1e9)):
        assert (start.angles.shape, start.ladder.shape) == ((p,), (q + 1,))
        assert np.isfinite(np.r_[start.angles, start.ladder]).all()


@pytest.mark.parametrize(("mixing", "lags"), [("lag0", [0]), ("cholesky", [0, 1, 2, 3]), ("direct", [0, 1, 2, 3])])
def test_the_papers_own_method_gives_the_cross_correlation(mixing, lags):
    options = {} if mixing == "lag0" else {"cross_lags": 3}
    model = jt.fit(TWO, "tarma", degree=3, order=(1, 2), method="invert", mixing=mixing, **options)
    assert isinstance(model.marginals[0], jt.Polynomial)
    np.testing.assert_allclose(model.correlation(lags), jt.stats.correlation(TWO.values, 3)[lags], atol=0.03)


@pytest.mark.parametrize(
    ("family", "options"),
    [("arta", {}), ("arta", {"marginal": "johnson"}), ("arta", {"marginal": {"size": "lognorm"}}), ("capp", {})],
)
def test_constants_zeros_and_text_are_fitted_and_saved(family, options, tmp_path):
    values = np.c_[GAP * (NOISE[1] > -1), SIZE, np.full(len(GAP), 7), NOISE[1] > 0][:5000]
    trace = jt.Trace(("gap", "size", "flag", "kind"), values, {"kind": ("get", "put")})
    jt.save(jt.fit(trace, family, order=(1, 0), method="invert", **options), tmp_path / "model.json")
    model = jt.load(tmp_path / "model.json")
    np.testing.assert_allclose(model.mean(), values.mean(0), rtol=0.01)
    assert model.labels == trace.labels


def test_chosen_moments_are_met_and_a_refit_keeps_the_structure():
    chosen = [(1, 1, 1), (2, 2, 2)]
    model = jt.fit(ONE, "arta", order=(2, 1), moments=chosen)
    np.testing.assert_allclose(model.joint_moments(chosen), jt.stats.joint_moments(GAP, chosen), rtol=0.002)
    later = jt.Trace(("gap",), GAP[::2, None])
    refitted = jt.fit(later, "arta", init=model, max_lag=8)
    assert refitted.latent.summary() == "ARMA(2, 1)"
    np.testing.assert_allclose(refitted.correlation(range(4)), jt.stats.correlation(later.values, 3), atol=0.03)


def test_capp_streams_have_the_joint_moments_of_the_bellcore_gaps(traces):
    trace, lags = jt.read_trace(traces / "bellcore-aug89-gaps.zip"), [(1, 1, lag) for lag in range(1, 11)]
    x = np.asarray(jt.generate(jt.fit(trace, "capp"), jax.random.key(0), streams=128, length=65_536))[..., 0]
    np.testing.assert_allclose(
        jt.stats.joint_moments(x, lags).mean(0), jt.stats.joint_moments(trace["gap"], lags), rtol=0.03
    )


@pytest.mark.parametrize(
    ("family", "options", "complaint"),
    [
        ("tarma", {"order": 5}, "pair"),
        ("tarma", {"method": "newton"}, "likelihood"),
        ("tarma", {"mixing": "bank", "order": (1, 1)}, "no order"),
        ("tarma", {"cross_lags": 3}, "cholesky"),
        ("tarma", {"tail": 1e-4}, "degree"),
        ("arta", {"marginal": "describe"}, "continuous law"),
        ("arta", {"marginal": {"bytes": "gamma"}}, "bytes"),
        ("capp", {"series": 0}, "series"),
        ("capp", {"moments": [(1, 1, 1)], "method": "invert"}, "gradient"),
        ("capp", {"init": jt.tarma()}, "channels"),
    ],
)
def test_bad_options_are_refused(family, options, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        jt.fit(ONE, family, **options)


def test_the_command_line_reads_orders():
    assert [family.arma_order(None, None, text) for text in ("5,2", "8")] == [(5, 2), (8, 0)]
    assert family.moment_orders(None, None, "1,1,1-2 2,1,7") == [(1, 1, 1), (1, 1, 2), (2, 1, 7)]
    for read, text in [(family.arma_order, "5,5,5"), (family.moment_orders, ""), (family.moment_orders, "1,1,9-1")]:
        with pytest.raises(click.BadParameter):
            read(None, None, text)
