"""`reference_blocks.fill` in whole numbers, with no carried debt. The last axis holds the lanes."""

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
from jtraffic.latent.banked.kernel import drawing
from jtraffic.latent.banked.kernel.lookups import Lookups
from jtraffic.latent.banked.kernel.matching import match_block_totals
from jtraffic.latent.textured.kernel.filling import Demand
from jtraffic.latent.textured.kernel.inputs import block_inputs, event_inputs, updated_trend
from jtraffic.latent.textured.kernel.network import FINE, SIGMA, WEIGHT
from jtraffic.latent.textured.reference import BLOCK, MEAN, REACH
from jtraffic.latent.textured.texture import USUAL, Tables, cell_of, grid_step


class _Network(NamedTuple):
    """A texture as the loops read it. The first layer is divided by `WEIGHT`, which as a power of two is exact."""

    bias: Float[Array, "units 1"]
    of_block: Float[Array, "units block_inputs"]
    of_event: Float[Array, "units event_inputs"]
    given: list[Float[Array, "units 2"]]
    outputs: list[tuple[Float[Array, "3*components units"], Float[Array, "3*components 1"]]]
    scaling: Float[Array, "4 inputs"]
    lags: Int[Array, " lags"]
    lookups: Lookups

    @classmethod
    def of(cls, tables: Tables) -> "_Network":
        layers, steady = tables.layers, 2 * (len(tables.cells) + len(tables.layers.output))
        of_block, of_event = jnp.split(layers.hidden * (1 / WEIGHT), [steady], axis=1)
        first = layers.hidden_bias[:, None] * (SIGMA / WEIGHT), of_block, of_event, list(layers.given * (1 / WEIGHT))
        outputs = list(zip(layers.output, layers.output_bias[..., None] * SIGMA, strict=True))
        return cls(*first, outputs, tables.scaling, tables.lags, Lookups.of(tables))


class _Memory(NamedTuple):
    """What passes from one block to the next: its scores, `updated_trend`, and the last factors of the ranks."""

    scores: Int[Array, "block channels lanes"]
    trend: Int[Array, "2*channels lanes"]
    season: Int[Array, "channels lanes"]


@functools.partial(jax.jit, static_argnames="totals")
def fill(tables: Tables, demand: Demand, totals: tuple[int, ...]) -> Int[Array, "blocks block channels lanes"]:
    """Draw scores, in `FINE` units. The past starts blank, so the first block is only good for warming up."""

    def run(network: _Network, demand: Demand) -> Array:
        blank = jnp.zeros_like(demand.bits[0])
        start = _Memory(blank, jnp.concatenate([blank[0], blank[0]]), blank[0] + USUAL)
        return loops.scan(functools.partial(_fill_block, network, totals, tables.meanings.shape[1]), start, demand)[1]

    return in_groups(run, _Network.of(tables), demand)


def _fill_block(
    network: _Network, totals: tuple[int, ...], cells: int, before: _Memory, asked: Demand
) -> tuple[_Memory, Int[Array, "block channels lanes"]]:
    """Draw a block's events one by one, and then match its totals."""
    count, steady, lookups = len(totals), network.of_block.shape[1], network.lookups
    valued = slice(totals[0], totals[0] + count) if totals else slice(0)
    seasonal, weight, season = None, jnp.float32(BLOCK * USUAL), before.season
    if asked.season is not None:
        seasonal = _seasonal(asked.season, before.season)
        weight, season = seasonal[0][0].astype(jnp.float32), asked.season[-1, count:]
    wanted = jnp.round(jnp.minimum(asked.rates * weight * (1 / USUAL), 2.0**29)).astype(jnp.int32)
    inputs = stored(lambda: drawing.standardised(block_inputs(asked.rates, asked.following, count), network.scaling))
    base = exact.product(network.of_block, inputs, network.bias)
    slack = jnp.stack([jnp.zeros_like(wanted[:count]), (wanted[:count] >> 2) + 6 * MEAN])
    firsts = lookups.limits.firsts.reshape(2, count, 1)

    def add_event(state: tuple[Array, ...], now: tuple) -> tuple[tuple[Array, ...], Array]:
        (history, trend, remaining), (step, season, bits) = state, now
        places = stored(lambda: grid_step(jnp.maximum(remaining[None, :count], 0) + slack) + firsts)
        reaching, highest = stored(lookups.limits.at, places)

        def seen() -> list[Array]:
            past = take(history, BLOCK + step - network.lags).reshape(-1, history.shape[-1])
            groups = event_inputs(reaching, past, trend, asked.rates, remaining, BLOCK - step[None], season)
            return drawing.standardised(groups, network.scaling[:, steady:])

        hidden = exact.product(network.of_event, stored(seen), base)
        drawn, words = _draw_event(network, totals, cells, hidden, highest, bits)
        values = stored(lookups.values.at, stored(lambda: cell_of(drawn[valued], cells) + lookups.values.firsts))
        spent = stored(lambda *parts: jnp.concatenate(parts), values, words & 0xFFFF)
        history = lax.dynamic_update_index_in_dim(history, words >> 16, BLOCK + step, 0)
        return (history, updated_trend(trend, words >> 16), remaining - spent), drawn

    start = jnp.concatenate([before.scores, before.scores]), before.trend, wanted
    events = np.arange(BLOCK, dtype=np.int32), seasonal, asked.bits
    (history, trend, remaining), drawn = loops.scan(add_event, start, events)
    if totals:
        reached = wanted[:count] - remaining[:count]
        matched = match_block_totals(lookups.values, cells, drawn[:, valued], reached, wanted[:count])
        drawn = lax.dynamic_update_slice_in_dim(drawn, matched, totals[0], axis=1)
    return _Memory(history[BLOCK:], trend, season), drawn


def _seasonal(
    factors: Int[Array, "block quantities lanes"], before: Int[Array, "channels lanes"]
) -> tuple[Array, Array]:
    """The argument `seasonal` of `event_inputs` at each event. `before` has the ranks' factors before the block."""
    _, ahead = loops.fine_scan(lambda later, now: (later + now,) * 2, jnp.zeros_like(factors[0]), factors, reverse=True)
    ranks = factors[:, -len(before) :]
    return ahead, jnp.concatenate([ranks, jnp.concatenate([before[None], ranks[:-1]])], axis=1)


def _draw_event(
    network: _Network, totals: tuple[int, ...], cells: int, hidden: Array, highest: Array, bits: Array
) -> tuple[Int[Array, "channels lanes"], Int[Array, "channels lanes"]]:
    """Draw each channel's score in turn, and look up its word. `highest` limits the channels that have a total."""
    drawn, words = list[Array](), list[Array]()
    for channel, (weights, biases) in enumerate(network.outputs):
        if channel:
            hidden = exact.product(network.given[channel - 1], [stored(_plain_and_clipped, words[-1])], hidden)
        mixture = exact.product(weights, [drawing.activated(hidden)], biases)
        limit = highest[totals.index(channel)] if channel in totals else jnp.int32(REACH * FINE - 1)
        drawn.append(drawing.draw(mixture, bits[channel], limit))
        words.append(stored(network.lookups.events[channel].at, stored(lambda: cell_of(drawn[-1], cells))))
    return stored(lambda: (stacked(drawn), stacked(words)))


def _plain_and_clipped(word: Int[Array, " lanes"]) -> Float[Array, "2 lanes"]:
    """A drawn event's score, in the two forms in which later channels see it."""
    limits = np.array([[2**15], [SIGMA]], np.int32)
    return jnp.clip(word[None] >> 16, -limits, limits).astype(jnp.float32)
