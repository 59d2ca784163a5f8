"""The checks for a real card: `pytest -m gpu`. Each compares it with the same machine's CPU, or with a release."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jtraffic as jt
from jtraffic.engine import backend
from jtraffic.engine.xla import exact
from tests.release.pins import assert_as_then, promised
from tests.release.record import KEPT, LENGTH, STREAMS
from tests.release.uses import SEED, sample

pytestmark = pytest.mark.gpu

MODELS = {
    "tarma": lambda: jt.tarma(ar=[0.99], ma=[0.3], polynomial=[0.01, 0.001], channel="gap"),
    "default": lambda: jt.load("ethernet-4"),
}


@pytest.fixture(autouse=True)
def card():
    """Set JTRAFFIC_FORCE_ACCELERATOR=1 to try these checks themselves on a CPU."""
    if not backend.is_accelerated():
        pytest.skip("JAX has no GPU here: install jtraffic[cuda13] on a machine that has one")
    return backend.device()


def on_the_cpu(job):
    with jax.default_device("cpu"), backend.forced_accelerator(False):
        return np.asarray(job())


def assert_nearly_all_agree(made, expected):
    """Rounding tips a sample over a jump of its marginal about once in 10^5. A texture that strays changes hundreds."""
    assert np.mean(~np.isclose(made, expected, rtol=1e-4, atol=1e-3 * expected.std(axis=(0, 1)))) < 1e-4


@promised("meanings")
def test_a_released_file_keeps_its_streams(name, then, card):
    streams = jt.generate(sample(name), jax.random.key(SEED), streams=STREAMS, length=LENGTH)
    assert streams.devices() == {card}
    assert_as_then(np.asarray(streams)[:, KEPT], then["streams"], np.sqrt(then["variance"]))


@pytest.mark.parametrize(("streams", "length"), [(2048, 4096), (4, 10**6)])
@pytest.mark.parametrize("name", MODELS)
def test_wide_and_long_jobs_give_the_cpus_streams_and_stay_on_the_card(name, streams, length, card):
    def job(model):
        return jt.generate(model, jax.random.key(0), streams=streams, length=length)

    model = MODELS[name]()
    with jax.transfer_guard_device_to_host("disallow"):
        made = job(model)
    assert made.devices() == {card}
    assert_nearly_all_agree(np.asarray(made), on_the_cpu(lambda: job(MODELS[name]())))


@pytest.mark.parametrize("block", [1000, 1024])
def test_a_checkpoint_of_the_cpu_resumes_and_its_blocks_stay_on_the_card(block, card):
    def opened():
        return jt.stream(MODELS["tarma"](), jax.random.key(0), streams=512, block=block)

    with jax.default_device("cpu"), backend.forced_accelerator(False):
        before = opened()
        next(before)
        saved, expected = jax.device_get(before.state), np.asarray(next(before))
    after = opened()
    after.state = saved
    with jax.transfer_guard_device_to_host("disallow"):
        made = next(after)
    assert made.devices() == {card}
    assert_nearly_all_agree(np.asarray(made), expected)


def test_slots_and_environments_count_as_on_the_cpu():
    def counts():
        model, keys = MODELS["tarma"](), jax.random.split(jax.random.key(0), 256)
        environment = jt.environment(model, 0.5)
        step = jax.vmap(environment.step)
        stepped = jax.lax.scan(lambda states, _: step(states), jax.vmap(environment.reset)(keys), length=20)[1]
        slots = jt.generate_slots(model, keys[0], streams=256, slots=20, seconds=0.5)
        return np.cumsum([stepped.swapaxes(0, 1), slots], axis=2)

    off = abs(counts() - on_the_cpu(counts))
    assert off.max() <= 1 and off.mean() < 0.01  # rounding may move an event across the border of two slots


def test_the_quotients_and_roots_that_feed_a_texture_are_the_nearest():
    divisors = np.arange(1, 2**24, dtype=np.float32)
    np.testing.assert_array_equal(jax.jit(lambda each: exact.quotient(256, each))(divisors), 256 / divisors)
    np.testing.assert_array_equal(jax.jit(exact.root)(divisors), np.sqrt(divisors))


@pytest.mark.skipif("backend.is_cpu()", reason="a CPU has no limit of its own to meet")
def test_a_job_that_is_larger_than_the_card_is_refused():
    with pytest.raises(jt.InputError, match="do not fit in memory"):
        jt.generate(jt.tarma(), jax.random.key(0), streams=10**6, length=10**6)


@pytest.mark.skipif("backend.is_cpu()", reason="the command needs a real GPU")
def test_the_command_takes_the_card_only_when_told_and_writes_the_same_file(tmp_path):
    def written(name, *flags):
        command = [sys.executable, "-m", "jtraffic.cli", "generate", "ethernet-4", "--streams=8", "--length=4096"]
        run = subprocess.run([*command, "-o", tmp_path / name, *flags], capture_output=True, text=True)
        assert f"device: {name[:3]}" in run.stderr
        return np.stack([np.load(tmp_path / name)[channel] for channel in ("gap", "size")], axis=2)

    assert_nearly_all_agree(written("gpu.npz", "--device=gpu"), written("cpu.npz"))
