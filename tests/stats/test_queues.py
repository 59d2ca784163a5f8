import jax
import numpy as np
import pytest

import jtraffic as jt

RNG = np.random.default_rng(0)
GAP, SIZE = RNG.exponential(size=(2, 64, 20_000)).astype(np.float32)


def agrees(each, expected):
    each = np.asarray(each, float)
    return np.all(abs(each.mean(0) - expected) < 4.5 * each.std(0) / np.sqrt(len(each)))


def mm1k(load, slots):
    return load ** np.arange(slots + 1) * (1 - load) / (1 - load ** (slots + 1))


def finite_dam(load, buffer):
    """The share of work that spills from an M/M/1 queue whose backlog is cut off at `buffer`."""
    tail = np.exp(-(1 - load) * buffer)
    return (1 - load) * tail / (1 - load * tail)


@pytest.mark.parametrize(("service", "second_moment"), [(SIZE, 2), (np.ones_like(SIZE), 1)])
def test_delay_follows_pollaczek_khinchine(service, second_moment):
    delay = jt.stats.fifo_delay(jax.numpy.asarray(GAP / 0.7), service)
    assert agrees(delay.mean(-1), 1 + 0.7 * second_moment / (2 * 0.3))


def test_slots_follow_m_m_1_k():
    assert agrees(jt.stats.buffer_loss(GAP, SIZE, rate=1 / 0.8, slots=5).events, mm1k(0.8, 5)[-1])
    for at_arrivals in (False, True):
        assert agrees(jt.stats.queue_lengths(GAP, SIZE * 0.8, slots=5, at_arrivals=at_arrivals), mm1k(0.8, 5))


def test_an_endless_buffer_is_geometric_and_its_last_entry_is_the_tail():
    assert agrees(jt.stats.queue_lengths(GAP, SIZE / 2, longest=3), [1 / 2, 1 / 4, 1 / 8, 1 / 8])


def test_a_buffer_in_bytes_drops_whole_events_and_broadcasts():
    # At rate 1 the backlogs on arrival are 0, 5, 4 and 6 with room for 8, and nothing is dropped with room for 20.
    lost = jt.stats.buffer_loss([0, 1, 1, 1], [6, 4, 3, 2], buffer=[8, 20])
    np.testing.assert_allclose(lost, [[1 / 4, 0], [4 / 15, 0]], rtol=1e-6)


@pytest.mark.parametrize(
    ("room", "formula"),
    [({"slots": 10}, lambda load: mm1k(load, 10)[-1]), ({"buffer": 10.0}, lambda load: finite_dam(load, 10))],
)
def test_the_gradient_of_loss_is_near_that_of_the_formula(room, formula):
    slope = jax.grad(lambda load: jt.stats.buffer_loss(GAP, SIZE, rate=1 / load, **room).size.mean())(0.8)
    assert slope == pytest.approx((formula(0.801) - formula(0.799)) / 0.002, rel=0.15)


@pytest.mark.parametrize(
    ("arguments", "options", "complaint"),
    [
        (([1], [1]), {}, "either"),
        (([1], [1]), {"slots": 0}, "slots"),
        (([1], [1]), {"buffer": 1, "rate": 0}, "rate"),
        (([1, 2], [1, 2, 3]), {"slots": 1}, "shape"),
        (([-1], [1]), {"slots": 1}, "gap"),
    ],
)
def test_bad_queues_are_refused(arguments, options, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        jt.stats.buffer_loss(*arguments, **options)
