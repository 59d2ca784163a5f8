"""Events as the texture sees them in a stream at the median level.

Tables are read in straight lines between their cells, and not in steps, so that a gradient misses no jump.
"""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from jtraffic.engine.parameters import Module, einsum
from jtraffic.filtering.scores import Scores
from jtraffic.latent.banked.curves import KNOTS, Curves, interpolated, rates_at
from jtraffic.latent.banked.season import Cycle
from jtraffic.latent.textured import reference
from jtraffic.latent.textured.kernel.conversion import float_network
from jtraffic.latent.textured.reference import BLOCK, HIGH_SCORE, MEAN, REACH, TREND_EVENTS, Context, Network
from jtraffic.latent.textured.texture import USUAL

if TYPE_CHECKING:
    from jtraffic.latent.banked.process import BankTextured, Plan

_RAMP = 0.1  # of scores, over which an event comes to count as high


class Block(NamedTuple):
    """`scores` start a block before its first event, and the season's `factors` one event before."""

    scores: Float[Array, "channels block+events"]
    amounts: Float[Array, "quantities events"]
    factors: Float[Array, "quantities 1+block"]


class Reader(Module):
    """A process's numbers in floats. Channels are in the texture's order, along the first axis."""

    plan: "Plan"
    network: Network
    curves: Curves
    edges: Float[Array, "channels cells+1"]
    to_pooled: Float[Array, "channels knots"]
    totals: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, latent: "BankTextured") -> "Reader":
        edges = latent.texture.edges.value / 1000
        to_pooled = jnp.zeros((len(edges), len(KNOTS))) if latent.level is None else latent.level.to_pooled.value
        network, plan = float_network(latent.texture), latent.prepare(BLOCK)
        return cls(plan, network, latent.envelope.curves, edges, to_pooled, latent.texture.totals)

    def at_median(self, seen: Scores, level: Float[Array, " channels"]) -> Scores:
        low, high = shifted(self.to_pooled, jnp.stack([seen.low, seen.high], axis=1), -level).swapaxes(0, 1)
        return seen._replace(low=low, high=high)

    def drawn(self, gaussians: Float[Array, "channels ..."]) -> Float[Array, "channels ..."]:
        """The network's draws that the texture's edges turn into these standard Gaussians."""
        draws = jnp.linspace(-REACH, REACH, self.edges.shape[1], dtype=gaussians.dtype)
        return jax.vmap(jnp.interp, (0, 0, None))(gaussians, self.edges, draws)

    def meanings(self, drawn: Float[Array, "channels n"]) -> tuple[Float[Array, "channels n"], Array]:
        """The scores and the quantities that draws stand for."""
        scores = _between_cells(self.network.scores, drawn)
        values = _between_cells(self.network.values, drawn[np.array(self.totals, int)])
        return scores, jnp.concatenate([values, 2 * MEAN * ndtr(scores)])

    def factors(self, phases: Int[Array, " n"]) -> Float[Array, "quantities n"]:
        season: Cycle | None = self.plan.season
        ones = jnp.ones((len(self.totals) + len(self.edges), len(phases)), self.edges.dtype)
        return ones if season is None else season.at(phases).astype(ones.dtype) / USUAL

    def block(self, seen: Scores, phase: Int[Array, ""]) -> Block:
        """From the block before it and its own first events, at the median level. `phase` is that of its first."""
        scores, amounts = self.meanings(self.drawn(seen.middle))
        return Block(scores, amounts[:, BLOCK:], self.factors(phase + jnp.arange(-1, BLOCK)))

    def rates(self, scores: Float[Array, "4*quantities draws"]) -> Float[Array, "2 quantities draws"]:
        """Of a block and of the next, from the whole and the fast scores of the one, and then of the other."""
        whole, fast = scores.reshape(2, 2, -1, scores.shape[1]).transpose(1, 2, 0, 3)
        rates = jnp.asarray(rates_at(self.curves, self.totals, whole, fast))
        return rates.at[: len(self.totals)].multiply(self.plan.envelope.gains[:, None, None]).swapaxes(0, 1)

    def context(self, block: Block, rates: Float[Array, "2 quantities draws"], event: Int[Array, ""]) -> Context:
        """What is known before this event of the block. Later events may hold anything."""
        recent, ages = lax.dynamic_slice_in_dim(block.scores, event, BLOCK, axis=1)[:, ::-1], np.arange(BLOCK)
        # jaxlib 0.10.2 miscompiles these sums if they are written as products with a mask, from the 17th event on.
        spent = jnp.pad(jnp.cumsum(block.amounts, axis=1), ((0, 0), (1, 0)))[:, event, None]
        lowness = jnp.clip((HIGH_SCORE - recent) / _RAMP + 0.5, 0, 1)
        ranks = block.factors[len(self.totals) :]
        known = {
            "past": recent.T[self.network.lags - 1],
            "trend": einsum("ca,a->c", recent, (1 - 1 / TREND_EVENTS) ** ages),
            "age": jnp.min(ages + (BLOCK - ages) * lowness, axis=1),
            "events_left": (BLOCK - event).astype(rates.dtype),
            "season_left": lax.cumsum(block.factors[:, 1:], axis=1, reverse=True)[:, event],
            "season": jnp.append(ranks[:, event + 1], ranks[:, event])[: 0 if self.plan.season is None else None],
        }
        known = {name: jnp.repeat(value[..., None], rates.shape[2], axis=-1) for name, value in known.items()}
        remaining = rates[0] * block.factors[:, 1:].sum(axis=1, keepdims=True) - spent
        return Context(rates=rates[0], next_rates=rates[1], remaining=remaining, **known)

    def inputs(self, context: Context) -> Float[Array, "inputs draws"]:
        return reference.standardised(reference.inputs(context, self.network.values), self.network.scaling)


def shifted(to_pooled: Array, gaussians: Float[Array, "channels ..."], shifts: Float[Array, " channels"]) -> Array:
    """The Gaussians that the same draws give in a stream whose level is higher by the shifts, as `Level` has it."""
    own = gaussians - jax.vmap(jnp.interp)(gaussians, to_pooled + KNOTS.astype(to_pooled.dtype), to_pooled)
    moved = (own.T + shifts).T
    return moved + interpolated(to_pooled, moved)


def _between_cells(table: Float[Array, "rows cells"], drawn: Float[Array, "rows n"]) -> Float[Array, "rows n"]:
    place = jnp.clip((drawn + REACH) * (table.shape[1] / (2 * REACH)) - 0.5, 0, table.shape[1] - 1.001)
    low, high = (jnp.take_along_axis(table, place.astype(jnp.int32) + side, axis=1) for side in (0, 1))
    return low + (high - low) * (place - jnp.floor(place))
