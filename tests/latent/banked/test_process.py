"""The whole process in whole numbers against its reference in floats, and its start at a random instant."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jtraffic as jt
from jtraffic.engine.noise import Noise
from jtraffic.latent.banked import opening, reference
from jtraffic.models.wrappers.cyclic import Cyclic
from jtraffic.slots.instant import from_instant
from tests.zoo import ZOO

KEY, STREAMS, EVENTS = jax.random.key(0), 4096, 256


@pytest.fixture(scope="module")
def model():
    return ZOO["banked"]().model


def drawn(model, key=KEY):
    return np.asarray(jt.generate(model, key, streams=STREAMS, length=EVENTS), float)


def test_the_streams_have_the_laws_the_order_and_the_levels_of_the_reference(model):
    """A stream's mean counts as one draw, so a distance between their laws passes 0.043 once in a thousand times."""
    gaussians = jax.jit(reference.generate, static_argnums=(2, 3))(model.latent, KEY, STREAMS, EVENTS // 32)
    floats = np.stack(
        [law.sample(law.prepare(), gaussians[..., at], None) for at, law in enumerate(model.marginals)], 2
    )
    both = np.log(drawn(model) + 1e-4), np.log(floats + 1e-4)
    for channel in range(2):
        assert scipy.stats.ks_2samp(*(each[..., channel].ravel()[::7] for each in both)).statistic < 0.02
        assert scipy.stats.ks_2samp(*(each[..., channel].mean(axis=1) for each in both)).statistic < 0.043
    scaled = [scipy.stats.zscore(each, axis=(0, 1)) for each in both]
    for lag in (0, 1, 2, 33, 200):
        found = [np.einsum("sti,stj->ij", x[:, lag:], x[:, : EVENTS - lag]) / STREAMS / (EVENTS - lag) for x in scaled]
        np.testing.assert_allclose(*found, atol=0.03)
    flat = dataclasses.replace(
        model, latent=dataclasses.replace(model.latent, level=model.latent.level.with_spread(0.0))
    )
    assert np.log(drawn(flat)[..., 0] + 1e-4).mean(axis=1).var() < 0.9 * both[1][..., 0].mean(axis=1).var()


def assert_at_the_mean_rate(model, events):
    """The counts in the time of so many events are those of the mean rate, but only from a random instant on."""
    counts = [
        (drawn(each)[..., 0].cumsum(axis=1) < events * float(model.mean()[0])).sum(axis=1) / events
        for each in (from_instant(model), model)
    ]
    error = 4 * counts[0].std() / STREAMS**0.5
    assert abs(counts[0].mean() - 1) < error < abs(counts[1].mean() - 1) / 2


@pytest.mark.parametrize("events", [0.5, 5])
def test_a_stream_from_a_random_instant_has_the_mean_rate_at_once(model, events):
    assert_at_the_mean_rate(model, events)


def test_so_has_one_with_a_cycle_on_the_clock(model):
    assert_at_the_mean_rate(Cyclic(model, 1e4, 1 + 0.8 * np.sin(np.arange(256) * np.pi / 128), 0.0), 5)


def test_slots_environments_and_durations_start_at_the_same_instant(model, tmp_path):
    seconds = 10 * float(model.mean()[0])
    times = drawn(from_instant(model))[0, :, 0].cumsum()
    expected = np.histogram(times, seconds * np.arange(5))[0]
    np.testing.assert_array_equal(jt.generate_slots(model, KEY, slots=4, seconds=seconds)[0, :, 0], expected)
    environment = jt.environment(model, seconds)
    assert environment.step(environment.reset(KEY))[1][0] == expected[0]
    jt.export(model, KEY, tmp_path / "a.csv", streams=1, duration=4 * seconds)
    np.testing.assert_allclose(
        np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)["time"], times[: expected.sum()], rtol=1e-4
    )


def test_a_fit_of_release_0_4_0_and_a_schedule_start_at_an_event(model):
    old = jt.load("ethernet-3")
    assert from_instant(old) is old
    assert not np.asarray(from_instant(jt.schedule(model, [0, 10], [5, 5])).latent.opening.is_used)


def test_an_instant_falls_into_a_gap_even_if_its_block_drew_no_time():
    def to_ticks(scores):
        return jnp.floor(jnp.maximum(scores, 0) / 2)

    scores, noise = jnp.linspace(-1, 1.1, 32), Noise.of_stream(jax.random.key_data(KEY), jnp.uint32(0), np.float32)
    first, rises = opening.first_event(scores, to_ticks, noise)
    assert first == 31 and to_ticks(scores + rises).tolist() == [0] * 31 + [1]
    first, rises = opening.first_event(scores.at[7].set(2.5), to_ticks, noise)
    assert first == 7 and not rises.any()
