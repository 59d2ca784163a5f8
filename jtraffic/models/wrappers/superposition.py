"""Independent sources on one link, as one model."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jtraffic.engine.control import loops
from jtraffic.engine.noise import GRANULE, Noise
from jtraffic.engine.parameters import count, is_traced, require
from jtraffic.engine.process import Columns, to_correlation, whole_lags
from jtraffic.engine.promotion import standard_promotion
from jtraffic.models.base import Model
from jtraffic.models.markov.arrivals import MarkovArrivals, arrivals_of
from jtraffic.models.markov.chain import MAX_STATES, ArrivalChain
from jtraffic.models.wrappers.slotted import Slotted

_MOST_COPIES = 2**16
_MERGE = "generate each source, then join the events with jt.stats.merge, and bin them with jt.stats.to_slots"


class Superposition(Model):
    """The sum, slot by slot, of `copies` of each of some one-channel models."""

    sources: tuple[Model, ...] = eqx.field(converter=tuple)
    copies: int = eqx.field(static=True, default=1)

    @property
    def channels(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.sources[0].channels

    @property
    def endless(self) -> bool:
        return all(source.endless for source in self.sources)

    @property
    def granule(self) -> int:
        sizes = [source.granule for source in self.sources]
        return max(sizes) if self.endless else min(GRANULE, *sizes)

    def prepare(self, steps: int) -> list[Any]:
        return [source.prepare(source.steps_for(steps)) for source in self.sources]

    def start(self, plan: list[Any], noise: Noise) -> list[Any]:
        starts = (jax.vmap(source.start, (None, 0)) for source in self.sources)
        return [start(plan[index], self._forks(noise, index)) for index, start in enumerate(starts)]

    def advance(self, plan: list[Any], state: list[Any], noise: Noise, steps: int) -> tuple[list[Any], Columns]:
        def add_copy(index: int, total: Array, copy: tuple[Any, Noise]) -> tuple[Array, Any]:
            source = self.sources[index]
            moved, (load,) = source.advance(plan[index], *copy, source.steps_for(steps))
            return total + load[:steps].astype(total.dtype), moved

        total, states = jnp.zeros(steps, noise.dtype), []
        for index, before in enumerate(state):
            total, after = loops.scan(functools.partial(add_copy, index), total, (before, self._forks(noise, index)))
            states.append(after)
        return states, (total,)

    def _forks(self, noise: Noise, index: int) -> Noise:
        return jax.vmap(noise.fork(index).fork)(jnp.arange(self.copies, dtype=jnp.uint32))

    def mean(self) -> Float[Array, " 1"]:
        return self.copies * jnp.stack([source.mean() for source in self.sources]).sum(axis=0)

    def variance(self) -> Float[Array, " 1"]:
        return self.copies * jnp.stack([source.variance() for source in self.sources]).sum(axis=0)

    def correlation(self, lags: Any) -> Float[Array, "lags 1 1"]:
        lags = whole_lags(lags)
        covariances = jnp.stack([source.variance() * source.correlation(lags) for source in self.sources])
        return to_correlation(self.copies * covariances.sum(axis=0), self.variance(), lags)

    def summary(self) -> str:
        each = f"{self.copies} copies of " if self.copies > 1 else ""
        return f"sum of {each}" + " + ".join(f"({source.summary()})" for source in self.sources)

    def check(self) -> None:
        count("copies", self.copies, 1, _MOST_COPIES)
        loads = self.sources and all(len(each.channels) == 1 and "gap" not in each.channels for each in self.sources)
        require(loads, f"only models of load per slot add up, or Markov arrivals with no sizes; otherwise {_MERGE}")
        if self.endless:
            aligned = all(source.steps_for(self.granule) == self.granule for source in self.sources)
            require(aligned, f"these sources have different periods: {_MERGE}")


@standard_promotion
def superpose(*sources: Model, copies: int = 1) -> Model:
    """Independent sources together, with `copies` of each.

    Models of load per slot add up, and must have one slot. MMPPs and MAPs give the MAP of their merged events.

    Args:
        *sources: The models.
        copies: How many independent copies of each.

    Returns:
        One model of their sum.

    Raises:
        InputError: If the sources are of other kinds, which `mix` joins, or their slots differ.
    """
    require(sources and all(isinstance(source, Model) for source in sources), "expected one model or more")
    copies = count("copies", copies, 1, _MOST_COPIES)
    chains = [source.chain for source in sources if isinstance(source, MarkovArrivals) and not source.marks]
    if len(chains) == len(sources):
        small = copies * sum(np.log2(len(chain.silent)) for chain in chains) <= np.log2(MAX_STATES)
        require(small, f"the merged chain has over {MAX_STATES} states: superpose their counts(slot), or {_MERGE}")
        return arrivals_of(functools.reduce(_kronecker_sum, chains * copies))
    slots = [source.slot for source in sources if isinstance(source, Slotted)]
    require(not slots or np.allclose(slots, slots[0], 1e-6, 0), f"the slots differ, {slots}: fit with one, or {_MERGE}")
    total = Superposition([source.model if isinstance(source, Slotted) else source for source in sources], copies)
    total.check()
    return Slotted(total, slots[0]) if slots else total


def _kronecker_sum(first: ArrivalChain, second: ArrivalChain) -> ArrivalChain:
    xp: Any = jnp if is_traced((first, second)) else np
    d0, d1 = (
        xp.kron(one, np.eye(len(other))) + xp.kron(np.eye(len(one)), other)
        for one, other in zip(first.matrices(), second.matrices(), strict=True)
    )
    return ArrivalChain.from_rates(d0, xp.diag(d1) if first.events.ndim == second.events.ndim == 1 else d1)
