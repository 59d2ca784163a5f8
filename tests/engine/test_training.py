"""The generator inside a user's own loop."""

import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jtraffic as jt
from experiments.training import train_forecaster, tune_link_rate

KEY = jax.random.key(0)
MODEL = jt.tarma(ar=[0.99], ma=[0.3], polynomial=[1.0, 0.5, 0.1])
# The larger is shared among threads. These are shapes that other tests compile too.
SMALL, LARGE = {"streams": 5, "block": 7}, {"streams": 301, "block": 1000}


@pytest.mark.parametrize(
    ("model", "options"),
    [(MODEL, SMALL), (MODEL, SMALL | {"length": 45}), (MODEL, LARGE), (jt.fgn(0.8), SMALL | {"length": 45})],
)
def test_a_checkpoint_resumes_exactly(model, options, tmp_path):
    first, second = (jt.stream(model, key, **options) for key in (KEY, jax.random.key(1)))
    for _ in range(3):
        next(first)
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", first.state)
    second.state = eqx.tree_deserialise_leaves(tmp_path / "state.eqx", second.state)
    rest, resumed = (
        np.concatenate([block for _, block in zip(range(6), blocks, strict=False)], axis=1)
        for blocks in (first, second)
    )
    assert rest.shape[1] == options.get("length", 9 * options["block"]) - 3 * options["block"]
    np.testing.assert_array_equal(resumed, rest)


def test_looking_at_the_state_changes_no_block_and_works_under_jit():
    watched, alone = (jt.stream(MODEL, KEY, **SMALL) for _ in range(2))
    for index in range(150):  # past two rounds of reading ahead
        if index % 7 == 3:
            coming = jax.jit(lambda: watched.step(watched.state)[1])() if index == 3 else watched.step(watched.state)[1]
        block = next(watched)
        np.testing.assert_array_equal(block, next(alone))
        if index % 7 == 3:
            np.testing.assert_allclose(coming, block, atol=2e-5)


def test_a_finished_stream_can_be_wound_back_to_a_pickled_state():
    blocks = jt.stream(MODEL, KEY, length=45, **SMALL)
    saved = pickle.dumps(jax.device_get(blocks.state))
    once = np.concatenate(list(blocks), axis=1)
    blocks.state = blocks.state
    assert not list(blocks)
    blocks.state = pickle.loads(saved)
    np.testing.assert_array_equal(np.concatenate(list(blocks), axis=1), once)


def test_the_state_of_another_stream_is_refused():
    with pytest.raises(jt.InputError, match="not from such a stream"):
        jt.stream(MODEL, KEY, **SMALL).state = jt.stream(MODEL, KEY, **LARGE).state


def test_a_scan_gives_the_blocks_of_the_iterator():
    blocks = jt.stream(MODEL, KEY, **SMALL)
    state, scanned = jax.lax.scan(lambda state, _: blocks.step(state), blocks.state, length=10)
    np.testing.assert_allclose(scanned, [next(blocks) for _ in range(10)], atol=2e-5)
    np.testing.assert_allclose(blocks.step(state)[1], next(blocks), atol=2e-5)


@pytest.mark.parametrize("options", [SMALL, LARGE])
def test_numpy_takes_a_block_without_a_copy(options):
    block = next(jt.stream(MODEL, KEY, **options))
    assert np.asarray(block).ctypes.data == np.from_dlpack(block).ctypes.data == block.unsafe_buffer_pointer()


@pytest.mark.parametrize("options", [SMALL, LARGE])
def test_a_block_lent_through_dlpack_outlives_the_next_ones(options):
    """PyTorch borrows a block by the same protocol."""
    blocks = jt.stream(MODEL, KEY, **options)
    block = next(blocks)
    borrowed, address, values = np.from_dlpack(block), block.unsafe_buffer_pointer(), np.array(block)
    del block
    for _ in range(3):
        next(blocks)
    assert borrowed.ctypes.data == address
    np.testing.assert_array_equal(borrowed, values)


def test_new_seeds_first_streams_and_parameters_compile_nothing():
    def use(model, seed, first):
        key = jax.random.key(seed)
        jt.generate(model, key, streams=3, length=1, first=first)
        jt.generate(model, key, streams=301, length=5000, first=first)
        for options in (SMALL, LARGE):
            blocks = jt.stream(model, key, first=first, **options)
            for _ in range(1 + seed):
                next(blocks)

    def listen(event, *_, **__):
        events.append(event)

    events, other = [], jt.tarma(ar=[0.5], ma=[-0.2], polynomial=[3.0, 1.0, 0.2])
    use(MODEL, 0, 0)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        use(other, 2, 1000)
        jax.jit(lambda: 0)()  # shows that the listener hears a compilation
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert sum("backend_compile" in event for event in events) == 1


def test_the_forecaster_comes_near_the_best_linear_one(tmp_path):
    checkpoint = ["--checkpoint", str(tmp_path / "run.eqx")]
    train_forecaster.main(["--rounds", "9", *checkpoint])
    scores = train_forecaster.main(["--rounds", "1", *checkpoint])
    # For 0.5·Y + 0.1·Y², with Y the ARMA(1, 1) process, the covariance is 0.25·ρ + 0.02·ρ².
    rho = np.r_[1, (1 - 0.95 * 0.6) * (0.95 - 0.6) / (1 + 0.6**2 - 2 * 0.95 * 0.6) * 0.95 ** np.arange(31)]
    acf = (0.25 * rho + 0.02 * rho**2) / 0.27
    best = 1 - acf[1:] @ scipy.linalg.solve_toeplitz(acf[:-1], acf[1:])
    assert scores["network"] == pytest.approx(best, rel=0.06)
    assert scores["network"] < 0.8 * min(scores["last value"], scores["mean"])


def test_the_tuned_rate_is_that_of_pollaczek_and_khinchine():
    def cost(rate):
        return rate + 3 * (1 / rate + 1 / (2 * rate * (rate - 1)))

    best = scipy.optimize.minimize_scalar(cost, bounds=(1.01, 10)).x
    assert tune_link_rate.main(["--memory", "0", "--price", "3", "--steps", "30"]) == pytest.approx(best, rel=0.01)
