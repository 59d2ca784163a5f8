import cProfile
import pstats

import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jtraffic as jt
from jtraffic.engine.xla.compiling import cpu_options
from jtraffic.models.wrappers.labelled import with_labels

KEY = jax.random.key(0)


def model(**marginals):
    bank = jt.PoleBank.from_time_scales([0.01], np.eye(len(marginals))[..., None])
    return jt.TransformedGaussian(bank, list(marginals.values()), tuple(marginals))


def constant(value):
    return jt.Polynomial([value])


def drawn(mixed, length):
    generate = jax.jit(lambda m: jt.generate(m, KEY, streams=8, length=length), compiler_options=cpu_options("quick"))
    return np.asarray(generate(mixed), float)


def test_each_source_keeps_its_own_events_at_its_own_rate():
    poisson = model(gap=jt.marginal(scipy.stats.expon()), size=constant(100))
    clock = with_labels(model(gap=constant(1), type=constant(1)), {"type": ("I", "P")})
    mixed = jt.mix({"web": poisson, "video": clock}, rates=[90, 10])
    assert mixed.channels == ("gap", "size", "type", "source")
    assert mixed.labels == {"type": ("", "I", "P"), "source": ("web", "video")}
    values = drawn(mixed, 8192)
    assert {tuple(row) for row in values[..., 1:].reshape(-1, 3).tolist()} == {(100, 0, 0), (0, 2, 1)}
    assert_allclose(mixed.mean(), [0.01, 90, 0.2, 0.1], rtol=1e-3)
    assert_allclose(values.mean(axis=(0, 1)), mixed.mean(), rtol=0.02)
    phases = []
    for stream in values:
        times, video = stream[:, 0].cumsum(), stream[:, 3] == 1
        assert_allclose(np.diff(times[video]), 0.1, rtol=1e-5)
        assert scipy.stats.kstest(np.diff(times[~video]) * 90, "expon").pvalue > 1e-3
        phases.append(times[video][0])
    assert np.ptp(phases) > 0.03


def test_a_lone_stream_takes_long_chunks_and_is_the_same_stream():
    """Its buffers go round several times, one source four times as fast as the other."""
    source = jt.arta(scipy.stats.uniform(), ar=[0.9], channel="gap")
    model = jt.mix([source, source], [4, 1])
    assert model.prepare(2**14).buffers.chunks[0] > model.prepare(32).buffers.chunks[0]
    alone = np.asarray(jt.generate(model, KEY, length=2**14))
    in_blocks = np.concatenate(list(jt.stream(model, KEY, block=32, length=2**14)), axis=1)
    assert_allclose(alone, in_blocks, atol=1e-4)


def test_the_gradient_of_a_stream_follows_its_rates():
    """A stream ends at the time T of one source's event. That is inversely as its rate, so the slope is -T / rate."""
    clock, rates = model(gap=constant(1), size=constant(100)), np.array([31.0, 19.0])

    def seconds(rates):
        values = jt.generate(jt.mix([clock, clock], rates), KEY, streams=16, length=512)
        return values[..., 0].sum(), values

    slopes, values = jax.jit(jax.grad(seconds, has_aux=True), compiler_options=cpu_options("hasty"))(rates)
    ends = np.bincount(np.int32(values[:, -1, 2]), values[..., 0].sum(axis=1))
    assert_allclose(slopes, -ends / rates, rtol=1e-3)


def test_a_source_that_is_made_in_one_piece():
    slots = jt.Slotted(jt.fgn(0.8), 0.25)
    mixed = jt.mix([slots, model(gap=constant(1.0), size=constant(7))])
    assert not mixed.endless
    for stream in drawn(mixed, 100):
        for source, gap in enumerate([0.25, 1.0]):
            assert_allclose(np.diff(stream[:, 0].cumsum()[stream[:, 2] == source]), gap, rtol=1e-5)


def test_tokens_are_matched_and_mixes_nest():
    one = constant(1)
    chat, batch = model(gap=one, size=one, GeneratedTokens=one), model(gap=one, input_length=one, output_length=one)
    inner = jt.mix([chat, batch], names=["a", "b"])
    assert inner.channels == ("gap", "size", "GeneratedTokens", "source")
    assert jt.mix({"x": inner, "y": chat}).labels == {"source": ("x/a", "x/b", "y")}


@pytest.mark.parametrize(
    ("options", "complaint"),
    [({"rates": [1]}, "1 rates"), ({"rates": [1, -1]}, "0 or more"), ({"names": ["a", "a"]}, "must differ")],
)
def test_a_bad_mix_is_named(options, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        jt.mix([model(gap=constant(1))] * 2, **options)
    with pytest.raises(jt.InputError, match="no channel gap"):
        jt.mix([jt.tarma()])


def test_too_many_sources_are_refused_before_their_rates_are_set(monkeypatch):
    source = jt.tarma(ar=[0.5], polynomial=[1.0, 0.1], channel="gap")
    monkeypatch.setattr("jtraffic.models.wrappers.mix.build.at_rate", lambda *_: pytest.fail("the work began"))
    with pytest.raises(jt.InputError, match="at most 256 sources, and these are 257"):
        jt.mix([source] * 257, [1] * 257)
    with pytest.raises(jt.InputError, match="these are 258"):
        jt.mix([jt.mix([source] * 2)] * 129)


def test_many_sources_share_one_program_and_each_keeps_its_own_gaps():
    """Source k sends every (k + 1) * 10 ms, with tables of different sizes."""
    periods = 0.01 * np.arange(1, 21)
    latent = jt.PoleBank.from_time_scales([5.0], np.ones((1, 1, 1)))
    tables = [jt.Table(np.arange(2 + k), np.full(2 + k, period)) for k, period in enumerate(periods)]
    models = [jt.TransformedGaussian(latent, [table], ["gap"]) for table in tables]

    key, mixed = jax.random.key(0), jt.mix(models)
    assert len(jax.eval_shape(lambda mixed: mixed.prepare(64), mixed).groups) == 1
    gaps, sources = np.asarray(jt.generate(mixed, key, length=2048), np.float64)[0].T
    for source, period in enumerate(periods):
        np.testing.assert_allclose(np.diff(gaps.cumsum()[sources == source]), period, rtol=1e-4)
    np.testing.assert_allclose(mixed.rates(), 1 / periods, rtol=1e-4)


def test_the_work_of_building_a_mix_grows_in_proportion_to_its_sources():
    def calls(sources):
        profile = cProfile.Profile()
        profile.runcall(lambda: jt.mix([one] * sources).labels)
        return pstats.Stats(profile).total_calls

    one = jt.tarma(ar=[0.5], polynomial=[1.0], channel="gap")
    calls(50)  # the first mix imports modules
    assert calls(200) < 1.1 * 4 * calls(50)
