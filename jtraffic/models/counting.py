"""Poisson and binomial counts from one uniform number each, at a fixed cost whatever their size.

Small counts invert the law term by term. Large ones use the normal expansion of the quantile function (Giles,
"Algorithm 955: Approximation of the Inverse Poisson Cumulative Distribution Function", and its binomial analogue).
The distribution function is right to 1e-4 or better.
"""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

Numbers = Float[Array, "..."]

_SMALL, _TERMS = 10.0, 32


def poisson(uniform: Numbers, mean: Numbers) -> Numbers:
    mean = lax.stop_gradient(mean)
    return _upper_quantile(uniform, mean, 0.0, -mean)


def binomial(uniform: Numbers, trials: Numbers, chance: Numbers) -> Numbers:
    trials, chance = lax.stop_gradient((trials, chance))
    lesser = jnp.minimum(chance, 1 - chance)
    count = jnp.minimum(_upper_quantile(uniform, trials * lesser, lesser, trials * jnp.log1p(-lesser)), trials)
    return jnp.where(chance > 0.5, trials - count, count)


def with_slope_of(counts: Numbers, mean: Float[Array, ""]) -> Numbers:
    """The same values, which in a gradient grow in proportion to their mean. A draw itself has no slope."""
    fixed = lax.stop_gradient(mean)
    return counts + counts * ((mean - fixed) / fixed)


def _upper_quantile(uniform: Numbers, mean: Numbers, chance: Numbers | float, log_of_none: Numbers) -> Numbers:
    """The count that is exceeded with the chance `uniform`.

    Working from the upper tail resolves a chance as small as 1e-8 a slot.
    """
    term, above = jnp.exp(log_of_none), -jnp.expm1(log_of_none)
    rounding, odds = 1e-7 * above, 1 / (1 - chance)
    small = jnp.zeros_like(uniform)
    for count in range(_TERMS):
        term = term * ((mean - count * chance) * (odds * (1 / (count + 1))))
        small += jnp.where((uniform < above) & (term > rounding), 1, 0)
        above = above - term

    normal, product, skew = -ndtri(uniform), chance * (1 - chance), 1 - 2 * chance
    square, variance = normal * normal, jnp.maximum(mean * (1 - chance), 1)
    spread = jnp.sqrt(variance)
    correction = (2 + 2 * chance + skew * square) / 6
    correction += normal * (14 * product - 2 - (1 + 2 * product) * square) / (72 * spread)
    correction += skew * (2 + product) * (square * (7 + 3 * square) - 16) / (1620 * variance)
    whole = jnp.floor(mean)
    large = whole + jnp.floor(mean - whole + spread * normal + correction)
    return jnp.where(mean < _SMALL, small, jnp.maximum(large, 0))
