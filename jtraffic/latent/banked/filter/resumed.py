"""Streams of the default's process that go on from a history.

The history's last events are taken to be the first of a block, in each of the latest lanes. Draws of the state at that
block are weighted by how well they explain them. Each stream picks a lane and a draw, and finishes the block with the
network in floats, which sees those events. The usual kernel makes the later blocks.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logit, ndtr, ndtri
from jaxtyping import Array, Float, Int

from jtraffic.engine.control import loops
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import einsum
from jtraffic.engine.process import Columns
from jtraffic.latent.banked.filter.density import even_normals, log_ratios
from jtraffic.latent.banked.filter.reader import Block, Reader, shifted
from jtraffic.latent.banked.filter.tracking import GROUP, KEPT, Tracked, Tracker, best_phase, window
from jtraffic.latent.banked.poles import FAST, STATE
from jtraffic.latent.base import Latent
from jtraffic.latent.textured import reference
from jtraffic.latent.textured.reference import BLOCK, MEAN, REACH, cell_of
from jtraffic.latent.textured.reference_blocks import highest_scores
from jtraffic.marginals.hermite import Expansion

if TYPE_CHECKING:
    from jtraffic.latent.banked.process import BankTextured

_DRAWS = 512  # in each lane


class InHand(NamedTuple):
    """`block` has `seen` events so far, and was read at `level`. Its first has the `phase` in the season.

    Each draw has its poles, its own level, the scores of the block and the next, and a weight.
    """

    block: Block
    seen: Float[Array, ""]
    level: Float[Array, " channels"]
    phase: Float[Array, ""]
    poles: Float[Array, "draws poles quantities"]
    levels: Float[Array, "draws channels"]
    scores: Float[Array, "draws 4*quantities"]
    weights: Float[Array, " draws"]

    @classmethod
    def of(cls, tracker: Tracker, belief: Tracked, back: Int[Array, ""]) -> "InHand":
        """For the block that began so many groups before the latest, or else with the history."""
        back = jnp.minimum(back, belief.known // GROUP)
        lane, seen = jax.tree.map(lambda leaf: leaf[-1 - back], belief.lanes), belief.since + back * GROUP
        law, phase = lane.law.rooted(), best_phase(tracker.reader.plan.season, belief.phases) - seen
        normals, shocks = jnp.split(even_normals(_DRAWS, 2 * len(law.mean)), 2, axis=1)
        states, level = law.mean + einsum("ab,db->da", law.root, normals), tracker.read_at(lane)
        scores, steps = tracker.scores_of(level, states, shocks), jnp.arange(-BLOCK, KEPT - BLOCK)
        block, ratios = log_ratios(tracker.reader, window(belief.latest, steps - seen), level, phase, scores)
        weights = jax.nn.softmax(jnp.sum(ratios * (steps[BLOCK:] < seen)[:, None], axis=0))
        room = (0, 0), (0, 2 * BLOCK - KEPT)
        block = Block(jnp.pad(block.scores, room), jnp.pad(block.amounts, room), block.factors)
        draws = tracker.poles(states), tracker.level(states), scores.T, weights
        return cls(block, seen.astype(level.dtype), level, phase.astype(level.dtype), *draws)


class Resumed(Latent):
    latent: "BankTextured"
    lanes: InHand

    @classmethod
    def of(cls, latent: "BankTextured", belief: Tracked) -> "Resumed":
        backs = jnp.arange((KEPT - BLOCK) // GROUP)
        return cls(latent, jax.vmap(functools.partial(InHand.of, Tracker.of(latent), belief))(backs))

    @property
    def width(self) -> int:
        return self.latent.width

    @property
    def granule(self) -> int:
        return self.latent.granule

    @property
    def _at_median(self) -> "BankTextured":
        return dataclasses.replace(self.latent, level=None, opening=None, columns=range(self.width))

    def prepare(self, steps: int) -> tuple[Any, Reader]:
        """The last pole stands still, and adds its states to the scores as they are."""
        plan = self._at_median.prepare(steps)
        rates, weights, norms, _, spread = plan.envelope[:5]
        slow = jnp.round(weights[FAST:] * spread).astype(jnp.int32)
        weights = weights.at[FAST:].set(slow).at[-1].set(jnp.diag(norms))
        envelope = plan.envelope._replace(rates=rates.at[-1].set(1e-7), weights=weights, spread=jnp.ones_like(spread))
        loadings = plan.loadings.at[-1].set(jnp.eye(len(norms), dtype=plan.loadings.dtype))
        return plan._replace(envelope=envelope, loadings=loadings), Reader.of(self.latent)

    def start(self, plan: tuple[Any, Reader], noise: Noise) -> tuple[Any, Array, Array, Array]:
        """The kernel's state, which warms up on the block in hand; that block's Gaussians; `seen`; and the level."""
        reader, state, sums = plan[1], self._at_median.start(plan[0], noise.fork(0)), jnp.cumsum(self.lanes.weights)
        lane, draw = jnp.divmod(jnp.searchsorted(sums[:-1], noise.fork(1).uniform(1)[0, 0] * sums[-1]), _DRAWS)
        block, seen, read_at, phase = jax.tree.map(lambda leaf: leaf[lane], self.lanes[:4])
        poles, level, season = self.lanes.poles[lane, draw], self.lanes.levels[lane, draw], reader.plan.season
        state = state._replace(
            poles=jnp.round(poles * STATE).astype(jnp.int32),
            tangent=poles - lax.stop_gradient(poles),
            phase=phase.astype(jnp.int32) % (1 if season is None else season.period),
            offset=jnp.zeros_like(state.offset),
        )
        scores, slopes = self.lanes.scores[lane, draw, :, None], reader.plan.slopes
        own = _finished(reader, *lax.stop_gradient((block, reader.rates(scores), seen)), noise.fork(2))
        # As in the kernel's blocks, the slopes stand in for the derivative of the network's draws.
        slow = scores[: slopes.shape[1]]
        own += einsum("cq,qn->cn", slopes, slow - lax.stop_gradient(slow))
        own = einsum("ck,kn->cn", reader.plan.from_texture, own) + einsum("cq,qn->cn", reader.plan.from_envelope, slow)
        return state, shifted(reader.to_pooled, own, read_at), seen.astype(jnp.int32), level

    def advance(self, plan: tuple[Any, Reader], state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        inner, in_hand, seen, level = state
        inner, columns = self._at_median.advance(plan[0], inner, noise, steps)
        later = shifted(plan[1].to_pooled, jnp.stack(columns), level)
        values = lax.dynamic_slice_in_dim(jnp.hstack([in_hand, later]), seen, steps, axis=1)
        return (inner, later[:, -BLOCK:], seen, level), tuple(values[channel] for channel in self.latent.columns)

    def covariance(self, functions: Expansion, columns: tuple[int, ...], lags: Any) -> Array:
        return self.latent.covariance(functions, columns, lags)

    def stretched(self, factor: Any) -> "Resumed":
        return dataclasses.replace(self, latent=self.latent.stretched(factor))

    def summary(self) -> str:
        return self.latent.summary()


def _finished(reader: Reader, block: Block, rates: Array, seen: Array, noise: Noise) -> Float[Array, "channels block"]:
    """The Gaussians of the block's events. Those of the first `seen` mean nothing."""
    (channels, cells), count, valued = reader.network.scores.shape, len(reader.totals), np.array(reader.totals, int)
    uniform = noise.uniform(BLOCK, 3 * channels).reshape(BLOCK, 3, channels).clip(1e-7, 1 - 1e-7)

    def add_event(block: Block, now: tuple[Int[Array, ""], Array]) -> tuple[Block, Array]:
        event, (choosing, spreading, _) = now
        context = reader.context(block, rates, event)
        room = jnp.maximum(context.remaining, 0) + rates[0] * block.factors[:, 1:].sum(axis=1, keepdims=True) / 4
        ceilings = highest_scores(reader.network.values, room[:count] + 6 * MEAN)
        ceilings = jnp.full((channels, 1), REACH, rates.dtype).at[valued].set(ceilings)
        inputs, drawn = reader.inputs(context), jnp.zeros_like(ceilings)
        for channel in range(channels):
            mixture = reference.forward(reader.network.layers, inputs, reader.meanings(drawn)[0])
            logits, means, log_scales = (part[channel] for part in mixture)
            chosen = jnp.sum(jnp.cumsum(jax.nn.softmax(logits[:, 0]))[:-1] < choosing[channel])
            score = means[chosen] + jnp.exp(log_scales[chosen]) * logit(spreading[channel])
            drawn = drawn.at[channel].set(jnp.clip(score, -REACH, ceilings[channel]))
        scores, amounts = reader.meanings(drawn)
        is_new = (jnp.arange(-BLOCK, BLOCK) == event) & (event >= seen)
        scores, amounts = jnp.where(is_new, scores, block.scores), jnp.where(is_new[BLOCK:], amounts, block.amounts)
        return Block(scores, amounts, block.factors), cell_of(drawn[:, 0], cells)

    found = loops.scan(add_event, block, (jnp.arange(BLOCK), uniform))[1].T
    low, high = (ndtr(jnp.take_along_axis(reader.edges, found + side, axis=1)) for side in (0, 1))
    return ndtri(jnp.clip(low + (high - low) * uniform[:, 2].T, 2.0**-24, 1 - 2.0**-24))
