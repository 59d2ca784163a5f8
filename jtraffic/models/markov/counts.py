"""The number of events in each slot of an MMPP or a MAP, without drawing each event."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.control import loops
from jtraffic.engine.noise import GRANULE, Noise
from jtraffic.engine.parameters import is_traced, require
from jtraffic.engine.process import Columns, at_whole_lags, to_correlation
from jtraffic.engine.xla.lookup import take
from jtraffic.models.base import Model
from jtraffic.models.counting import poisson, with_slope_of
from jtraffic.models.markov.chain import ArrivalChain, Walk
from jtraffic.models.stochastic_matrix import draw_state
from jtraffic.stats.slots import slot_width

_MOVES = 16  # drawn at a time
_MOST_MOVES_PER_SLOT = 1e4

Plan = tuple[Walk, Float[Array, " states"], Float[Array, " states"], Float[Array, ""]]


class MarkovCounts(Model):
    """Changes of state are drawn at their exact times, and the events between them are one Poisson count a slot."""

    chain: ArrivalChain
    slot: float = eqx.field(static=True, converter=slot_width)
    channels: tuple[str, ...] = eqx.field(static=True, converter=tuple, default=("size",))

    def prepare(self, steps: int) -> Plan:
        staying = lax.stop_gradient(jnp.diag(self.chain.matrices()[1])) * self.slot
        return self.chain.walk(self_loops=False), staying, self.chain.in_time(), self.mean()[0]

    def start(self, plan: Plan, noise: Noise) -> Int[Array, ""]:
        return draw_state(plan[2], noise.uniform(1)[0, 0])

    def advance(self, plan: Plan, state: Array, noise: Noise, steps: int) -> tuple[Array, Columns]:
        def granule(state: Array, first: Array) -> tuple[Array, Any]:
            return self._granule(plan[0], plan[1], state, noise.fork(0).after(first))

        state, (expected, moves) = loops.scan(granule, state, jnp.arange(0, steps, GRANULE, dtype=jnp.uint32))
        counts = poisson(noise.fork(1).uniform(steps)[:, 0], expected.ravel()) + moves.ravel()
        return state, (with_slope_of(counts, plan[3]),)

    def _granule(self, walk: Walk, staying: Array, state: Array, noise: Noise) -> tuple[Array, tuple[Array, Array]]:
        """For each slot, the mean number of events that keep the state, and the number that change it."""
        edges = jnp.arange(GRANULE, dtype=staying.dtype)[:, None]

        def move(now: Any, uniforms: Array) -> tuple[Any, Any]:
            state, time = now
            later = time - jnp.log(uniforms[0]) * take(walk.holding, state) / self.slot
            following, is_event = walk.move(state, uniforms[1])
            return (jnp.where(later < GRANULE, following, state), later), (time, later, take(staying, state), is_event)

        def batch(carry: Any) -> Any:
            state, time, number, expected, moves = carry
            uniforms = noise.fork(number).uniform(2 * _MOVES).reshape(_MOVES, 2)
            (state, time), (begins, ends, rates, is_event) = loops.fine_scan(move, (state, time), uniforms)
            expected += jnp.sum(rates * (jnp.clip(ends - edges, 0, 1) - jnp.clip(begins - edges, 0, 1)), axis=1)
            moves += jnp.sum(is_event & (jnp.floor(ends) == edges), axis=1)
            return state, time, number + 1, expected, moves

        zeros = jnp.zeros(GRANULE, staying.dtype)
        done = loops.while_loop(lambda carry: carry[1] < GRANULE, batch, (state, zeros[0], jnp.uint32(0), zeros, zeros))
        return done[0], (done[3], done[4])

    @jax.jit
    def mean(self) -> Float[Array, " 1"]:
        return self.chain.flow().sum(keepdims=True) * self.slot

    @jax.jit
    def variance(self) -> Float[Array, " 1"]:
        return self.chain.count_covariance(self.slot, np.zeros(1, np.int32))

    @at_whole_lags
    def correlation(self, lags: Any) -> Float[Array, "lags 1 1"]:
        covariance = self.chain.count_covariance(self.slot, jnp.append(lags, 0))
        return to_correlation(covariance[:-1, None, None], covariance[-1:], lags)

    def summary(self) -> str:
        return f"counts of Markov arrivals with {len(self.chain.silent)} states"

    def check(self) -> None:
        super().check()
        if not is_traced(self):
            moves = self.slot / float(self.chain.walk(self_loops=False).holding.min())
            advice = f"the state can change {moves:.2g} times in a slot of {self.slot:g} s: choose a narrower slot"
            require(moves <= _MOST_MOVES_PER_SLOT, advice)
