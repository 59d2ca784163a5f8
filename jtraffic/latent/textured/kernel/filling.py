"""`reference_blocks.fill` in whole numbers, laid out for speed. The last axis holds the lanes."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.control import loops
from jtraffic.engine.parameters import einsum
from jtraffic.engine.xla.fusion import joined, stacked, stored
from jtraffic.engine.xla.lookup import take
from jtraffic.latent.textured.kernel import network
from jtraffic.latent.textured.kernel.inputs import block_inputs, event_inputs, updated_trend
from jtraffic.latent.textured.kernel.matching import match_block_totals
from jtraffic.latent.textured.kernel.network import FINE, SIGMA
from jtraffic.latent.textured.reference import BLOCK, MEAN, REACH
from jtraffic.latent.textured.texture import USUAL, Tables, cell_of, cell_width, cells_of_values


class Demand(NamedTuple):
    """For consecutive blocks: their rates, those of the next block, and each event's season and random bits."""

    rates: Float[Array, "blocks quantities lanes"]
    following: Float[Array, "blocks quantities lanes"]
    season: Int[Array, "blocks block quantities lanes"] | None
    bits: Int[Array, "blocks block channels lanes"]


class _Carry(NamedTuple):
    """What passes from one block to the next. `debt` is how far the totals so far fall short of those asked for."""

    scores: Int[Array, "block channels lanes"]
    trend: Int[Array, "2*channels lanes"]
    season: Int[Array, "channels lanes"]
    debt: Int[Array, "totals lanes"]


@functools.partial(jax.jit, static_argnames="totals")
def fill(tables: Tables, demand: Demand, totals: tuple[int, ...]) -> Int[Array, "blocks block channels lanes"]:
    """Draw scores, in `FINE` units. The past starts blank, so the first block is only good for warming up."""
    blank = jnp.zeros_like(demand.bits[0])
    start = _Carry(blank, jnp.concatenate([blank[0], blank[0]]), blank[0] + USUAL, blank[0, : len(totals)])
    return loops.scan(functools.partial(_fill_block, tables, totals), start, demand)[1]


def _fill_block(tables: Tables, totals: tuple[int, ...], before: _Carry, asked: Demand) -> tuple[_Carry, Array]:
    """Draw a block's events one by one, and then match its totals."""
    layers, steady, count = tables.layers, 2 * len(asked.rates), len(totals)
    seasonal, weight, season = None, jnp.float32(BLOCK * USUAL), before.season
    if asked.season is not None:
        ahead = einsum("se,eql->sql", np.triu(np.ones((BLOCK, BLOCK), np.float32)), asked.season.astype(jnp.float32))
        ranks, weight, season = asked.season[:, count:], ahead[0], asked.season[-1, count:]
        seasonal = ahead, jnp.concatenate([ranks, jnp.concatenate([before.season[None], ranks[:-1]])], axis=1)
    wanted = jnp.round(jnp.minimum(asked.rates * weight * (1 / USUAL), 2.0**29)).astype(jnp.int32)
    inputs = jnp.concatenate(block_inputs(asked.rates, asked.following, count))
    inputs = network.standardised(inputs, tables.scaling[:, :steady])
    base = einsum("ui,il->ul", layers.hidden[:, :steady], inputs) + layers.hidden_bias[:, None] * SIGMA
    limit = wanted[:count] // 3
    targets = wanted[:count] + jnp.clip(before.debt, -limit, limit)
    weights, outputs, slack = layers.hidden[:, steady:], list(layers.output), (wanted[:count] >> 2) + 6 * MEAN

    def seen(cells: Array, past: Array, trend: Array, rates: Array, remaining: Array, *timing: Any) -> list[Array]:
        return event_inputs(cells_of_values(cells, remaining[:count]), past, trend, rates, remaining, *timing)

    def add_event(state: tuple[Array, Array, Array], now: tuple) -> tuple[tuple[Array, Array, Array], Array]:
        (history, trend, remaining), (step, season, bits) = state, now
        past = take(history, BLOCK + step - tables.lags).reshape(-1, history.shape[-1])
        inputs = joined(seen, tables.cells, past, trend, asked.rates, remaining, BLOCK - step[None], season)
        hidden = base + einsum("ui,il->ul", weights, network.standardised(inputs, tables.scaling[:, steady:]))
        ceilings = cells_of_values(tables.cells, jnp.maximum(remaining[:count], 0) + slack)
        drawn = _draw_event(tables, outputs, totals, hidden, ceilings, bits)
        meant = _quantities_and_scores(tables, totals, drawn)
        latest, spent = meant[len(remaining) :], meant[: len(remaining)]
        history = lax.dynamic_update_index_in_dim(history, latest, BLOCK + step, 0)
        return (history, updated_trend(trend, latest), remaining - spent), drawn

    start = jnp.concatenate([before.scores, before.scores]), before.trend, jnp.concatenate([targets, wanted[count:]])
    (history, trend, _), drawn = loops.scan(add_event, start, (np.arange(BLOCK, dtype=np.int32), seasonal, asked.bits))
    debt = before.debt
    if totals:
        scores, reached = match_block_totals(tables.meanings[:count], drawn[:, totals[0] : totals[0] + count], targets)
        drawn = lax.dynamic_update_slice_in_dim(drawn, scores, totals[0], axis=1)
        debt = jnp.clip(debt + wanted[:count] - reached, -(2**29), 2**29)
    return _Carry(history[BLOCK:], trend, season, debt), drawn


def _draw_event(
    tables: Tables, outputs: list[Array], totals: tuple[int, ...], hidden: Array, ceilings: Array, bits: Array
) -> Int[Array, "channels lanes"]:
    """Draw each channel's score in turn. `ceilings` has the highest cell that each channel with a total may take."""
    cells, drawn = tables.meanings.shape[1], list[Array]()
    for channel, output in enumerate(outputs):
        if channel:
            score = stored(take, tables.meanings[channel - 1 - len(outputs)], cell_of(drawn[-1], cells))
            hidden = network.with_score(hidden, tables.layers.given[channel - 1], score.astype(jnp.float32))
        ceiling = jnp.int32(cells)
        if channel in totals:
            own = ceilings[totals.index(channel)]
            ceiling = jnp.where(own == tables.cells[totals.index(channel), -1], cells, own + 1)
        mixture = network.mixture(output, hidden)
        drawn.append(_draw(mixture, tables.layers.output_bias[channel], bits[channel], ceiling * cell_width(cells)))
    return stacked(drawn)


def _draw(mixture: Array, biases: Array, bits: Array, room: Array) -> Int[Array, " lanes"]:
    score = network.draw(mixture, biases, stored(jnp.copy, bits))
    return stored(lambda score, room: jnp.clip(score, -REACH * FINE, room - REACH * FINE - 1), score, room)


def _quantities_and_scores(
    tables: Tables, totals: tuple[int, ...], drawn: Int[Array, "channels lanes"]
) -> Int[Array, "rows lanes"]:
    """Look up the event that the drawn scores stand for."""
    rows, cells = tables.meanings.shape
    places = stacked([cell_of(drawn[channel], cells) for channel in (*totals, *2 * list(range(len(drawn))))])
    places = stored(jnp.add, places, np.arange(rows, dtype=np.int32)[:, None] * cells)
    return stored(take, tables.meanings.ravel(), places)
