"""The default fit against sources whose truth is known. All have the same channels, and so share their programs."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.stats

import jtraffic as jt
from jtraffic.engine.xla.compiling import cpu_options
from tests.fitting.replica.test_replica import bursty, lagged, lindley
from tests.simulated import draw

KEY, EVENTS, STREAMS = jax.random.key(3), 8000, 128


def streams_of(model):
    return draw(model, KEY, streams=STREAMS, length=EVENTS)


def poisson(seed, pace=1.0):
    rng = np.random.default_rng(seed)
    return jt.Trace(("gap", "size"), np.stack([rng.exponential(pace, EVENTS), rng.lognormal(6, 0.5, EVENTS)], axis=1))


def drifting(seed):
    """The logarithm of the pace is a sum of autoregressions, with time scales up to several recordings."""
    rng, level = np.random.default_rng([seed, 1]), 0
    for pole in np.exp(-1 / np.geomspace(100, 30_000, 5)):
        shocks = rng.standard_normal(EVENTS) * np.append(1, np.full(EVENTS - 1, np.sqrt(1 - pole**2)))
        level += 0.2 * scipy.signal.lfilter([1], [1, -pole], shocks)
    return poisson(seed, np.exp(level))


@pytest.fixture(scope="module")
def drafts():
    return []


@pytest.fixture(scope="module")
def fitted(drafts, fit_once):
    return fit_once(bursty(0), on_draft=drafts.append)


@pytest.fixture(scope="module")
def streams(fitted):
    return streams_of(fitted)


@pytest.fixture(scope="module")
def of_drift(fit_once):
    return fit_once(drifting(0))


def log_delays(values):
    delays = [lindley(values[..., 0], values[..., 1] * load / 457) for load in (0.4, 0.6, 0.8)]
    return np.log(np.quantile(delays, 0.98, axis=-1))


def test_the_range_of_delays_holds_most_other_recordings_and_far_more_than_a_bootstraps(fit_once):
    """One recording can mislead, so this is the mean over four. Each shows only a part of so strong a drift."""
    others, held, widths = log_delays(np.array([drifting(seed).values for seed in range(10, 70)])), [], []
    rows = (np.random.default_rng(0).integers(EVENTS, size=(64, 10, 1)) + np.arange(EVENTS // 10)) % EVENTS
    for trace in map(drifting, range(4)):
        made, resampled = log_delays(streams_of(fit_once(trace))), log_delays(trace.values[rows.reshape(64, -1)])
        ranges = (np.quantile(delays, [0.05, 0.95], axis=1, keepdims=True) for delays in (made, resampled))
        held.append([np.mean((low < others) & (others < high)) for low, high in ranges])
        widths.append(made.std(axis=1) / others.std(axis=1))
    of_model, of_bootstrap = np.mean(held, axis=0)
    assert of_model > max(0.6, 1.75 * of_bootstrap) and np.all(np.mean(widths, axis=0) < 2)


def test_the_laws_and_the_order_of_events_are_kept(fitted, streams):
    trace, lags = bursty(0), range(11)
    np.testing.assert_allclose(fitted.mean(), trace.values.mean(axis=0), rtol=0.003)
    means = draw(fitted, KEY, streams=1024, length=EVENTS).mean(axis=1)  # so many, since their levels differ
    np.testing.assert_allclose(means.mean(axis=0), fitted.mean(), rtol=0.03)
    for made, real in zip(streams.reshape(-1, 2).T, trace.values.T, strict=True):
        assert scipy.stats.ks_2samp(made[::7], real).statistic < 0.03
    made = np.median([lagged(scipy.stats.rankdata(stream, axis=0), lags) for stream in streams[:32]], axis=0)
    np.testing.assert_allclose(made, lagged(scipy.stats.rankdata(trace.values, axis=0), lags), atol=0.06)
    assert jt.assess(fitted, trace).grade == "good"


def test_streams_are_stationary_from_their_first_event(fitted):
    values = np.asarray(jt.generate(fitted, KEY, streams=8000, length=128))
    for event in (0, 1, 31, 32):
        for channel in range(2):
            assert scipy.stats.ks_2samp(values[:, event, channel], values[:, 127, channel]).statistic < 0.03


def test_neither_the_streams_nor_the_file_hold_the_timeline(fitted, streams, tmp_path):
    def best_match(values):
        real, made = (np.log(each[:, 0].reshape(-1, 32).mean(axis=1)) for each in (bursty(0).values, values))
        real, made = (scipy.stats.zscore(np.diff(each)) for each in (real, made))
        return np.fft.irfft(np.fft.rfft(real) * np.fft.rfft(made).conj()).max() / len(real)

    by_chance = np.median([best_match(bursty(seed).values) for seed in range(1, 21)])
    assert np.median([best_match(stream) for stream in streams[:20]]) < by_chance + 0.03
    jt.save(fitted, tmp_path / "model.json")
    assert (tmp_path / "model.json").stat().st_size < 33_000
    assert '"kind":"envelope"' not in json.dumps(json.loads((tmp_path / "model.json").read_text()), separators=",:")
    np.testing.assert_array_equal(streams_of(jt.load(tmp_path / "model.json")), streams)


def test_a_source_with_nothing_slow_gets_no_invented_spread():
    made = streams_of(model := jt.fit(poisson(0)))
    expected = np.array([1, np.sqrt(np.expm1(0.25))]) / np.sqrt(EVENTS)  # of the mean of independent values
    np.testing.assert_allclose(made.mean(axis=1).std(axis=0) / model.mean(), expected, rtol=0.3)
    assert abs(lagged(made.reshape(-1, 2), [1, 2, 40, 500])).max() < 0.02
    assert 0.15 < np.mean(made[..., 1].max(axis=1) > poisson(0)["size"].max()) < 0.9


def test_a_drifting_source_gets_about_its_spread(of_drift):
    true = np.std([np.log(drifting(seed)["gap"].mean()) for seed in range(100)])
    assert 0.6 * true < np.log(streams_of(of_drift)[..., 0].mean(axis=1)).std() < 1.5 * true


def test_several_recordings_teach_the_spread_between_them():
    levels = 0.3 * scipy.stats.norm.ppf((np.arange(8) + 0.5) / 8)
    made = streams_of(jt.fit([poisson(seed, np.exp(level)) for seed, level in enumerate(levels)]))[..., 0]
    assert np.log(made.mean(axis=1)).std() == pytest.approx(levels.std(ddof=1), rel=0.3)
    within = np.log(made.reshape(STREAMS, 4, -1).mean(axis=2)).std(axis=1, ddof=1)
    assert np.median(within) < 0.5 * levels.std()


def test_spread_multiplies_the_differences_between_streams_and_keeps_the_mean(of_drift):
    made = {spread: streams_of(jt.scale(of_drift, spread=spread))[..., 0] for spread in (0, 0.5, 1, 1.5)}
    levels = {spread: np.log(gaps.mean(axis=1)).var() for spread, gaps in made.items()}
    assert levels[0] < 0.5 * levels[1]  # what is left comes from the faster variation
    for spread in (0.5, 1.5):
        assert levels[spread] - levels[0] == pytest.approx(spread**2 * (levels[1] - levels[0]), rel=0.3)
    flat = jt.scale(of_drift, spread=0)
    np.testing.assert_allclose(flat.mean(), of_drift.mean())
    assert made[0].mean() == pytest.approx(float(of_drift.mean()[0]), rel=0.02)
    assert float(flat.variance()[0]) == pytest.approx(made[0].var(), rel=0.05)


@pytest.mark.parametrize(
    ("model", "spread", "complaint"), [("ethernet-2", 0, "default fit"), ("ethernet-2", -1, "0 to 10")]
)
def test_a_spread_that_cannot_be_is_refused(model, spread, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        jt.scale(jt.load(model), spread=spread)


def test_fits_of_other_traces_have_the_same_shapes(fitted, of_drift, drafts):
    frames = jt.Trace(("gap", "size"), np.stack([np.full(700, 0.04), poisson(0)["size"][:700].round()], axis=1))
    for other in (of_drift, jt.fit(frames), drafts[-1]):
        assert jax.tree.structure(other) == jax.tree.structure(fitted)
        assert list(map(np.shape, jax.tree.leaves(other))) == list(map(np.shape, jax.tree.leaves(fitted)))


def test_the_correlations_agree_with_other_streams_at_every_distance(of_drift):
    made, lags = draw(of_drift, KEY, streams=1024, length=EVENTS), [0, 1, 40, 900, 1100, 4000]
    scaled = (made - made.mean(axis=(0, 1))) / made.std(axis=(0, 1))
    measured = [np.mean(scaled[:, lag:, 0] * scaled[:, : EVENTS - lag, 0]) for lag in lags]
    found = np.asarray(of_drift.correlation([*lags, 10**7]))[:, 0, 0]
    assert measured[-1] > 0.02 and abs(found[-1]) < 0.002
    np.testing.assert_allclose(found[:-1], measured, atol=0.02)


def test_the_dynamics_have_gradients_near_their_finite_differences(fitted):
    """A regression stands in for the derivative of the texture's draws. By Stein's lemma it has the linear part right
    for the variance of the mean Gaussian score. The two may differ by three standard errors, which sixteen keys give.
    """

    def memory(model, key):
        scores = jt.TransformedGaussian(model.latent, [jt.Polynomial([0.0, 1.0])] * 2, model.channels)
        return jnp.mean(jt.generate(scores, key, streams=16, length=1024)[..., 0].reshape(-1, 256).mean(axis=1) ** 2)

    value_and_grad = jax.jit(jax.value_and_grad(memory), compiler_options=cpu_options("hasty"))
    keys = jax.random.split(KEY, 16)
    gradients = [value_and_grad(fitted, key)[1] for key in keys]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))
    slower = np.asarray(fitted.latent.envelope.weights) * np.linspace(-0.3, 0.3, 12)[:, None, None]
    for field, step in (
        (lambda model: model.latent.envelope.weights, slower),
        (lambda model: model.latent.envelope.stretch, 0.2),
        (lambda model: model.latent.emphasis, 0.02 * np.eye(2, 4)),
    ):
        models = (eqx.tree_at(field, fitted, field(fitted) + np.float32(way * step)) for way in (1, -1))
        up, down = np.array([[value_and_grad(model, key)[0] for key in keys] for model in models])
        misses = np.array([np.vdot(field(gradient), step) for gradient in gradients]) - (up - down) / 2
        change, allowed = np.mean(up - down) / 2, 3 * misses.std(ddof=1) / len(keys) ** 0.5
        assert abs(misses.mean()) < allowed + 5 * 0.02**2 * change < change / 3  # with the difference's own cubic term


def test_init_follows_new_data_and_the_same_input_gives_the_same_model(fitted):
    trace = jt.Trace(("gap", "size"), bursty(1).values * [0.5, 2])
    first, second = jt.fit(trace, init=fitted), jt.fit(trace, init=fitted)
    np.testing.assert_allclose(streams_of(first).mean(axis=(0, 1)), trace.values.mean(axis=0), rtol=0.03)
    assert all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))


def test_a_limit_holds_at_every_level():
    trace = drifting(1)
    sizes = np.minimum(np.round(trace["size"] * drifting(2)["gap"] ** 0.3), 600)
    model = jt.fit(jt.Trace(trace.channels, np.stack([np.round(trace["gap"], 2), sizes], axis=1)))
    assert np.ptp(np.asarray(model.latent.level.shifts), axis=1).min() > 0.5
    gaps, made = streams_of(model).T
    assert made.max() == 600 and made.min() >= sizes.min() and np.all(made % 1 == 0)
    np.testing.assert_allclose(100 * gaps, np.round(100 * gaps), atol=0.01)


def test_many_fits_are_those_of_one_at_a_time(fitted, of_drift):
    """Rounding differs in a batch, and a descent makes it grow, so their streams' figures are compared."""
    short = poisson(0)[:100]
    many = jt.fit_many([drifting(0), short, bursty(0)])
    assert eqx.tree_equal(many[1], jt.fit(short))
    for batched, alone in zip(many[::2], (of_drift, fitted), strict=True):
        assert eqx.tree_equal(batched.marginals, alone.marginals) and eqx.tree_equal(
            batched.latent.level, alone.latent.level
        )
        lags = jnp.array([0.0, 1, 4, 30])
        np.testing.assert_allclose(*(each.latent.envelope.covariance(lags) for each in (batched, alone)), atol=0.1)
        orders = (lagged(scipy.stats.rankdata(streams_of(each)[0], axis=0), [1, 2]) for each in (batched, alone))
        np.testing.assert_allclose(*orders, atol=0.06)
