"""Loads in slots of time are the streams of `generate`, added up by NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jtraffic as jt
from jtraffic.engine.control import kinds
from jtraffic.slots.binned import Binned
from jtraffic.slots.instant import from_instant
from tests.simulated import draw
from tests.zoo import ZOO

KEY = jax.random.key(0)


def binned(model, key, seconds, slots, length=4096, stream=0):
    """The gap is the first channel."""
    events = draw(model, key, length=length, first=stream)[0]
    places = np.maximum(np.ceil(events[:, 0].cumsum() / seconds) - 1, 0).astype(int)
    assert places[-1] >= slots
    return np.stack([np.bincount(places, row)[:slots] for row in (np.ones(length), *events.T[1:])], axis=1)


def loads_of(env, key, slots):
    return jax.lax.scan(lambda state, _: env.step(state), env.reset(key), length=slots)[1]


@pytest.mark.parametrize("seconds", [0.004, 3.0])  # most slots are empty; a slot holds several chunks
def test_steps_and_bulk_give_the_sums_of_the_generated_stream(packets, seconds):
    wanted = binned(packets, KEY, seconds, 10)
    assert_allclose(loads_of(jt.environment(packets, seconds), KEY, 10), wanted, rtol=1e-3)
    bulk = jt.generate_slots(packets, KEY, streams=3, slots=10, seconds=seconds)
    assert_allclose(bulk[0], wanted, rtol=1e-3)
    assert_allclose(bulk[2], binned(packets, KEY, seconds, 10, stream=2), rtol=1e-3)


def test_a_default_fit_steps_as_it_generates_from_an_instant():
    model = ZOO["banked"]()
    seconds = 41.3 * float(model.mean()[0])
    loads = jax.jit(jax.vmap(lambda key: loads_of(jt.environment(model, seconds), key, 20)))(KEY[None])
    assert_allclose(loads[0], binned(from_instant(model), KEY, seconds, 20), rtol=1e-3)


def test_a_reset_by_select_restarts_its_row_and_leaves_the_others(packets):
    env, keys = jt.environment(packets, 0.5), jax.random.split(KEY, 40)  # more rows than one turn takes

    def step(state, done):
        fresh = env.reset(KEY)
        return env.step(jax.tree.map(lambda new, old: jnp.where(done, new, old), fresh, state))

    done = (np.arange(12)[:, None] == 5) & (np.arange(40) == 7)
    loads = jax.lax.scan(jax.vmap(step), jax.vmap(env.reset)(keys), done)[1]
    assert_allclose(loads[5:, 7], binned(packets, KEY, 0.5, 7), rtol=1e-3)
    for row in (0, 8, 39):
        assert_allclose(loads[:, row], binned(packets, keys[row], 0.5, 12), rtol=1e-3)


@pytest.mark.parametrize("nested", [False, True])
def test_each_environment_can_have_its_own_model(packets, nested):
    def loads(rate):
        env = jt.environment(jt.scale(packets, rate=rate), 0.5)
        return jax.vmap(lambda key: loads_of(env, key, 6))(jnp.stack([KEY] * 2))[1] if nested else loads_of(env, KEY, 6)

    assert_allclose(jax.vmap(loads)(jnp.array([1.0, 4.0]))[1], binned(packets, KEY, 2.0, 6), rtol=1e-3)


def test_the_events_of_slots_join_up_to_the_stream(packets):
    env = jt.environment(packets, 1.0)
    state, events, times = env.reset(KEY), [], []
    for number in range(4):
        state, slot = env.step_events(state, 300)
        count = int(slot.load[0])
        assert not slot.events[count:].any()
        events.append(np.asarray(slot.events)[:count])
        times.append(number + np.asarray(slot.times)[:count])
    events = np.concatenate(events)
    assert_allclose(events, draw(packets, KEY, length=4096)[0, : len(events)], rtol=1e-3, atol=1e-6)
    assert_allclose(np.concatenate(times), events[:, 0].cumsum(dtype=float), atol=1e-5)


def test_an_even_clock_puts_one_event_in_each_slot_and_a_model_in_pieces_goes_on():
    loads = loads_of(jt.environment(jt.Slotted(jt.fgn(0.8), 0.1), 0.1, length=64), KEY, 192)
    assert_array_equal(loads[:, 0], 1)
    assert len(np.unique(loads[:, 1])) == 192


def test_a_day_holds_all_of_its_hours():
    hourly = jt.Slotted(jt.tarma(polynomial=[1.0]), "1h")
    assert_array_equal(jt.generate_slots(hourly, KEY, slots=30, seconds="1d"), 24)


def test_what_cannot_be_stepped_is_refused(packets):
    with pytest.raises(jt.InputError, match="need the channel gap"):
        jt.environment(jt.tarma(ar=[0.5]))
    with pytest.raises(jt.InputError, match="positive number of seconds"):
        jt.generate_slots(packets, KEY, slots=4, seconds=0)
    with pytest.raises(jt.InputError, match="narrower"):
        jt.environment(packets, 1e9)
    with pytest.raises(jt.InputError, match="no gradient"):
        jax.grad(lambda size: loads_of(jt.environment(jt.scale(packets, size=size)), KEY, 2).sum())(1.0)


def test_a_rate_gives_its_slot_so_many_slots_worth_of_the_stream(packets):
    env, rates = jt.environment(packets, "500ms"), np.array([0, 2.5, 1, 0, 0.25, 9, 1])
    stream = draw(packets, KEY, length=4096)[0]
    times, borders = stream[:, 0].cumsum(), 0.5 * np.append(0, rates.cumsum())
    state, slots = jax.lax.scan(lambda state, rate: env.step_events(state, 2048, rate), env.reset(KEY), rates)
    assert_array_equal(slots.load[:, 0], np.histogram(times, borders)[0])
    inside = times[(times > borders[5]) & (times <= borders[6])]
    assert_allclose(slots.times[5, : len(inside)], (inside - borders[5]) / 9, atol=1e-5)
    for rate, first, last in ((None, 0, 0.5), (3, 0.5, 2)):
        state, load = env.step(state, rate=rate)
        assert_allclose(load[1], stream[(times > borders[-1] + first) & (times <= borders[-1] + last), 1].sum(), 1e-3)
    with pytest.raises(jt.InputError, match="one factor from 0"):
        env.step(state, rate=-1)


def test_a_file_of_slots_counts_each_label_and_an_array_keeps_one_entry_for_each_channel():
    frames = ZOO["periodic"]()  # an I and two Ps, in turn
    model = dataclasses.replace(frames, model=dataclasses.replace(frames.model, channels=("type", "gap")))
    events, env = draw(model, KEY, length=4096)[0], jt.environment(model, 100.0)
    kinds = events[np.maximum(events[:, 1], 0).cumsum() <= 100, 0]
    counted = Binned.of(model, 100, 1, 1, by_label=True)
    assert env.names == ("events", "type") and counted.channels == ("gap", "events", "type=I", "type=P")
    assert_array_equal(jt.generate(counted, KEY, length=1)[0, 0, 1:], [len(kinds), *np.bincount(kinds.astype(int))])


def test_rows_that_share_a_model_draw_together_and_keep_their_own_streams(packets, monkeypatch):
    monkeypatch.setattr(kinds, "_LARGE", 0)
    rates, keys = np.array([1.0] * 38 + [2.0, 1.0, 3.0]), jax.random.split(KEY, 41)  # more alike than one turn takes
    loads = jax.jit(jax.vmap(lambda rate, key: loads_of(jt.environment(jt.scale(packets, rate=rate), 0.5), key, 9)))
    found = loads(rates, keys)
    for row in (0, 37, 38, 39, 40):
        assert_allclose(found[row], binned(packets, keys[row], 0.5 * rates[row], 9), rtol=1e-3)


@pytest.mark.parametrize(("name", "events"), [("ethernet-3", 512), ("ethernet-4", 1024)])
def test_a_state_has_the_same_shapes_whether_or_not_the_model_is_traced(name, events):
    model = jt.load(name)
    traced = jax.eval_shape(lambda model: jt.environment(model).reset(KEY), model)
    assert traced == jax.eval_shape(jt.environment(model).reset, KEY) and traced.hand.slots.shape == (events,)
