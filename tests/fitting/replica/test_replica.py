import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.signal
import scipy.stats

import jtraffic as jt
from jtraffic.engine.xla.compiling import cpu_options
from jtraffic.fitting.job import Job
from jtraffic.fitting.replica.model import fit
from jtraffic.fitting.replica.settings import REPLICA
from jtraffic.recordings import checked_recordings
from tests.simulated import draw

KEY = jax.random.key(3)


def lindley(gap, service):
    delay, delays = np.zeros(gap.shape[:-1]), []
    for step in range(gap.shape[-1]):
        delay = np.maximum(delay - gap[..., step], 0) + service[..., step]
        delays.append(delay)
    return np.stack(delays, axis=-1)


def queue_errors(model, trace):
    """At loads and percentiles that the fit does not use."""
    gap, size = np.moveaxis(streams_of(model, len(trace)), 2, 0)
    rate, misses = trace["size"].mean() / trace["gap"].mean(), []
    for load in (0.3, 0.55, 0.75):
        real, made = lindley(trace["gap"], trace["size"] * load / rate), lindley(gap, size * load / rate)
        misses += [
            np.median(made.mean(1)) / real.mean(),
            np.median(np.quantile(made, 0.98, 1)) / np.quantile(real, 0.98),
        ]
    return np.exp(abs(np.log(misses)))


def bursty(seed):
    """Requests at one rate, with short spells at six times that and larger sizes. A large one brings a quick reply."""
    rng = np.random.default_rng(seed)
    busy = np.repeat(np.arange(400) % 2, rng.geometric(np.resize([1 / 250, 1 / 50], 400)))[:8000]
    size = np.round(rng.gamma(3, np.where(busy, 150, 100)))
    gap = rng.exponential(np.where(busy, 1 / 6, 1)) * np.where(np.roll(size, 1) > 500, 0.05, 1)
    return jt.Trace(("gap", "size"), np.stack([gap, size], axis=1))


def streams_of(model, length):
    return draw(model, KEY, streams=64, length=length)


def lagged(values, lags):
    """Correlations by their definition, between all channels."""
    scaled = (values - values.mean(axis=0)) / values.std(axis=0)
    return np.array([scaled[lag:].T @ scaled[: len(scaled) - lag] / len(scaled) for lag in lags])


@pytest.fixture(scope="module")
def drafts():
    return []


@pytest.fixture(scope="module")
def fitted(drafts, fit_once):
    return fit_once(bursty(0), "replica", on_draft=drafts.append)


def test_a_draft_has_the_shapes_of_the_result(fitted, drafts):
    assert drafts and jax.tree.map(np.shape, drafts[-1]) == jax.tree.map(np.shape, fitted)


def test_a_replica_predicts_the_queue_and_keeps_the_laws(fitted):
    trace = bursty(0)
    errors = queue_errors(fitted, trace)
    assert np.exp(np.log(errors).mean()) < 1.15 and errors.max() < 1.5
    assert queue_errors(jt.fit(trace, "tarma"), trace).max() > 1.5
    streams = streams_of(fitted, len(trace)).reshape(-1, 2)
    for made, real in zip(streams.T, trace.values.T, strict=True):
        assert made.mean() == pytest.approx(real.mean(), rel=0.03)
        assert scipy.stats.ks_2samp(made, real).statistic < 0.02
    assert jt.assess(fitted, trace).grade == "good"


def test_the_order_of_events_is_kept(fitted):
    trace, streams, lags = bursty(0), streams_of(fitted, 8000)[:16], range(11)
    for view in (np.asarray, lambda values: scipy.stats.rankdata(values, axis=0)):
        made = np.median([lagged(view(stream), lags) for stream in streams], axis=0)
        np.testing.assert_allclose(made, lagged(view(trace.values), lags), atol=0.05)
    after_large = streams[:, 1:, 0][streams[:, :-1, 1] > 550]
    assert np.median(after_large) == pytest.approx(np.median(trace["gap"][1:][trace["size"][:-1] > 550]), rel=0.25)


def test_the_figures_without_a_closed_form_agree_with_other_streams(fitted):
    streams, lags = streams_of(fitted, 8000).reshape(-1, 2), [0, 1, 5, 40]
    found = np.asarray(fitted.correlation([*lags, -1, 10**6]))
    np.testing.assert_allclose(found[:4], lagged(streams, lags), atol=0.015)
    np.testing.assert_allclose(found[4], found[1].T, atol=1e-4)
    assert abs(found[5]).max() < 0.015
    np.testing.assert_allclose(fitted.variance(), streams.var(axis=0), rtol=0.05)


def test_nothing_repeats_and_no_rows_are_copied(fitted, tmp_path):
    trace, streams = bursty(0), streams_of(fitted, 8000)
    long = draw(fitted, KEY, streams=8, length=8 * 8000)[..., 0]
    load = np.log(long.reshape(8, -1, 50).mean(axis=2))
    memory = np.mean([lagged(series[:, None], range(480))[:, 0, 0] for series in load], axis=0)
    assert memory[1] > 0.25 and abs(memory[40:]).max() < 0.1  # the trace's length is lag 160
    runs = set(map(tuple, np.lib.stride_tricks.sliding_window_view(trace["size"], 5)))
    assert not runs & set(map(tuple, np.lib.stride_tricks.sliding_window_view(streams[..., 1].ravel()[: 10**5], 5)))
    jt.save(fitted, tmp_path / "model.json")
    assert (tmp_path / "model.json").stat().st_size < 32_000


def test_burstiness_lengthens_the_spells(fitted):
    def memory(model, lag):
        return lagged(np.log(streams_of(model, 8000)[..., :1].reshape(-1, 1) + 1e-3), [lag])[0, 0, 0]

    assert memory(jt.scale(fitted, burstiness=4), 160) == pytest.approx(memory(fitted, 40), abs=0.03)
    assert memory(fitted, 160) < memory(fitted, 40) / 3


def test_a_gradient_through_a_replica_matches_finite_differences(fitted):
    """Along a random direction in each field that moves the gaps. The sizes are whole, and so have no true slope."""

    def loss(model):
        gaps = jax.numpy.log1p(jt.generate(model, KEY, streams=32, length=1024)[..., 0])
        return gaps.reshape(-1, 8).mean(axis=1).var() + 0.1 * gaps.mean()

    rng = np.random.default_rng(0)
    value_and_grad = jax.jit(jax.value_and_grad(loss), compiler_options=cpu_options("hasty"))
    gradient = value_and_grad(fitted)[1]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    for field in (lambda model: model.latent.emphasis, lambda model: model.marginals[0].log_gains):
        step = 0.01 * rng.uniform(0.5, 1, field(fitted).shape).astype(np.float32)
        up, down = (value_and_grad(eqx.tree_at(field, fitted, field(fitted) + way * step))[0] for way in (1, -1))
        assert abs(up - down) > 1e-4
        assert np.vdot(field(gradient), step) == pytest.approx(float(up - down) / 2, rel=0.02)


def test_a_long_trace_is_seen_in_pieces_and_fits_as_well(monkeypatch):
    """Every bound that a trace of millions passes is lowered, so that this one passes it."""
    monkeypatch.setattr("jtraffic.evaluation.order._PIECES", 6)
    monkeypatch.setattr("jtraffic.evaluation.stream_measures._LOOKS", 2**10)
    settings = REPLICA._replace(
        shared=REPLICA.shared._replace(sample_events=6400, search_events=2**12),
        envelope=REPLICA.envelope._replace(most_splits=20),
        calibration=REPLICA.calibration._replace(simulated_events=2**12),
    )
    errors = queue_errors(fit(Job((bursty(0),)), settings), bursty(0))
    assert np.exp(np.log(errors).mean()) < 1.15 and errors.max() < 1.5


def test_a_transformed_gaussian_process_is_kept_where_it_passes():
    gaussian = scipy.signal.lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=3000))
    model = jt.fit(jt.Trace(("size",), np.exp(0.3 * gaussian)[:, None]), "replica")
    assert isinstance(model.latent, jt.PoleBank)
    np.testing.assert_allclose(model.latent.correlation([1, 2, 5])[:, 0, 0], 0.8 ** np.array([1, 2, 5]), atol=0.05)


def test_a_daily_cycle_of_counts_is_smooth():
    means = 200 + 150 * np.sin(2 * np.pi * np.arange(24) / 24)
    counts = np.random.default_rng(0).poisson(means, (60, 24))
    days = [jt.Trace(("size",), part[:, None]) for part in np.split(counts.ravel(), [1003])]
    made = streams_of(jt.fit([days[0], jt.Trace(("size",), days[1].values[7:])]), 1003)[:, :984, 0].reshape(64, -1, 24)
    assert made.std(axis=1).mean() == pytest.approx(np.sqrt(means).mean(), rel=0.15)
    for day in made.mean(axis=1):
        assert min(abs(np.roll(day, hour) - means).max() for hour in range(24)) < 20


def test_rules_and_a_cycle_on_the_clock_are_kept():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 10 * 86_400, 6000))
    times = np.floor(times[rng.random(6000) < (1 + 0.8 * np.sin(2 * np.pi * times / 86_400)) / 1.8])
    asked = np.minimum(rng.lognormal(6.8, 0.9, len(times) - 1), 4000).round()
    given = np.minimum(rng.lognormal(5.8, 1, len(asked)).round() + 1, 4096 - asked)
    trace = jt.Trace(("gap", "input", "output", "total"), np.stack([np.diff(times), asked, given, asked + given], 1))
    made = streams_of(model := jt.fit(trace), len(trace))
    assert np.all(made % 1 == 0) and np.all(made[..., 1] + made[..., 2] == made[..., 3]) and made[..., 3].max() == 4096
    assert np.mean(made[..., 3] == 4096) == pytest.approx(np.mean(trace["total"] == 4096), abs=0.015)
    # The first harmonic of 1 + 0.8·sin has the size 0.4, and would fade if the days drifted.
    swings = abs(np.exp(2j * np.pi * np.cumsum(made[..., 0], axis=1) / 86_400).mean(axis=1))
    np.testing.assert_allclose(swings, 0.4, atol=0.06)
    np.testing.assert_allclose(model.mean(), made.mean(axis=(0, 1)), rtol=0.01)


def test_init_follows_new_data_and_the_same_input_gives_the_same_model(fitted):
    trace = jt.Trace(("gap", "size"), bursty(1).values * [0.5, 2])
    first, second = jt.fit(trace, init=fitted), jt.fit(trace, init=fitted)
    np.testing.assert_allclose(first.mean(), trace.values.mean(axis=0), rtol=0.005)
    assert queue_errors(first, trace).max() < 1.5
    assert all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))


def test_a_wrong_model_is_called_poor(fitted):
    trace = bursty(0)
    shuffled = jt.Trace(trace.channels, np.random.default_rng(0).permutation(trace.values))
    verdict = jt.assess(fitted, shuffled).verdict
    assert "poor" in verdict and "% load" in verdict and "too long" in verdict


def test_alternating_sizes_alternate():
    trace = jt.Trace(("gap", "size"), np.resize([[0.01, 100], [0.01, 1500]], (300, 2)))
    x = np.asarray(jt.generate(jt.fit(trace), KEY, streams=64, length=300))
    assert set(x[..., 0].ravel()) == {np.float32(0.01)}
    assert set((x[:, 1:, 1] + x[:, :-1, 1]).ravel()) == {1600}


def test_video_keeps_its_frame_types_and_their_means():
    rng = np.random.default_rng(0)
    kinds = np.concatenate([np.resize([1, 0, 0, 2, 0, 0], length) for length in rng.integers(200, 400, 12)])
    sizes = np.array([1000, 9000, 3000])[kinds] * rng.lognormal(0, 0.2, len(kinds))
    trace = jt.Trace(("type", "size"), np.stack([kinds, sizes], axis=1), {"type": ("B", "I", "P")})
    model = jt.fit(trace, "tarma")
    kind, size = np.asarray(jt.generate(model, KEY, streams=64, length=600)).reshape(-1, 2).T
    assert model.labels == trace.labels
    np.testing.assert_array_equal(kind[6:600], kind[:594])
    np.testing.assert_allclose(
        [size[kind == k].mean() for k in range(3)], [sizes[kinds == k].mean() for k in range(3)], rtol=0.01
    )


@pytest.mark.parametrize(
    ("given", "options", "complaint"),
    [
        (jt.Trace(("gap",), np.ones((5, 1))), {}, "5 events is too short"),
        (np.ones((50, 1)), {}, "jt.read_trace"),
        (jt.Trace(("gap",), np.ones((50, 1))), {"model": "arima"}, "choose from auto"),
        (jt.Trace(("gap",), np.ones((50, 1))), {"slot": 1}, "no option 'slot'"),
        (jt.Trace(("gap",), np.ones((50, 1))), {"init": jt.tarma()}, "init has the channels"),
        ([jt.Trace((name,), np.ones((50, 1))) for name in "ab"], {}, "must share channels"),
    ],
)
def test_bad_input_is_named(given, options, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        jt.fit(given, **options)


def test_nan_is_refused_with_its_place():
    with pytest.raises(jt.InputError, match="'size' is NaN or infinite at event 2"):
        jt.Trace(("size",), [[1.0], [np.nan]])


def test_recordings_with_different_labels_are_recoded():
    codes = np.resize([0.0, 1.0], (40, 1))
    first, second = checked_recordings(
        [jt.Trace(("type",), codes, {"type": names}) for names in (("I", "P"), ("B", "I"))]
    )
    assert first.labels == second.labels == {"type": ("B", "I", "P")}
    np.testing.assert_array_equal([first["type"][:2], second["type"][:2]], [[1, 2], [0, 1]])
