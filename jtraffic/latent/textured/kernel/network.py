"""The forward pass and the sampler of `reference`, in whole numbers.

The last axis of every array holds the lanes, which are independent runs of events. A draw feeds back into all later
ones, so one different rounding would give another stream. All numbers are therefore whole, in the units below, and
small enough for float32 to add them exactly in any order, which `exactness` checks.

Hidden units are rounded down, which can move a mean by about one cell from the reference's. The fit calibrates the
kernel's own draws, so that does not reach a stream's laws.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.parameters import einsum
from jtraffic.engine.xla.fusion import computed_once
from jtraffic.latent.textured.reference import LOG_SCALES, activation

SIGMA = 64
"""One standard deviation of an input, of a hidden unit, or of a score that is fed back."""

WEIGHT = 256
"""A weight of 1."""

FINE = 4096
"""One standard deviation of a drawn score."""

OCTAVE = 1024
"""A factor of two in `log2`."""

# Odd multipliers, the fractions of the roots of the first primes, spread one random word over the components.
SCATTER = (np.sqrt([2, 3, 5, 7, 11, 13, 17, 19]) % 1 * 2**32).astype(np.uint32) | 1
_OUTPUT = SIGMA * WEIGHT


def log2(value: Float[Array, "..."]) -> Int[Array, "..."]:
    """`reference.linear_log2` in `OCTAVE` units. It is read from the bits of the float, so no back end rounds it."""
    return (lax.bitcast_convert_type(value.astype(jnp.float32), jnp.int32) >> 13) - 127 * OCTAVE


def exp2(exponent: Int[Array, "..."]) -> Float[Array, "..."]:
    """The inverse of `log2`."""
    return lax.bitcast_convert_type((exponent + 127 * OCTAVE) << 13, jnp.float32)


def as_inputs(rates: Float[Array, "quantities lanes"], totals: int) -> list[Int[Array, "_ lanes"]]:
    """Rates as the network sees them: the logarithms of the first `totals`, which are values, and then the ranks."""
    ranks = jnp.round(jnp.clip(rates[totals:], -512, 2560)).astype(jnp.int32)
    return [log2(jnp.maximum(rates[:totals], 4)), ranks]


def standardised(inputs: Int[Array, "inputs lanes"], scaling: Float[Array, "4 inputs"]) -> Float[Array, "inputs lanes"]:
    """The inputs in `SIGMA` units. `scaling` has the least and the most that training saw, the centre and the gain."""
    low, high, centre, gain = scaling[..., None]
    return jnp.round((jnp.clip(inputs.astype(jnp.float32), low, high) - centre) * gain)


def with_score(hidden: Array, given: Float[Array, "units 2"], score: Float[Array, " lanes"]) -> Array:
    """The hidden units once a channel's score is known."""
    return hidden + given[:, :1] * score[None] + given[:, 1:] * jnp.clip(score, -SIGMA, SIGMA)[None]


def mixture(output: Float[Array, "3*components units"], hidden: Float[Array, "units lanes"]) -> Array:
    """The logits, means and log scales of a channel's components, but for their biases."""
    return einsum("ou,ul->ol", output, activation(jnp.floor(hidden * (1 / WEIGHT))))


def draw(
    outputs: Float[Array, "3*components lanes"], biases: Float[Array, " 3*components"], bits: Int[Array, " lanes"]
) -> Int[Array, " lanes"]:
    """Draw a score, in `FINE` units, from a mixture of logistic laws, with 24 random bits."""
    logits, means, log_scales = jnp.split((outputs + biases[:, None] * SIGMA).astype(jnp.int32), 3)
    chosen = np.arange(len(logits), dtype=np.int32)[:, None] == _gumbel_max(_with_gumbel_noise(logits, bits))[None]
    mean, log_scale = (jnp.where(chosen, part, 0).sum(axis=0, dtype=jnp.int32) for part in (means, log_scales))
    return logistic_score(mean, log_scale, bits)


def logistic_score(mean: Int[Array, " lanes"], log_scale: Int[Array, " lanes"], bits: Int[Array, " lanes"]) -> Array:
    """Draw a score, in `FINE` units, from one component, with the first 13 of 24 random bits."""
    odd = bits >> 11 | 1
    logistic = (log2(odd) - log2(2**13 - odd)).astype(jnp.float32)
    # Turns octaves into `FINE` units, less the 4% by which straight lines lie above the exponential.
    shift = round(OCTAVE * np.log2(FINE / OCTAVE * np.log(2) / 1.04))
    scale = exp2(in_octaves(jnp.clip(log_scale, *(limit * _OUTPUT for limit in LOG_SCALES))) + shift)
    return (scale * logistic).astype(jnp.int32) + (mean >> 2)


def in_octaves(output: Int[Array, "..."]) -> Int[Array, "..."]:
    """Turn a natural logarithm from the output layer into `OCTAVE` units."""
    return output * round(256 * OCTAVE / np.log(2) / _OUTPUT) >> 8


@computed_once
def _with_gumbel_noise(
    logits: Int[Array, "components lanes"], bits: Int[Array, " lanes"]
) -> Int[Array, "components lanes"]:
    """Each logit plus Gumbel noise, with the component's number in the last three bits."""

    def curved_log2(whole: Array) -> Array:  # in 2^-16, within 0.01
        straight = lax.bitcast_convert_type(whole.astype(jnp.float32), jnp.int32) >> 7
        return straight - (127 << 16) + (((straight & 65535) * (~straight & 65535) >> 16) * 89 >> 8)

    uniform = (bits[None].astype(jnp.uint32) * SCATTER[: len(logits), None] >> 16).astype(jnp.int32) | 1
    gumbel = -curved_log2(jnp.maximum((16 << 16) - curved_log2(uniform), 1)) >> 6
    return (in_octaves(logits) + gumbel << 3) + np.arange(len(logits), dtype=np.int32)[:, None]


@computed_once
def _gumbel_max(noisy_logits: Int[Array, "components lanes"]) -> Int[Array, " lanes"]:
    """The component whose noisy logit is largest, which is a draw from the softmax of the logits."""
    return noisy_logits.max(axis=0) & 7
