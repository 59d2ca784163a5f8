"""The forward pass and the sampler of `reference`, in whole numbers.

The last axis of every array holds the lanes, which are independent runs of events. A draw feeds back into all later
ones, so one different rounding would give another stream. All numbers are therefore whole, in the units below, and
small enough for float32 to add them exactly in any order, which `exactness` checks.

Hidden units are rounded down, which can move a mean by about one cell from the reference's. The fit calibrates the
kernel's own draws, so that does not reach a stream's laws.
"""

import functools
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.xla.fusion import computed_once, stored
from jtraffic.latent.textured.reference import LINEAR_UNITS, LOG_SCALES, REACH

SIGMA = 64
"""One standard deviation of an input, of a hidden unit, or of a score that is fed back."""

WEIGHT = 256
"""A weight of 1."""

FINE = 4096
"""One standard deviation of a drawn score."""

OCTAVE = 1024
"""A factor of two in `log2`."""

# Odd multipliers, the fractions of the roots of the first primes, spread one random word over the components.
_SCATTER = (np.sqrt([2, 3, 5, 7, 11, 13, 17, 19]) % 1 * 2**32).astype(np.uint32) | 1
_OUTPUT = SIGMA * WEIGHT
_ODDS_BITS = 20  # of the likeliest component's odds, so that float32 adds those of up to 16 exactly

Lanes = Int[Array, " lanes"]


def log2(value: Float[Array, "..."]) -> Int[Array, "..."]:
    """`reference.linear_log2` in `OCTAVE` units. It is read from the bits of the float, so no back end rounds it."""
    return (lax.bitcast_convert_type(value.astype(jnp.float32), jnp.int32) >> 13) - 127 * OCTAVE


def exp2(exponent: Int[Array, "..."]) -> Float[Array, "..."]:
    """The inverse of `log2`."""
    return lax.bitcast_convert_type((exponent + 127 * OCTAVE) << 13, jnp.float32)


def standardised(groups: Sequence[Int[Array, "_ lanes"]], scaling: Float[Array, "4 inputs"]) -> list[Array]:
    """Groups of inputs in `SIGMA` units. They stay apart, since joining them would cost a copy.

    `scaling` has the least and the most that training saw, the centre and the gain.
    """
    results, first = [], 0
    for group in filter(len, groups):
        low, high, centre, gain = (
            lax.slice(scaling, (row, first), (row + 1, first + len(group))).T for row in range(4)
        )
        held = _at_least(group.astype(jnp.float32), low)
        results.append(jnp.round((jnp.where(held < high, held, high) - centre) * gain))
        first += len(group)
    return results


@computed_once
def activated(hidden: Float[Array, "units lanes"]) -> Float[Array, "units lanes"]:
    """`reference.activation` of hidden units that are in `SIGMA` units, rounded down."""
    floor = np.where(np.arange(len(hidden)) < LINEAR_UNITS, -np.inf, 0).astype(np.float32)
    return _at_least(lax.floor(hidden), floor[:, None])


@computed_once
def draw(outputs: Float[Array, "3*components lanes"], bits: Lanes, highest: Int[Array, "#lanes"]) -> Lanes:
    """Draw a score, in `FINE` units, from a mixture of logistic laws, with 24 random bits."""
    rows, count = [lax.index_in_dim(outputs, row, keepdims=False) for row in range(len(outputs))], len(outputs) // 3
    logits, means, log_scales = rows[:count], rows[count:-count], rows[-count:]
    largest = functools.reduce(_at_least, logits)
    bounds = list(itertools.accumulate(_odds(logit - largest) for logit in logits))
    place = bounds[-1] * (bits.astype(jnp.uint32) * _SCATTER[0] >> 8).astype(jnp.int32).astype(jnp.float32)
    mean, log_scale = means[0], log_scales[0]
    for bound, next_mean, next_log_scale in zip(bounds, means[1:], log_scales[1:], strict=False):
        passed = place > bound * 2.0**24
        mean, log_scale = lax.select(passed, next_mean, mean), lax.select(passed, next_log_scale, log_scale)
    return jnp.clip(_logistic_score(mean.astype(jnp.int32), log_scale.astype(jnp.int32), bits), -REACH * FINE, highest)


def _odds(logit: Float[Array, " lanes"]) -> Float[Array, " lanes"]:
    """A whole number within 0.5% of 2^`_ODDS_BITS` times the exponential of a logit that is at most 0."""
    octaves = lax.max(_in_octaves(logit.astype(jnp.int32)) + _ODDS_BITS * OCTAVE, jnp.int32(-OCTAVE))
    part = octaves & OCTAVE - 1
    return lax.floor(exp2(octaves - (part * (OCTAVE - part) * 11 >> 15)))  # bends the straight lines


def draw_as_replica(outputs: Float[Array, "3*components lanes"], bits: Lanes, highest: Int[Array, "#lanes"]) -> Lanes:
    """`draw`, by the component whose logit is largest under Gumbel noise, which is a draw from the softmax too."""
    logits, means, log_scales = jnp.split(outputs.astype(jnp.int32), 3)
    best = stored(lambda noisy: noisy.max(axis=0) & 7, _with_gumbel_noise(logits, bits))
    chosen = np.arange(len(logits), dtype=np.int32)[:, None] == best[None]
    mean, log_scale = (jnp.where(chosen, part, 0).sum(axis=0, dtype=jnp.int32) for part in (means, log_scales))
    return stored(lambda: jnp.clip(_logistic_score(mean, log_scale, bits), -REACH * FINE, highest))


@computed_once
def _with_gumbel_noise(logits: Int[Array, "components lanes"], bits: Lanes) -> Int[Array, "components lanes"]:
    """Each logit plus Gumbel noise, with the component's number in the last three bits."""

    def curved_log2(whole: Array) -> Array:  # in 2^-16, within 0.01
        straight = lax.bitcast_convert_type(whole.astype(jnp.float32), jnp.int32) >> 7
        return straight - (127 << 16) + (((straight & 65535) * (~straight & 65535) >> 16) * 89 >> 8)

    uniform = (bits[None].astype(jnp.uint32) * _SCATTER[: len(logits), None] >> 16).astype(jnp.int32) | 1
    gumbel = -curved_log2(jnp.maximum((16 << 16) - curved_log2(uniform), 1)) >> 6
    return (_in_octaves(logits) + gumbel << 3) + np.arange(len(logits), dtype=np.int32)[:, None]


def _logistic_score(mean: Lanes, log_scale: Lanes, bits: Lanes) -> Lanes:
    """Draw a score, in `FINE` units, from one component, with the first 13 of 24 random bits."""
    odd = bits >> 11 | 1
    logistic = (log2(odd) - log2(2**13 - odd)).astype(jnp.float32)
    # Turns octaves into `FINE` units, less the 4% by which straight lines lie above the exponential.
    shift = round(OCTAVE * np.log2(FINE / OCTAVE * np.log(2) / 1.04))
    scale = exp2(_in_octaves(jnp.clip(log_scale, *(limit * _OUTPUT for limit in LOG_SCALES))) + shift)
    return (scale * logistic).astype(jnp.int32) + (mean >> 2)


def _in_octaves(output: Int[Array, "..."]) -> Int[Array, "..."]:
    """Turn a natural logarithm from the output layer into `OCTAVE` units."""
    return output * round(256 * OCTAVE / np.log(2) / _OUTPUT) >> 8


def _at_least(value: Array, least: Array | np.ndarray) -> Array:
    """`jnp.maximum` in one instruction. That function takes several, to pass on NaNs, and there are none here."""
    return jnp.where(value > least, value, least)
