"""The accelerator's path, forced on a CPU. tests/release/test_streams.py puts every family through it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtraffic as jt
from jtraffic.engine import backend, generate, tiles
from jtraffic.engine.backend import forced_accelerator
from jtraffic.engine.control.recurrence import autoregression
from jtraffic.engine.parallel import threads
from jtraffic.engine.xla import exact
from jtraffic.models.wrappers.mix import buffers
from jtraffic.writing import pieces
from tests.engine.lowering import assert_suits_an_accelerator

KEY = jax.random.key(0)
MODEL = jt.tarma(ar=[0.9], polynomial=[0.01, 0.001], channel="gap")
SIZE = {"streams": 10, "length": 1000}


@pytest.fixture(scope="module")
def reference():
    return np.asarray(jt.generate(MODEL, KEY, **SIZE))


def even(gap, order=0):
    """Each order is another structure."""
    return jt.tarma(polynomial=[gap] + [0.0] * order, channel="gap")


def run_forced(function, *arguments, conditionals=0):
    with forced_accelerator():
        traced = jax.jit(function).trace(*arguments)
        assert_suits_an_accelerator(traced, conditionals)
        return jax.device_get(traced.lower().compile()(*arguments))


def test_neither_path_gets_what_was_traced_for_the_other(monkeypatch):
    def conditionals():
        return jax.jit(lambda key: jt.generate(MODEL, key, length=32)).lower(KEY).as_text().count("stablehlo.case")

    on_the_cpu = conditionals()
    with forced_accelerator():
        assert conditionals() == 0
    assert conditionals() == on_the_cpu > 0
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert conditionals() == 0
    with jax.default_device(jax.devices("cpu")[0]):
        assert conditionals() == on_the_cpu


def test_our_threads_keep_to_the_callers_path():
    with forced_accelerator():
        assert threads.in_parallel(lambda _: backend.is_accelerated(), [0, 1]) == [True, True]
    assert threads.in_parallel(lambda _: backend.is_accelerated(), [0, 1]) == [False, False]


@pytest.mark.parametrize(("block", "conditionals"), [(256, 0), (100, 0), (5, 1)])
def test_blocks_join_up(reference, block, conditionals):
    """Only a tile that serves many blocks is worth a wait for the host."""

    def blocks(key):
        batches = jt.stream(MODEL, key, streams=10, block=block)
        return jax.lax.scan(lambda state, _: batches.step(state), batches.state, length=3)[1]

    assert_allclose(np.hstack(run_forced(blocks, KEY, conditionals=conditionals)), reference[:, : 3 * block], 1e-5)


@pytest.mark.parametrize("model", [MODEL, jt.mix([MODEL, MODEL])], ids=["plain", "mix"])
def test_a_checkpoint_has_the_same_shapes_on_both_paths(model):
    def shapes():
        return jax.eval_shape(lambda: jt.stream(model, KEY, streams=512, block=2048).state)

    with forced_accelerator():
        forced = shapes()
    assert forced == shapes()


def test_slots_and_an_environment_count_the_events_of_the_streams(reference):
    def loads(key):
        environment = jt.environment(MODEL, 2.0)
        states = jax.vmap(environment.reset)(jnp.stack([key, jax.random.key(1)]))
        stepped = jax.lax.scan(lambda states, _: jax.vmap(environment.step)(states), states, length=4)[1]
        return jt.generate_slots(MODEL, key, streams=10, slots=4, seconds=2.0), stepped[:, 0]

    counts = [np.histogram(np.cumsum(row, dtype=float), [0, 2, 4, 6, 8])[0] for row in reference]
    slots, stepped = run_forced(loads, KEY)
    np.testing.assert_array_equal(slots[..., 0], counts)
    np.testing.assert_array_equal(stepped[:, 0], counts[0])


@pytest.mark.parametrize("orders", [(0, 0, 1), (0, 0, 0, 0, 1)], ids=["masked", "visited"])
def test_a_mix_of_even_sources_keeps_each_ones_pace(orders, monkeypatch):
    monkeypatch.setattr(buffers, "_MOST_PLACES", 1)  # as if the buffers of two streams were too large for int32
    gaps = 1.0 + np.arange(len(orders)) ** 2
    model = jt.mix([even(gap, order) for gap, order in zip(gaps, orders, strict=True)])
    for row in run_forced(lambda key: jt.generate(model, key, streams=2, length=2048), KEY):
        times = np.cumsum(row[:, 0], dtype=float)
        for source, gap in enumerate(gaps):
            assert_allclose(np.diff(times[row[:, 1] == source]), gap, rtol=1e-4)
            assert np.sum(row[:, 1] == source) == pytest.approx(times[-1] / gap, abs=1)


def test_a_slow_pole_keeps_its_digits_in_an_associative_scan():
    pushes, state, expected = np.random.default_rng(0).normal(size=300) / 1000, 1.0, []
    for push in pushes:
        expected.append(state := state * (1 - 1e-8) + push)
    assert_allclose(jax.jit(autoregression)(-1e-8, 1.0, pushes), expected, atol=5e-7)


@pytest.mark.parametrize("off", [-2, -1, 0, 1, 2])
def test_a_quotient_that_is_off_in_its_last_places_is_corrected(off):
    divisors = np.concatenate([np.arange(1, 2**16), 2**24 - np.arange(2**16), np.arange(1, 2**24, 251)], dtype="f4")
    nearest = np.float32(256) / divisors
    rough = (nearest.view(np.int32) + off).view(np.float32)
    np.testing.assert_array_equal(jax.jit(exact.nearest_quotient)(rough, divisors), nearest)


@pytest.mark.parametrize("off", [-1, 0, 1])
def test_a_root_that_is_off_in_its_last_place_is_corrected(off):
    squares = (np.float32(0.25).view(np.int32) + np.r_[-999:999, 0 : 2**24 : 97].astype(np.int32)).view(np.float32)
    rough = (np.sqrt(squares).view(np.int32) + off).view(np.float32)
    np.testing.assert_array_equal(jax.jit(exact.nearest_root)(rough, squares), np.sqrt(squares))


@pytest.fixture
def card(monkeypatch):
    """An accelerator that holds tiles of as many samples as a test says, and notes those that it is given."""

    class Card:
        samples, tried = 0, []

    def whole(*arguments):
        Card.tried.append(arguments[-1].width * arguments[-1].steps)
        if Card.tried[-1] > Card.samples:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")
        return generate.in_one_call(*arguments)

    monkeypatch.setattr(generate, "_in_brief_call", whole)
    monkeypatch.setattr(generate, "_cuts", {})
    with forced_accelerator():
        yield Card


def test_a_job_is_cut_until_it_fits_and_then_stays_so(reference, card):
    card.samples = 100
    for _ in range(2):
        assert_allclose(jt.generate(MODEL, KEY, time_major=True, **SIZE).swapaxes(0, 1), reference, rtol=1e-5)
    assert card.tried == [10 * 1024, 10 * 256, 10 * 64, 10 * 32, 3 * 32, 3 * 32]


def test_a_job_that_no_cut_fits_is_refused(card):
    with pytest.raises(jt.InputError, match="too little is free.*jt.stream"):
        jt.generate(MODEL, KEY, **SIZE)


def test_a_result_that_is_larger_than_the_card_is_refused_at_once(card, monkeypatch):
    monkeypatch.setattr(backend, "memory", lambda: 8 * 10**9)
    with pytest.raises(jt.InputError, match="they take 40 GB, and JAX may use 8 GB.*jt.stream"):
        jt.generate(MODEL, KEY, streams=10**4, length=10**6)
    assert not card.tried


def test_a_stream_that_does_not_fit_is_refused(monkeypatch):
    def overflow(*_):
        raise ValueError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")

    monkeypatch.setattr(tiles, "prepare", overflow)
    with pytest.raises(jt.InputError, match="fewer streams or shorter blocks"):
        jt.stream(MODEL, KEY)


@pytest.mark.parametrize(
    ("gigabytes", "streams", "length", "tile"),
    [(60, 16384, 4096, (16384, 4096)), (60, 64, 10**6, (64, 2**20)), (3, 16384, 4096, (16384, 1024))],
)
def test_a_tile_is_as_large_as_memory_allows(gigabytes, streams, length, tile, monkeypatch):
    monkeypatch.setattr(backend, "memory", lambda: gigabytes * 10**9)
    with forced_accelerator():
        tiling = tiles.Tiling().chosen_for(MODEL, streams, length, threaded=False)
    assert (tiling.width, tiling.steps) == tile


def test_an_export_takes_many_pieces_from_one_call(reference, card, monkeypatch, tmp_path):
    monkeypatch.setattr(pieces, "PIECE_SAMPLES", 3000)
    card.samples = 10**6
    jt.export(MODEL, KEY, tmp_path / "out.npz", **SIZE)
    assert_allclose(np.load(tmp_path / "out.npz")["gap"], reference[..., 0], rtol=1e-5)
    assert len(card.tried) == 1
