"""`reference.inputs` in whole numbers, in the units that `conversion` lists."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jtraffic.engine.xla import exact
from jtraffic.engine.xla.fusion import stacked
from jtraffic.latent.textured.kernel.network import SIGMA, log2
from jtraffic.latent.textured.reference import BLOCK, HIGH_SCORE, MEAN, TREND_EVENTS
from jtraffic.latent.textured.texture import USUAL

_TREND_BITS = TREND_EVENTS.bit_length() - 1
_HIGH = round(HIGH_SCORE * SIGMA)


def block_inputs(rates: Array, following: Array, totals: int) -> list[Int[Array, "_ lanes"]]:
    """The inputs that stay the same through a block."""
    return [*_as_inputs(rates, totals), *_as_inputs(following, totals)]


def event_inputs(
    remaining_cell: Int[Array, "totals lanes"],
    past: Int[Array, "lags*channels lanes"],
    trend: Int[Array, "2*channels lanes"],
    rates: Float[Array, "quantities lanes"],
    remaining: Int[Array, "quantities lanes"],
    left: Int[Array, "#lanes"],
    seasonal: tuple[Int[Array, "quantities lanes"], Int[Array, "2*channels lanes"]] | None,
) -> list[Int[Array, "_ lanes"]]:
    """The inputs that change with each event. `seasonal` has `season_left` and `season` of `reference.Context`."""
    totals = len(remaining_cell)
    weight = (left[None] * USUAL if seasonal is None else seasonal[0]).astype(jnp.float32)
    needed = _as_inputs(remaining.astype(jnp.float32) * exact.quotient(USUAL, weight), totals)
    excess = remaining[totals:] - (rates * weight * (1 / USUAL)).astype(jnp.int32)[totals:]
    timing = jnp.broadcast_to(stacked([log2(left), MEAN // left]), (2, past.shape[1]))
    season = [] if seasonal is None else [seasonal[1]]
    ages = log2(trend[len(trend) // 2 :] + 1)
    return [past, trend[: len(trend) // 2], ages, *needed, excess, remaining_cell, timing, *season]


def updated_trend(trend: Int[Array, "2*channels lanes"], scores: Int[Array, "channels lanes"]) -> Array:
    """The `trend` and then the `age` of `reference.Context`, once an event with these scores has passed."""
    average, age = trend.reshape(2, *scores.shape)
    age = jnp.where(scores > _HIGH, 0, jnp.minimum(age + 1, BLOCK))
    return stacked([average + scores - (average >> _TREND_BITS), age]).reshape(trend.shape)


def _as_inputs(rates: Float[Array, "quantities lanes"], totals: int) -> list[Int[Array, "_ lanes"]]:
    """Rates as the network sees them: the logarithms of the first `totals`, which are values, and then the ranks."""
    ranks = jnp.round(jnp.clip(rates[totals:], -512, 2560)).astype(jnp.int32)
    return [log2(jnp.maximum(rates[:totals], 4)), ranks]
