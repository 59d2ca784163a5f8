"""Fill blocks with events in plain floats: the readable form of `kernel/filling.py`, which is tested against it.

Three things bring a block to the totals that the envelope asks for:

1. Steering. The network sees what remains of the totals, and no event may take much more than that.
2. Matching. The scores of the full block are shifted until its totals are close.
3. Carried debt. What is still missing is added to the totals of the next block. Only the replica does this.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Key

from jtraffic.latent.textured import reference
from jtraffic.latent.textured.reference import BLOCK, HIGH_SCORE, MEAN, REACH, TREND_EVENTS, Context, Network, Values

_SHIFTS = 128  # the sizes of shift that matching tries

Rows = Float[Array, "... rows batch"]
Totals = Float[Array, "totals batch"]


class Memory(NamedTuple):
    """What the network remembers of earlier events. `recent` has the latest first; `Context` explains the rest."""

    recent: Float[Array, "block channels batch"]
    trend: Float[Array, "channels batch"]
    age: Float[Array, "channels batch"]

    @classmethod
    def blank(cls, channels: int, batch: int) -> "Memory":
        return cls(jnp.zeros((BLOCK, channels, batch)), jnp.zeros((channels, batch)), jnp.zeros((channels, batch)))

    def after(self, scores: Float[Array, "channels batch"]) -> "Memory":
        """The memory once an event with these scores has passed."""
        return Memory(
            jnp.concatenate([scores[None], self.recent[:-1]]),
            self.trend * (1 - 1 / TREND_EVENTS) + scores,
            jnp.where(scores > HIGH_SCORE, 0, jnp.minimum(self.age + 1, BLOCK)),
        )


def fill(
    key: Key[Array, ""],
    network: Network,
    totals: tuple[int, ...],
    rates: Float[Array, "blocks+1 quantities batch"],
    season: Float[Array, "blocks block quantities batch"] | None = None,
    carries_debt: bool = True,
) -> Float[Array, "blocks block channels batch"]:
    """Draw the scores of consecutive blocks. The memory starts blank, so the first block is only good for warming up.

    `totals` names the channels that have values, and `rates` ends with those of the block after the last.
    """
    blocks, quantities, batch = len(rates) - 1, *rates.shape[1:]
    channels, count, valued = len(network.scores), len(totals), jnp.array(totals, int)
    factors = jnp.ones((blocks, BLOCK, quantities, batch)) if season is None else season
    factors_left = lax.cumsum(factors, axis=1, reverse=True)
    seen = jnp.zeros((blocks, BLOCK, 0, batch)) if season is None else _now_and_before(season[:, :, count:])

    def fill_block(state: tuple[Memory, Array], block: Array) -> tuple[tuple[Memory, Array], Array]:
        memory, debt = state
        wanted = rates[block] * factors_left[block, 0]
        targets = wanted.at[:count].add(jnp.clip(debt, -wanted[:count] / 3, wanted[:count] / 3))

        def add_event(state: tuple[Memory, Array], event: Array) -> tuple[tuple[Memory, Array], Array]:
            memory, remaining = state
            context = Context(
                rates=rates[block],
                next_rates=rates[block + 1],
                past=memory.recent[network.lags - 1],
                trend=memory.trend,
                age=memory.age,
                remaining=remaining,
                events_left=jnp.full(batch, BLOCK - event, rates.dtype),
                season_left=factors_left[block, event],
                season=seen[block, event],
            )
            inputs = reference.standardised(reference.inputs(context, network.values), network.scaling)
            room = jnp.maximum(remaining[:count], 0) + wanted[:count] / 4 + 6 * MEAN
            ceilings = jnp.full((channels, batch), float(REACH)).at[valued].set(highest_scores(network.values, room))
            drawn = reference.sample(jax.random.fold_in(key, block * BLOCK + event), network, inputs, ceilings)
            scores = looked_up(network.scores, drawn)
            ranks = 2 * MEAN * jax.scipy.special.ndtr(scores)
            spent = jnp.concatenate([looked_up(network.values, drawn[valued]), ranks])
            return (memory.after(scores), remaining - spent), drawn

        (memory, _), drawn = lax.scan(add_event, (memory, targets), jnp.arange(BLOCK))
        matched = match_block_totals(network.values, drawn[:, valued], targets[:count])
        if carries_debt:
            debt = debt + wanted[:count] - looked_up(network.values, matched).sum(axis=0)
        return (memory, debt), drawn.at[:, valued].set(matched)

    return lax.scan(fill_block, (Memory.blank(channels, batch), jnp.zeros((count, batch))), jnp.arange(blocks))[1]


def match_block_totals(values: Values, scores: Rows, targets: Totals) -> Rows:
    """Shift a block's scores by as little as brings each total to within `MEAN` of its target, or else nearest to that.

    Steering leaves errors of a few per cent, which a queue near saturation would feel. A shift of scores, unlike a
    factor on values, keeps repeated values and bounds. The largest score moves most, and one 3 deviations lower stays.
    """
    before = looked_up(values, scores).sum(axis=0)
    goal = jnp.clip(before, targets - MEAN, targets + MEAN)
    step = jnp.sign(goal - before)[None] * jnp.maximum(3 - (scores.max(axis=0, keepdims=True) - scores), 0) ** 2 / 256
    reached = jax.vmap(lambda steps: looked_up(values, scores + steps * step).sum(axis=0))(jnp.arange(_SHIFTS))
    return jnp.clip(scores + jnp.argmin(abs(reached - goal[None]), axis=0)[None] * step, -REACH, REACH)


def looked_up(table: Float[Array, "rows cells"], drawn: Rows) -> Rows:
    """What each drawn score stands for, by its own row of the table."""
    rows = jnp.broadcast_to(jnp.arange(len(table))[:, None], drawn.shape)
    return table[rows, reference.cell_of(drawn, table.shape[1])]


def highest_scores(values: Values, room: Totals) -> Totals:
    """The highest scores whose values about fit the room. A logistic tail would otherwise bring stray spikes."""
    cell, cells = reference.cell_reaching(values, room), values.shape[1]
    anything_fits = cell == reference.cell_reaching(values, 2 * values[:, -1:])
    return jnp.where(anything_fits, REACH, (cell + 0.99) * (2 * REACH / cells) - REACH)


def _now_and_before(factors: Float[Array, "blocks block channels batch"]) -> Float[Array, "blocks block _ batch"]:
    """The factors at each event, followed by those at the event before it, which are 1 at the start."""
    in_a_row = factors.reshape(-1, *factors.shape[2:])
    before = jnp.concatenate([jnp.ones_like(in_a_row[:1]), in_a_row[:-1]])
    return jnp.concatenate([factors, before.reshape(factors.shape)], axis=2)
