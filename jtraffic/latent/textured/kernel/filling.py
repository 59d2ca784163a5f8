"""`reference_blocks.fill` in whole numbers, as loops over lanes that compile into one function.

The last axis holds the lanes. A replica differs from a default fit in three ways, which released files have frozen: how
it chooses a mixture's component, which shifts its matching tries, and that it carries debt.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.control import loops
from jtraffic.engine.control.lanes import in_groups
from jtraffic.engine.xla import exact
from jtraffic.engine.xla.fusion import stacked, stored
from jtraffic.engine.xla.lookup import take
from jtraffic.latent.textured.kernel.inputs import block_inputs, event_inputs, updated_trend
from jtraffic.latent.textured.kernel.network import FINE, SIGMA, WEIGHT, activated, draw, draw_as_replica, standardised
from jtraffic.latent.textured.reference import BLOCK, MEAN, REACH
from jtraffic.latent.textured.texture import USUAL, Tables, cell_of, cell_width, grid_step

_TOGETHER = 8  # events whose values are added in one loop; the rows of a whole block would evict each other from cache

Block = Int[Array, "block channels lanes"]
Event = Int[Array, "channels lanes"]
Totals = Int[Array, "totals lanes"]


class Demand(NamedTuple):
    """For consecutive blocks: their rates, those of the next block, and each event's season and random bits."""

    rates: Float[Array, "blocks quantities lanes"]
    following: Float[Array, "blocks quantities lanes"]
    season: Int[Array, "blocks block quantities lanes"] | None
    bits: Int[Array, "blocks block channels lanes"]


class Rows(NamedTuple):
    """The rows of a table, end to end. `firsts` has the place at which each starts.

    The entries are padded to a power of two. A mask then shows the compiler that a place is in range, and it drops
    its own two comparisons.
    """

    entries: Int[Array, " places"]
    firsts: Int[Array, "rows 1"]

    @classmethod
    def of(cls, table: Int[Array, "rows columns"]) -> "Rows":
        entries = jnp.pad(table.ravel(), (0, (1 << table.size.bit_length()) - table.size))
        return cls(entries, jnp.asarray(np.arange(len(table), dtype=np.int32)[:, None] * table.shape[1]))

    def at(self, places: Int[Array, "..."]) -> Int[Array, "..."]:
        return take(self.entries, places & len(self.entries) - 1)


class _Kind(NamedTuple):
    """The channels that have totals, the cells of a score, and whose way the blocks are filled."""

    totals: tuple[int, ...]
    cells: int
    is_replica: bool


class _Network(NamedTuple):
    """A texture as the loops read it. The first layer is divided by `WEIGHT`, which as a power of two is exact.

    Attributes:
        values: The value of each cell, for each channel that has a total.
        events: For each channel, a word for each cell, with its score in the upper half and its rank in the lower.
        limits: At each `grid_step` of an amount, the cell that reaches it, and then the highest score that fits it.
    """

    bias: Float[Array, "units 1"]
    of_block: Float[Array, "units block_inputs"]
    of_event: Float[Array, "units event_inputs"]
    given: list[Float[Array, "units 2"]]
    outputs: list[tuple[Float[Array, "3*components units"], Float[Array, "3*components 1"]]]
    scaling: Float[Array, "4 inputs"]
    lags: Int[Array, " lags"]
    values: Rows
    events: list[Rows]
    limits: Rows

    @classmethod
    def of(cls, tables: Tables) -> "_Network":
        layers, totals, cells = tables.layers, len(tables.cells), tables.meanings.shape[1]
        of_block, of_event = jnp.split(layers.hidden * (1 / WEIGHT), [2 * (totals + len(layers.output))], axis=1)
        first = layers.hidden_bias[:, None] * (SIGMA / WEIGHT), of_block, of_event, list(layers.given * (1 / WEIGHT))
        outputs = list(zip(layers.output, layers.output_bias[..., None] * SIGMA, strict=True))
        values, ranks, scores = jnp.split(tables.meanings, [totals, totals + len(layers.output)])
        allowed = jnp.where(tables.cells == tables.cells[:, -1:], cells, tables.cells + 1)
        limits = jnp.concatenate([tables.cells, allowed * cell_width(cells) - REACH * FINE - 1])
        lookups = Rows.of(values), [Rows.of(words[None]) for words in scores << 16 | ranks], Rows.of(limits)
        return cls(*first, outputs, tables.scaling, tables.lags, *lookups)


class _Memory(NamedTuple):
    """What passes from one block to the next."""

    scores: Block
    trend: Int[Array, "2*channels lanes"]  # see `updated_trend`
    season: Event  # the last factors of the ranks
    debt: Totals | None  # how far the totals so far fall short of those asked for


@functools.partial(jax.jit, static_argnames=("totals", "is_replica"))
def fill(
    tables: Tables, demand: Demand, totals: tuple[int, ...], is_replica: bool = False
) -> Int[Array, "blocks block channels lanes"]:
    """Draw scores, in `FINE` units. The past starts blank, so the first block is only good for warming up."""
    kind = _Kind(totals, tables.meanings.shape[1], is_replica)

    def run(network: _Network, demand: Demand) -> Array:
        blank = jnp.zeros_like(demand.bits[0])
        debt = blank[0, : len(totals)] if is_replica and totals else None
        start = _Memory(blank, jnp.concatenate([blank[0], blank[0]]), blank[0] + USUAL, debt)
        return loops.scan(functools.partial(_fill_block, network, kind), start, demand)[1]

    return in_groups(run, _Network.of(tables), demand)


def _fill_block(network: _Network, kind: _Kind, before: _Memory, asked: Demand) -> tuple[_Memory, Block]:
    """Draw a block's events one by one, and then match its totals."""
    totals, count, steady, debt = kind.totals, len(kind.totals), network.of_block.shape[1], before.debt
    valued = slice(totals[0], totals[0] + count) if totals else slice(0)
    seasonal, weight, season = None, jnp.float32(BLOCK * USUAL), before.season
    if asked.season is not None:
        seasonal = _seasonal(asked.season, before.season)
        weight, season = seasonal[0][0].astype(jnp.float32), asked.season[-1, count:]
    wanted = targets = jnp.round(jnp.minimum(asked.rates * weight * (1 / USUAL), 2.0**29)).astype(jnp.int32)
    if debt is not None:
        limit = wanted[:count] // 3
        targets = jnp.concatenate([wanted[:count] + jnp.clip(debt, -limit, limit), wanted[count:]])
    inputs = stored(lambda: standardised(block_inputs(asked.rates, asked.following, count), network.scaling))
    base = exact.product(network.of_block, inputs, network.bias)
    slack = jnp.stack([jnp.zeros_like(wanted[:count]), (wanted[:count] >> 2) + 6 * MEAN])
    firsts = network.limits.firsts.reshape(2, count, 1)

    def add_event(state: tuple[Array, ...], now: tuple) -> tuple[tuple[Array, ...], Array]:
        (history, trend, remaining), (step, season, bits) = state, now
        places = stored(lambda: grid_step(jnp.maximum(remaining[None, :count], 0) + slack) + firsts)
        reaching, highest = stored(network.limits.at, places)

        def seen() -> list[Array]:
            past = take(history, BLOCK + step - network.lags).reshape(-1, history.shape[-1])
            groups = event_inputs(reaching, past, trend, asked.rates, remaining, BLOCK - step[None], season)
            return standardised(groups, network.scaling[:, steady:])

        hidden = exact.product(network.of_event, stored(seen), base)
        drawn, words = _draw_event(network, kind, hidden, highest, bits)
        values = stored(network.values.at, stored(lambda: cell_of(drawn[valued], kind.cells) + network.values.firsts))
        spent = stored(lambda *parts: jnp.concatenate(parts), values, words & 0xFFFF)
        history = lax.dynamic_update_index_in_dim(history, words >> 16, BLOCK + step, 0)
        return (history, updated_trend(trend, words >> 16), remaining - spent), drawn

    start = jnp.concatenate([before.scores, before.scores]), before.trend, targets
    events = np.arange(BLOCK, dtype=np.int32), seasonal, asked.bits
    (history, trend, remaining), drawn = loops.scan(add_event, start, events)
    if totals:
        reached = targets[:count] - remaining[:count]
        matched, reached = _matched(network.values, kind, drawn[:, valued], reached, targets[:count])
        drawn = lax.dynamic_update_slice_in_dim(drawn, matched, totals[0], axis=1)
        debt = None if debt is None else jnp.clip(debt + wanted[:count] - reached, -(2**29), 2**29)
    return _Memory(history[BLOCK:], trend, season, debt), drawn


def _seasonal(factors: Int[Array, "block quantities lanes"], before: Event) -> tuple[Array, Array]:
    """The argument `seasonal` of `event_inputs` at each event. `before` has the ranks' factors before the block."""
    _, ahead = loops.fine_scan(lambda later, now: (later + now,) * 2, jnp.zeros_like(factors[0]), factors, reverse=True)
    ranks = factors[:, -len(before) :]
    return ahead, jnp.concatenate([ranks, jnp.concatenate([before[None], ranks[:-1]])], axis=1)


def _draw_event(network: _Network, kind: _Kind, hidden: Array, highest: Totals, bits: Event) -> tuple[Event, Event]:
    """Draw each channel's score in turn, and look up its word. `highest` limits the channels that have a total."""
    drawn, words = list[Array](), list[Array]()
    for channel, (weights, biases) in enumerate(network.outputs):
        if channel:
            hidden = exact.product(network.given[channel - 1], [stored(_plain_and_clipped, words[-1])], hidden)
        mixture = exact.product(weights, [activated(hidden)], biases)
        limit = highest[kind.totals.index(channel)] if channel in kind.totals else jnp.int32(REACH * FINE - 1)
        drawn.append((draw_as_replica if kind.is_replica else draw)(mixture, bits[channel], limit))
        words.append(stored(network.events[channel].at, stored(lambda: cell_of(drawn[-1], kind.cells))))
    return stored(lambda: (stacked(drawn), stacked(words)))


def _plain_and_clipped(word: Int[Array, " lanes"]) -> Float[Array, "2 lanes"]:
    """A drawn event's score, in the two forms in which later channels see it."""
    limits = np.array([[2**15], [SIGMA]], np.int32)
    return jnp.clip(word[None] >> 16, -limits, limits).astype(jnp.float32)


def _matched(values: Rows, kind: _Kind, scores: Block, totals: Totals, targets: Totals) -> tuple[Block, Totals]:
    """`reference_blocks.match_block_totals` by bisection, for scores that add up to `totals`, and their new totals.

    A replica tries all 128 sizes of shift. A default fit tries 32, closest among the small ones that most blocks need.
    """
    goal = jnp.clip(totals, targets - MEAN, targets + MEAN)
    sign, halvings = jnp.sign(goal - totals), 7 if kind.is_replica else 5
    nearness = jnp.maximum(3 * FINE - (scores.max(axis=0, keepdims=True) - scores), 0) >> 7
    parts = tuple(part.reshape(-1, _TOGETHER, *totals.shape) for part in (scores, nearness * nearness))

    def steps_at(rung: Array) -> Array:
        return sign * (rung if kind.is_replica else rung + (3 * rung * rung >> 5))

    def total(steps: Array) -> Array:
        def add(total: Array, part: Array) -> tuple[Array, None]:
            def places() -> Array:
                own, pull = (lax.dynamic_index_in_dim(whole, part, keepdims=False) for whole in parts)
                return cell_of(own + (pull * steps[None] >> 6), kind.cells) + values.firsts[None]

            return functools.reduce(lax.add, map(values.at, stored(places)), total), None

        return loops.fine_scan(add, jnp.zeros_like(totals), jnp.arange(len(parts[0]), dtype=jnp.int32))[0]

    def halve(halving: Array, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rung, short, over = bracket
        tried = rung + (1 << halvings - 1 - halving.astype(jnp.int32))
        reached = total(steps_at(tried))
        falls_short = sign * (goal - reached) > 0
        moved = jnp.where(falls_short, tried, rung), jnp.where(falls_short, reached, short)
        return *moved, jnp.where(falls_short, over, reached)

    none = jnp.zeros_like(totals)
    rung, short, over = loops.fori_loop(0, halvings, halve, (none, totals, none - 2**30))
    past = abs(over - goal) < abs(short - goal)
    reached = jnp.where(past, over, short)
    rung = jnp.where(reached == totals, 0, jnp.where(past, rung + 1, rung))
    shifts = parts[1].reshape(scores.shape) * stored(steps_at, rung)[None] >> 6
    return jnp.clip(scores + shifts, -REACH * FINE, REACH * FINE - 1), reached
