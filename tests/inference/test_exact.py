"""Forecasts and densities of the families that have exact ones, against statsmodels and SciPy."""

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jtraffic as jt
from jtraffic.engine.xla.compiling import cpu_options
from jtraffic.filtering.kalman import Gaussian
from jtraffic.fitting.default.tables import ticked_tables
from jtraffic.models.periodic import Periodic
from jtraffic.models.wrappers.cyclic import Cyclic
from tests.inference.slopes import assert_slopes_are_differences
from tests.simulated import draw
from tests.zoo import ZOO

KEY, STREAMS = jax.random.key(0), 4096
AR, MA = [1.2, -0.3], [0.4]


def recorded(model, length, seed=1):
    return jt.Trace(model.channels, draw(model, jax.random.key(seed), length=length)[0], model.labels)


def kalman(series):
    """The filter of statsmodels, for the process of variance 1."""
    impulses = SARIMAX(series, order=(2, 0, 1)).impulse_responses([*AR, *MA, 1], 500)
    return SARIMAX(series, order=(2, 0, 1)).filter([*AR, *MA, 1 / np.sum(impulses**2)])


def test_an_arma_forecast_has_the_mean_and_variance_of_the_kalman_filter():
    model = jt.tarma(ar=AR, ma=MA)
    history = recorded(model, 64)
    wanted = kalman(history["value"]).get_forecast(32)
    ahead = np.asarray(jt.forecast(model, history, KEY, streams=STREAMS, length=32))[..., 0]
    assert np.all(abs(ahead.mean(axis=0) - wanted.predicted_mean) < 4 * wanted.se_mean / STREAMS**0.5)
    assert_allclose(ahead.std(axis=0), wanted.se_mean, rtol=4 / (2 * STREAMS) ** 0.5)


@pytest.mark.parametrize(
    ("marginal", "law", "tolerance"),
    [
        (jt.Polynomial([3.0, -2.0]), scipy.stats.norm(3, 2), 2e-3),
        (jt.Johnson("SU", 0.5, 1.5, 1.0, 2.0), scipy.stats.johnsonsu(0.5, 1.5, 1, 2), 2e-3),
        (jt.Table([0, 8191], [-8 + 1 / 1024, 8 - 1 / 1024]), scipy.stats.norm(), 2e-3),
    ],
)
def test_a_density_is_that_of_the_scores_times_their_slope(marginal, law, tolerance):
    scores = recorded(jt.tarma(ar=AR, ma=MA), 64)["value"]
    values = law.ppf(scipy.stats.norm.cdf(scores))
    model = jt.TransformedGaussian(jt.Arma.from_coefficients(AR, MA), [marginal], ["value"])
    wanted = kalman(scores).llf_obs - scipy.stats.norm.logpdf(scores) + law.logpdf(values)
    assert_allclose(jt.log_prob(model, jt.Trace(("value",), values[:, None])), wanted, atol=tolerance)


def test_repeated_values_have_their_probabilities_and_an_impossible_one_is_finite():
    model = jt.arta([1] * 300 + [2] * 600 + [4] * 100)
    found = jt.log_prob(model, jt.Trace(("value",), np.array([[1.0], [2], [4], [2], [9]])))
    assert_allclose(np.exp(found[:4]), [0.3, 0.6, 0.1, 0.6], atol=0.002)
    assert -40 < found[4] < -29


@pytest.mark.parametrize("name", ["mixed", "bank"])
def test_several_channels_have_the_joint_gaussian_density_and_forecast(name):
    model = jt.TransformedGaussian(ZOO[name]().latent, [jt.Polynomial([0.0, 1.0])] * 2, ("a", "b"))
    history, steps = recorded(model, 16), np.arange(18)
    by_lag = np.asarray(model.latent.correlation(np.arange(-17, 18)), np.float64)
    joint = by_lag[17 + steps[:, None] - steps].transpose(0, 2, 1, 3).reshape(36, 36)
    known = history.values.ravel()
    wanted = scipy.stats.multivariate_normal(cov=joint[:32, :32]).logpdf(known)
    assert_allclose(jt.log_prob(model, history).sum(), wanted, atol=0.02)
    ahead = np.asarray(jt.forecast(model, history, KEY, streams=STREAMS, length=2)).reshape(STREAMS, 4)
    assert_allclose(ahead.mean(axis=0), joint[32:, :32] @ np.linalg.solve(joint[:32, :32], known), atol=4 / 64)


def test_the_gradient_is_that_of_the_textbook_likelihood():
    trace = recorded(jt.tarma(ar=AR, ma=MA), 64)
    x = trace["value"]

    def textbook(pole, scale):
        steps = scipy.stats.norm.logpdf(x[1:], pole * x[:-1], scale * np.sqrt(1 - pole**2)).sum()
        return steps + scipy.stats.norm.logpdf(x[0], 0, scale)

    found = jax.jit(jax.grad(lambda at: jt.log_prob(jt.tarma(ar=[at[0]], polynomial=[0, at[1]]), trace).sum()))
    at = np.array([0.5, 1.3])
    wanted = [(textbook(*at + step) - textbook(*at - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert_allclose(found(at), wanted, rtol=2e-3)


def test_markov_arrivals_follow_the_forward_recursion_through_a_very_long_gap():
    d0, d1 = np.array([[-3, 1], [0.5, -9]]), np.array([[1.5, 0.5], [0.5, 8]])
    model, gaps = jt.markov_arrivals(d0, d1), np.array([0.3, 0.0, 60.0, 1.0, 0.01, 0.02, 0.01])
    chances, wanted = scipy.linalg.null_space((d0 + d1).T)[:, 0] @ d1, []
    for gap in gaps:
        chances = chances / chances.sum() @ scipy.linalg.expm(d0 * gap) @ d1
        wanted.append(np.log(chances.sum()))
    trace = jt.Trace(("gap",), gaps[:, None])
    assert_allclose(jt.log_prob(model, trace), wanted, rtol=1e-4, atol=1e-4)
    ahead = np.asarray(jt.forecast(model, trace, KEY, streams=STREAMS, length=1))
    assert abs(ahead.mean() - chances / chances.sum() @ np.linalg.inv(-d0).sum(axis=1)) < 4 * ahead.std() / 64


def test_a_scaled_model_has_the_density_of_the_scaled_trace_and_recordings_start_afresh():
    poisson, gaps = jt.mmpp(rates=[2.0], switching=[[0.0]]), np.array([[0.1], [0.7], [0.2], [0.4]])
    found = jt.log_prob(jt.scale(poisson, rate=3), jt.Trace(("gap",), gaps))
    assert_allclose(found, scipy.stats.expon(scale=1 / 6).logpdf(gaps[:, 0]), atol=1e-5)
    found = jt.log_prob(jt.tarma(ar=[0.9]), jt.Trace(("value",), gaps, breaks=(2,)))
    assert_allclose(found[2], scipy.stats.norm.logpdf(0.2), atol=1e-4)


def test_a_pattern_goes_on_in_step():
    model = ZOO["periodic"]()
    whole = recorded(model, 40)
    ahead = jt.forecast(model, whole[:31], KEY, streams=4, length=9)
    assert np.array_equal(ahead[..., 0], np.tile(whole["type"][31:], (4, 1)))


def test_what_has_no_density_or_no_filter_is_refused():
    trace = jt.Trace(("value", "gap", "size"), np.ones((4, 3)))
    for model, cause in [
        (jt.tarma(polynomial=[0, 0, 1]), "not monotone"),
        (ZOO["capp"](), "randomness of its own"),
        (jt.fgn(0.8), "endless=True"),
        (ZOO["textured"](), "replica"),
        (jt.schedule(ZOO["mmpp"](), [0, 1], [5, 5]), "schedule"),
        (ZOO["mginf"](), "MGInfinity"),
        (jt.tarma(channel="bytes"), "lacks the model's channel bytes"),
    ]:
        with pytest.raises(jt.InputError, match=cause):
            jt.log_prob(model, trace)


def test_rounding_in_a_covariance_hardly_moves_the_states_that_a_key_draws():
    """These two have nearly the same entries, and eigenvectors that are turned by 45 degrees."""
    for covariance in ([[4, 0], [0, 4.0001]], [[4, 0.0001], [0.0001, 4]]):
        root = Gaussian(np.zeros(2), np.array(covariance)).rooted().root
        np.testing.assert_allclose(root, 2 * np.eye(2), atol=1e-3)


def lognormal(pole=0.7):
    """Its table is that of a sample, whose density jumps by a third from knot to knot."""
    return jt.arta(np.random.default_rng(0).lognormal(size=4000), ar=[pole], channel="gap")


def formulas():
    laws = jt.Johnson("SU", 0.5, 1.5, 1.0, 2.0), jt.Polynomial([3, 1, 0.1, 0.1]), jt.marginal(scipy.stats.poisson(3))
    filters = [jt.Arma.from_coefficients([pole], [0.3]) for pole in (0.6, -0.4, 0.2)]
    return jt.TransformedGaussian(jt.Mixed.from_filters(filters, np.tri(3) + np.eye(3)), laws, ("a", "b", "c"))


def periodic():
    sizes = jt.Polynomial([10, 2]), jt.Polynomial([3, 1])
    return Periodic(ZOO["bank"]().latent, (sizes,), (0, 1, 1), ((0, 1),), ("size",))


@pytest.mark.parametrize(
    "build",
    [
        lambda: jt.scale(lognormal(), rate=2),
        *(pytest.param(each, marks=pytest.mark.release) for each in (formulas, periodic)),
        ZOO["map"],
    ],
    ids=["table", "formulas", "periodic", "map"],
)
def test_the_gradient_is_right_for_every_leaf(build):
    assert_slopes_are_differences(build(), recorded(build(), 1024).values)


@pytest.mark.parametrize("width", [0, 0.002])
def test_an_atom_or_a_cluster_holds_only_the_gains_that_would_move_it(width):
    """A fifth of the values are at the top. Their scores begin at 0.84, between the gains at 0.75 and 1.5."""
    rng = np.random.default_rng(0)
    sample = np.minimum(rng.lognormal(size=4000), np.exp(0.84 + width * rng.random(4000)))
    table, values = jt.Table.from_sample(sample), 0.7 * sample[sample < 1.5]

    @jax.jit
    @jax.value_and_grad
    def likelihood(gains):
        return eqx.tree_at(lambda table: table.log_gains, table, gains).scores(values, 0 * values).log_density().mean()

    slopes, steps = likelihood(np.zeros(9, np.float32))[1], 0.02 * np.eye(9, dtype=np.float32)[:5]
    differences = [(likelihood(step)[0] - likelihood(-step)[0]) / 0.04 for step in steps]
    assert not slopes[5:7].any() and abs(slopes).max() > 0.1
    assert_allclose(slopes[:5], differences, atol=0.1 * abs(slopes).max())


def test_descent_from_a_wrong_model_finds_the_true_one():
    events = np.exp(recorded(jt.tarma(ar=[0.7]), 2048).values)
    wrong = eqx.tree_at(lambda model: model.marginals[0].log_gains, lognormal(0.1), np.full(9, 0.5, np.float32))
    with pytest.warns(RuntimeWarning, match="moved the law"):
        found = jt.minimise(wrong, lambda model, key: -jt.log_prob(model, events).mean(), steps=80, rate=0.05)
    logs = np.log(recorded(found, 2**15)["gap"])
    assert abs(logs.mean()) < 4 * (1.7 / 0.3 / 2048) ** 0.5
    assert abs(np.corrcoef(logs[1:], logs[:-1])[0, 1] - 0.7) < 4 * (0.51 / 2048) ** 0.5


def test_a_tables_density_adds_up_to_one_and_is_near_the_law_of_its_sample():
    values = np.exp(np.linspace(-7, 7, 4096))
    found, law = np.exp(jt.log_prob(lognormal(0.0), values[:, None])), scipy.stats.lognorm(1)
    assert np.trapezoid(found, values) == pytest.approx(1, abs=0.005)
    assert np.trapezoid(abs(found - law.pdf(values)), values) < (40 / 4000) ** 0.5  # 40 pieces of 4,000 values


def test_ticks_have_the_probability_of_their_cell_so_that_families_compare():
    gaps = np.round(np.random.default_rng(0).exponential(0.01, (4000, 1)), 3)
    trace, white = jt.Trace(("gap",), gaps), jt.Arma.from_coefficients([0.0])
    found = jt.log_prob(jt.TransformedGaussian(white, ticked_tables(trace), ["gap"]), trace)
    cells = np.diff(scipy.stats.expon(scale=0.01).cdf(gaps + [-0.0005, 0.0005]))
    # A table's own sample suits it better than the truth does, by half its atoms over the events.
    assert np.mean(found) - np.log(cells / 0.001).mean() == pytest.approx(0, abs=len(np.unique(gaps)) / 4000)


def test_a_batch_of_padded_arrays_gives_what_each_gives_alone():
    model = jt.tarma(ar=AR, ma=MA)
    batch = draw(model, KEY, streams=3, length=1100)
    masks = np.stack([np.arange(1100) < 1050, np.arange(1100) >= 1000, np.arange(1100) < 0])

    def both(events, mask):
        return jt.log_prob(model, events, mask=mask), jt.forecast(model, events, KEY, mask=mask, length=2)

    mapped = jax.jit(jax.vmap(both), compiler_options=cpu_options("hasty"))
    found, ahead = map(np.asarray, mapped(np.where(masks[..., None], batch, np.nan), masks))
    assert not found[~masks].any() and np.isfinite(ahead).all()
    for row in range(2):
        own = batch[row, masks[row]]
        assert_allclose(found[row, masks[row]], kalman(own[:, 0]).llf_obs, atol=5e-3)
        assert_allclose(ahead[row], jt.forecast(model, own, KEY, length=2), atol=1e-4)


def test_a_forecast_has_a_gradient_in_the_model_and_the_history():
    def mean(pole, history):
        return jt.forecast(jt.tarma(ar=[pole]), history, KEY, streams=STREAMS, length=1).mean()

    of_pole, of_history = jax.jit(jax.grad(mean, (0, 1)), compiler_options=cpu_options("hasty"))(0.6, np.ones((2, 1)))
    assert_allclose([of_pole, *of_history[:, 0]], [1, 0, 0.6], atol=4 / 64)


def test_another_length_compiles_nothing(caplog):
    model = jt.tarma(ar=AR, ma=MA)

    def use(length):
        jt.log_prob(model, np.ones((length, 1)))
        jt.forecast(model, np.ones((length, 1)), KEY, length=2)

    use(5)
    with jax.log_compiles():
        use(2500)
    assert "ompil" not in caplog.text


def test_events_beliefs_and_gradients_that_do_not_suit_are_refused():
    model, ones = jt.tarma(ar=AR, ma=MA), np.ones((4, 1))
    cyclic, chain = Cyclic(ZOO["map"](), 10.0, np.ones(256), 0.0), ZOO["map"]()
    for call, cause in [
        (lambda: jt.log_prob(model, ones[None]), "jax.vmap"),
        (lambda: jt.log_prob(model, ones * np.nan), "mask="),
        (lambda: jt.log_prob(model, ones, mask=[True]), r"shape \(4,\)"),
        (lambda: jt.observe(model, "trace.csv"), "read_trace"),
        (lambda: jt.forecast(chain, jt.observe(model, ones), KEY, length=1), "another kind of model"),
        (lambda: jax.eval_shape(jax.grad(lambda m: jt.forecast(m, ones, KEY, length=1).sum()), chain), "whole states"),
        (lambda: jax.eval_shape(jax.grad(lambda x: jt.log_prob(cyclic, x).sum()), ones), "cycle"),
    ]:
        with pytest.raises(jt.InputError, match=cause):
            call()
