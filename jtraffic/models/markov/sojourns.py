"""An MMPP's gaps, drawn stay by stay, so that the chain is walked only where it changes state.

Every wait in a state is exponential at the state's total rate, and ends in an event or in a switch. So a stay is a
geometric number of waits that end in events, and one more that ends in a switch and adds to the next event's gap.
`MarkovArrivals._gaps` walks every move, and is the plain form of the same law.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.control import loops
from jtraffic.engine.control.branching import in_any_stream
from jtraffic.engine.control.recurrence import running_count
from jtraffic.engine.noise import GRANULE, Noise
from jtraffic.engine.xla.fusion import safely_in_one_kernel, stored
from jtraffic.engine.xla.lookup import take
from jtraffic.models.markov.chain import ArrivalChain, Walk

EVENTS = 1024
"""Gaps that are made together. Each such block starts a new stay, which changes nothing, as stays have no memory."""

_FEW_STATES = 8  # up to which selecting a state's number is faster than looking it up


class Stays(NamedTuple):
    """`waits` are the states' mean waits. A stay's events are `persistence` times an exponential, rounded down."""

    switches: Walk
    waits: Float[Array, " states"]
    persistence: Float[Array, " states"]

    @classmethod
    def of(cls, chain: ArrivalChain) -> "Stays":
        switches, rates = chain.walk(self_loops=False), jnp.exp(lax.stop_gradient(chain.events))
        return cls(switches, 1 / (rates + 1 / switches.holding), 1 / jnp.log1p(1 / (rates * switches.holding)))


class _Progress(NamedTuple):
    """For each event, `changes` has the change of state before it, and `delays` the waits that ended in switches."""

    state: Int[Array, ""]
    events: Float[Array, ""]
    changes: Float[Array, " events"]
    delays: Float[Array, " events"]


def gaps(stays: Stays, state: Int[Array, ""], noise: Noise) -> tuple[Int[Array, ""], Float[Array, " events"]]:
    """The state after a block of events, and their gaps."""

    def unfinished(carry: tuple[Array, _Progress]) -> Array:
        return in_any_stream(carry[1].events < EVENTS)  # a parameter that is NaN ends the walk

    def batch(carry: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
        return carry[0] + 1, _after_batch(stays, carry[1], noise.fork(0).fork(carry[0]))

    none = jnp.zeros_like(state, stays.waits.dtype)
    start = _Progress(state, none, *[jnp.broadcast_to(none, EVENTS)] * 2)
    done = loops.while_loop(unfinished, batch, (jnp.uint32(0), start))[1]
    states = state + running_count(done.changes)
    waits = stored(lambda: -jnp.log(noise.fork(1).uniform(EVENTS)[:, 0]))
    return done.state, waits * _of_states(stays.waits, states) + done.delays


def _after_batch(stays: Stays, before: _Progress, noise: Noise) -> _Progress:
    """Draw some more stays. Those that end beyond the block change nothing."""
    choices, lengths, waits = noise.uniform(GRANULE, 3).reshape(3, GRANULE)

    def walk(switches: Walk, state: Array, choices: Array) -> Array:
        return loops.fine_scan(lambda state, choice: (switches.move(state, choice)[0],) * 2, state, choices)[1]

    following = safely_in_one_kernel(walk, stays.switches, before.state, choices)
    states = stored(lambda: jnp.concatenate([before.state[None], following[:-1]]))
    lengths, waits = stored(lambda: (-jnp.log1p(-lengths), -jnp.log(waits)))
    counts = jnp.minimum(jnp.floor(lengths * _of_states(stays.persistence, states)), EVENTS)
    ends = before.events + running_count(counts)
    changes = jnp.where(ends < EVENTS, following - states, 0)
    places = jnp.where(ends < EVENTS, ends, EVENTS).astype(jnp.int32)

    def added(totals: Array, amounts: Array) -> Array:
        return totals.at[places].add(amounts.astype(totals.dtype), mode="drop", wrap_negative_indices=False)

    delays = added(before.delays, waits * _of_states(stays.waits, states))
    return _Progress(before.state + changes.sum(dtype=jnp.int32), ends[-1], added(before.changes, changes), delays)


def _of_states(table: Float[Array, " states"], states: Float[Array, " events"]) -> Float[Array, " events"]:
    if len(table) > _FEW_STATES:
        return take(table, states.astype(jnp.int32))
    result = jnp.broadcast_to(table[0], states.shape)
    for state in range(1, len(table)):
        result = jnp.where(states == state, table[state], result)
    return result
