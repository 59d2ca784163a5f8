"""The texture in plain floats: what its network sees, and the law that it gives for the next event.

Training uses this module. Streams come from `kernel/`, which computes the same in whole numbers and is tested against
it. `reference_blocks` runs `sample` over whole blocks. The last axis of an array is a batch of independent events.

A *score* is a value on the scale of a standard Gaussian. The network draws one for each channel, and the *cell* in
which it falls decides the channel's value. A *quantity* is something that the events of a block add up: first the
values of the `totals` channels, and then the ranks of all channels, each scaled to a mean of about `MEAN`. A *rate* is
a quantity's mean for one event of a block, with any season taken out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from jtraffic.engine.parameters import einsum

AnyArray = Array | np.ndarray
Scores = Float[Array, "channels batch"]
Values = Float[Array, "totals cells"]

BLOCK = 32
"""Events in a block of the envelope."""

MEAN = 1024
"""The mean of a rank, and of a value unless that would make the largest value too large."""

REACH = 5
"""Drawn scores lie in equal cells between -REACH and REACH."""

LINEAR_UNITS = 4
"""Hidden units that pass negative values too, so that a linear predictor costs one unit."""

LOG_SCALES = (-5, 1)
"""The range of the logarithm of a component's scale."""

TREND_EVENTS = 8
"""A score's weight in the trend falls by one part in this many with each later event."""

HIGH_SCORE = 0.5
"""The network is told how long ago each channel's score was over this, which lets it time batches and frames."""

GRID_STEPS = 64
"""Steps in a factor of two. An amount is rounded down to this grid before its cell is looked up."""


class Layers(NamedTuple):
    """One hidden layer. Channels are drawn in turn, and each adds to the hidden units of those after it by `given`."""

    hidden: Float[Array, "units inputs"]
    hidden_bias: Float[Array, " units"]
    given: Float[Array, "channels units 2"]
    output: Float[Array, "channels 3*components units"]
    output_bias: Float[Array, "channels 3*components"]


class Scaling(NamedTuple):
    """The least and the most of each input that training saw, and the centre and spread that standardise it."""

    low: Float[AnyArray, " inputs"]
    high: Float[AnyArray, " inputs"]
    centre: Float[AnyArray, " inputs"]
    spread: Float[AnyArray, " inputs"]


class Network(NamedTuple):
    """A whole texture in floats. `scores` and `values` are those of the event that each cell stands for."""

    layers: Layers
    scaling: Scaling
    lags: Int[Array, " lags"]
    scores: Float[Array, "channels cells"]
    values: Values


class Context(NamedTuple):
    """All that is known just before an event.

    Attributes:
        rates: The rates that the envelope asks of this block.
        next_rates: Those that it asks of the next block.
        past: The scores of the events at the network's lags.
        trend: Each channel's sum of earlier scores, with weights that fall off exponentially.
        age: The events since each channel's score was last high, up to `BLOCK`.
        remaining: What is left of the block's total of each quantity.
        events_left: The events left in the block, this one included.
        season_left: The sum of the season's factors over those events. With no season every factor is 1.
        season: The factors of the ranks at this event, and then at the one before. With no season it has no rows.
    """

    rates: Float[AnyArray, "quantities batch"]
    next_rates: Float[AnyArray, "quantities batch"]
    past: Float[AnyArray, "lags channels batch"]
    trend: Float[AnyArray, "channels batch"]
    age: Float[AnyArray, "channels batch"]
    remaining: Float[AnyArray, "quantities batch"]
    events_left: Float[AnyArray, " batch"]
    season_left: Float[AnyArray, "quantities batch"]
    season: Float[AnyArray, "_ batch"]


class Inputs(NamedTuple):
    """The groups of the network's inputs, in the order of its weights.

    The four from `log_needed_values` to `remaining_cell` steer the draws towards the block's totals.
    """

    log_values: Any
    ranks: Any
    log_next_values: Any
    next_ranks: Any
    past: Any
    trend: Any
    log_age: Any
    log_needed_values: Any
    needed_ranks: Any
    excess_ranks: Any
    remaining_cell: Any
    log_events_left: Any
    inverse_events_left: Any
    season: Any

    @classmethod
    def rows(cls, channels: int, totals: int, lags: int, seasonal: bool) -> "Inputs":
        """The number of inputs in each group."""
        rates = totals, channels
        history = lags * channels, channels, channels
        return cls(*rates, *rates, *history, *rates, channels, totals, 1, 1, 2 * channels * seasonal)


class Mixture(NamedTuple):
    """A mixture of logistic laws for each channel's score."""

    logits: Float[Array, "channels components batch"]
    means: Float[Array, "channels components batch"]
    log_scales: Float[Array, "channels components batch"]


def inputs(context: Context, values: Values) -> Float[Array, "inputs batch"]:
    """What the network sees before an event. `values` has the value that each cell stands for."""
    totals = len(values)

    def values_and_ranks(rates: AnyArray) -> tuple[Array, Array]:
        """Values span decades, so the network sees their logarithms."""
        return linear_log2(jnp.maximum(rates[:totals], MEAN / 256)), jnp.clip(rates[totals:], -MEAN / 2, 2.5 * MEAN)

    log_values, ranks = values_and_ranks(context.rates)
    log_next_values, next_ranks = values_and_ranks(context.next_rates)
    log_needed_values, needed_ranks = values_and_ranks(context.remaining / context.season_left)
    groups = Inputs(
        log_values=log_values,
        ranks=ranks,
        log_next_values=log_next_values,
        next_ranks=next_ranks,
        past=jnp.concatenate(list(context.past)),
        trend=context.trend,
        log_age=linear_log2(context.age + 1),
        log_needed_values=log_needed_values,
        needed_ranks=needed_ranks,
        excess_ranks=(context.remaining - context.rates * context.season_left)[totals:],
        remaining_cell=cell_reaching(values, context.remaining[:totals]).astype(context.remaining.dtype),
        log_events_left=linear_log2(context.events_left)[None],
        inverse_events_left=1 / context.events_left[None],
        season=context.season,
    )
    return jnp.concatenate(groups)


def standardised(inputs: Any, scaling: Scaling) -> Any:
    """Hold each input to the range that training saw, and centre and scale it. It takes NumPy's or JAX's arrays."""
    low, high, centre, spread = (row[:, None] for row in scaling)
    return (inputs.clip(low, high) - centre) / spread


def forward(layers: Layers, inputs: Float[Array, "inputs batch"], scores: Scores) -> Mixture:
    """The law of each channel's score, given standardised inputs and the `scores` of the channels before it."""
    hidden, outputs = einsum("ui,ib->ub", layers.hidden, inputs) + layers.hidden_bias[:, None], []
    for output, given, score in zip(layers.output, layers.given, scores, strict=True):
        outputs.append(einsum("ou,ub->ob", output, activation(hidden)))
        hidden = hidden + given[:, :1] * score[None] + given[:, 1:] * jnp.clip(score, -1, 1)[None]
    logits, means, log_scales = jnp.split(jnp.stack(outputs) + layers.output_bias[..., None], 3, axis=1)
    return Mixture(logits, means, jnp.clip(log_scales, *LOG_SCALES))


def log_prob(mixture: Mixture, low: Scores, high: Scores) -> Float[Array, "channels batch"]:
    """The log probability that each channel's score falls between `low` and `high`.

    A value that often repeats covers a whole interval of scores, so a density would not do. The probability is kept
    above 1e-7, so that one outlier cannot swamp a gradient.
    """
    sharpness = jnp.exp(-mixture.log_scales)
    below_low, below_high = (jax.nn.sigmoid((bound[:, None] - mixture.means) * sharpness) for bound in (low, high))
    return jnp.log(jnp.sum(jax.nn.softmax(mixture.logits, axis=1) * (below_high - below_low), axis=1) + 1e-7)


def sample(
    key: Key[Array, ""], network: Network, inputs: Float[Array, "inputs batch"], ceilings: Scores | None = None
) -> Scores:
    """Draw one event's scores from standardised inputs. A draw over its ceiling is lowered to it."""
    (channels, cells), batch = network.scores.shape, inputs.shape[1]
    known, drawn = jnp.zeros((channels, batch), inputs.dtype), []
    for channel, (choosing, spreading) in enumerate(jax.random.split(key, (channels, 2))):
        logits, means, log_scales = (part[channel] for part in forward(network.layers, inputs, known))
        chosen = jax.random.categorical(choosing, logits, axis=0), jnp.arange(batch)
        score = means[chosen] + jnp.exp(log_scales[chosen]) * jax.random.logistic(spreading, (batch,), inputs.dtype)
        drawn.append(jnp.clip(score, -REACH, REACH if ceilings is None else ceilings[channel]))
        known = known.at[channel].set(network.scores[channel, cell_of(drawn[-1], cells)])
    return jnp.stack(drawn)


def activation(hidden: Float[Array, "units batch"]) -> Float[Array, "units batch"]:
    """A rectifier, except on the first `LINEAR_UNITS` units."""
    floor = np.where(np.arange(len(hidden)) < LINEAR_UNITS, -np.inf, 0).astype(hidden.dtype)
    return jnp.maximum(hidden, floor[:, None])


def linear_log2(value: Float[AnyArray, "..."]) -> Float[Array, "..."]:
    """The logarithm to base 2 at powers of two, and straight lines between them. The kernel can compute it exactly."""
    mantissa, exponent = jnp.frexp(value)
    return exponent.astype(mantissa.dtype) + 2 * (mantissa - 1)


def cell_of(score: Float[Array, "..."], cells: int) -> Int[Array, "..."]:
    """The cell in which a drawn score falls."""
    return jnp.clip(jnp.floor((score + REACH) * (cells / (2 * REACH))).astype(jnp.int32), 0, cells - 1)


def cell_reaching(values: Values, amounts: Float[AnyArray, "totals batch"]) -> Int[Array, "totals batch"]:
    """The first cell whose value reaches each amount, or else the first cell that has the largest value."""
    logs = linear_log2(jnp.maximum(values, 1))
    wanted = jnp.floor(linear_log2(jnp.maximum(amounts, 1)) * GRID_STEPS) / GRID_STEPS
    return jax.vmap(jnp.searchsorted)(logs, jnp.minimum(wanted, logs[:, -1:]))
