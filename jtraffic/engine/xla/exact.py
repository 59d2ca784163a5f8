"""Arithmetic in float32 whose every bit is the same on every back end, for a recursion whose draws feed back."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jtraffic.engine import backend
from jtraffic.engine.parameters import einsum
from jtraffic.engine.sizes import ceil_div
from jtraffic.engine.xla.fusion import stored

# So many weights stay in the sixteen registers of AVX2. Thirty in one loop took 1.3 times as long on an AMD EPYC.
_TERMS = 12
_FRACTION_BITS, _BIAS = 23, 127
_ONE = 1 << _FRACTION_BITS


def product(
    weights: Float[Array, "rows inputs"], groups: Sequence[Float[Array, "_ lanes"]], start: Float[Array, "rows #lanes"]
) -> Float[Array, "rows lanes"]:
    """`start` plus the product of `weights` and the rows of all `groups`, whose sums must be exact in any order.

    On a CPU it is written out, because XLA hands a product of matrices to a library, which cannot be called from one
    kernel. An accelerator does that only for a few terms, which then need no launch of their own.
    """
    places = [(number, row) for number, group in enumerate(groups) for row in range(len(group))]
    if backend.is_accelerated() and len(places) > 2:
        return start + einsum("ri,il->rl", weights, jnp.concatenate(groups))

    def add_terms(columns: list[int], weights: Array, groups: Sequence[Array], total: Array) -> Array:
        for column in columns:
            number, row = places[column]
            term = lax.mul(lax.index_in_dim(weights, column, axis=1), lax.index_in_dim(groups[number], row))
            total = lax.add(total, term)
        return total

    for columns in np.array_split(np.arange(len(places)), ceil_div(len(places), _TERMS)):
        start = stored(functools.partial(add_terms, columns.tolist()), weights, groups, start)
    return start


def quotient(power_of_two: int, divisor: Float[Array, "..."]) -> Float[Array, "..."]:
    """The float32 nearest to the quotient, for a positive divisor. A GPU's own can be off by two in the last place."""
    rough = power_of_two / divisor
    return nearest_quotient(rough, divisor) if backend.is_accelerated() else rough


def nearest_quotient(rough: Float[Array, "..."], divisor: Float[Array, "..."]) -> Float[Array, "..."]:
    """Correct a rough quotient of a power of two, in whole numbers.

    The two significands, of 24 bits each, should multiply to 2^47. What they miss by is small, so the low 32 bits of
    their product give it.
    """
    own, bits = (lax.bitcast_convert_type(number, jnp.int32) for number in (divisor, rough))
    significand = _significand(own)
    # The true quotient's fraction and the divisor's add up to between 0.8 and 1, which tells its exponent even if the
    # rough one lies across a power of two.
    exponent = (bits + significand - 3 * _ONE // 2) & -_ONE
    guess = bits - exponent + _ONE
    nearest = guess + (significand - 2 * guess * significand) // (2 * significand)
    return lax.bitcast_convert_type(exponent + nearest - _ONE, jnp.float32)


def root(square: Float[Array, "..."]) -> Float[Array, "..."]:
    """The float32 nearest to the root of a positive number. A GPU's own can be off by one in the last place."""
    return nearest_root(jnp.sqrt(square), square) if backend.is_accelerated() else jnp.sqrt(square)


def nearest_root(rough: Float[Array, "..."], square: Float[Array, "..."]) -> Float[Array, "..."]:
    """Move a rough root by one in the last place, if the low 32 bits of its significand's square say so."""
    own, bits = (lax.bitcast_convert_type(number, jnp.int32) for number in (square, rough))
    guess, shift = _significand(bits), (own >> _FRACTION_BITS) - 2 * (bits >> _FRACTION_BITS) + _BIAS + _FRACTION_BITS
    short = (_significand(own) << shift) - guess * guess
    below = jnp.where(guess == _ONE, guess // 2, guess)  # under a power of two the floats are twice as close
    return lax.bitcast_convert_type(bits + (short > guess) - (short <= -below), jnp.float32)


def _significand(bits: Array) -> Array:
    return bits & _ONE - 1 | _ONE
