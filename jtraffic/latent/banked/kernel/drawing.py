"""`reference.forward` and `reference.sample` in whole numbers, in the units of `textured/kernel/network.py`."""

import functools
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.xla.fusion import computed_once
from jtraffic.latent.textured.kernel import network
from jtraffic.latent.textured.kernel.network import FINE, OCTAVE
from jtraffic.latent.textured.reference import LINEAR_UNITS, REACH

_ODDS_BITS = 20  # of the likeliest component's odds, so that float32 adds those of up to 16 exactly


def standardised(groups: Sequence[Int[Array, "_ lanes"]], scaling: Float[Array, "4 inputs"]) -> list[Array]:
    """`network.standardised` for groups of inputs. They stay apart, since joining them would cost a copy."""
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
def draw(
    outputs: Float[Array, "3*components lanes"], bits: Int[Array, " lanes"], highest: Int[Array, "#lanes"]
) -> Int[Array, " lanes"]:
    """Draw a score, in `FINE` units, from a mixture of logistic laws, with 24 random bits."""
    rows, count = [lax.index_in_dim(outputs, row, keepdims=False) for row in range(len(outputs))], len(outputs) // 3
    logits, means, log_scales = rows[:count], rows[count:-count], rows[-count:]
    largest = functools.reduce(_at_least, logits)
    bounds = list(itertools.accumulate(_odds(logit - largest) for logit in logits))
    place = bounds[-1] * (bits.astype(jnp.uint32) * network.SCATTER[0] >> 8).astype(jnp.int32).astype(jnp.float32)
    mean, log_scale = means[0], log_scales[0]
    for bound, next_mean, next_log_scale in zip(bounds, means[1:], log_scales[1:], strict=False):
        passed = place > bound * 2.0**24
        mean, log_scale = lax.select(passed, next_mean, mean), lax.select(passed, next_log_scale, log_scale)
    score = network.logistic_score(mean.astype(jnp.int32), log_scale.astype(jnp.int32), bits)
    return jnp.clip(score, -REACH * FINE, highest)


def _odds(logit: Float[Array, " lanes"]) -> Float[Array, " lanes"]:
    """A whole number within 0.5% of 2^`_ODDS_BITS` times the exponential of a logit that is at most 0."""
    octaves = lax.max(network.in_octaves(logit.astype(jnp.int32)) + _ODDS_BITS * OCTAVE, jnp.int32(-OCTAVE))
    part = octaves & OCTAVE - 1
    return lax.floor(network.exp2(octaves - (part * (OCTAVE - part) * 11 >> 15)))  # bends the straight lines


def _at_least(value: Array, least: Array | np.ndarray) -> Array:
    """`jnp.maximum` in one instruction. That function takes several, to pass on NaNs, and there are none here."""
    return jnp.where(value > least, value, least)
