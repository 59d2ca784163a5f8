"""Poisson and binomial counts from one uniform number each, at a fixed cost whatever their size.

Small counts invert the law term by term. Large ones use the normal expansion of the quantile function (Giles,
"Algorithm 955: Approximation of the Inverse Poisson Cumulative Distribution Function", and its binomial analogue).
The distribution function is right to 1e-4 or better.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jtraffic.engine.control.branching import if_needed, shortcut
from jtraffic.engine.xla.fusion import stored

Numbers = Float[Array, "..."]

_SMALL, _TERMS = 10.0, 32
_FEW_TERMS = 12  # these serve any mean up to about 1
_FINEST = 2.0**-32  # the least uniform number that `Noise` gives

_RADII = 3.925 + 2.75 * np.cos(np.linspace(0, np.pi, 99))  # √(-2 log p), for p from a half to 2^-32
_NORMAL_BY_RADIUS = np.polynomial.Polynomial.fit(_RADII, -scipy.special.ndtri(np.exp(-(_RADII**2) / 2)), 10)


def poisson(uniform: Numbers, mean: Numbers) -> Numbers:
    mean = lax.stop_gradient(mean)
    return _upper_quantile(uniform, mean, 0.0, -mean)


def binomial(uniform: Numbers, trials: Numbers, chance: Numbers) -> Numbers:
    trials, chance = lax.stop_gradient((trials, chance))
    lesser = jnp.minimum(chance, 1 - chance)
    count = jnp.minimum(_upper_quantile(uniform, trials * lesser, lesser, trials * jnp.log1p(-lesser)), trials)
    return jnp.where(chance > 0.5, trials - count, count)


class PoissonLaw(NamedTuple):
    """`poisson` for means that are drawn from many times, with all that depends only on them worked out.

    A small mean has the chances that its count exceeds 0, 1, 2 and so on. A large one has its whole part, and the
    coefficients of the rest as a polynomial of a normal number. Each has zeros for the other's.
    """

    exceeding: Float[Array, "terms ..."]
    whole: Numbers
    coefficients: Float[Array, "5 ..."]

    @classmethod
    def of(cls, mean: Numbers) -> "PoissonLaw":
        mean = lax.stop_gradient(mean)
        counts = np.arange(1, _TERMS + 1, dtype=mean.dtype).reshape(-1, *[1] * mean.ndim)
        chances = jnp.exp(counts * jnp.log(mean)[None] - mean[None] - scipy.special.gammaln(counts + 1))
        large, variance = mean >= _SMALL, jnp.maximum(mean, 1)
        spread, last = jnp.sqrt(variance), 1 / (810 * variance)
        constant = mean - jnp.floor(mean) + 1 / 3 - 16 * last
        coefficients = jnp.stack([3 * last, -1 / (72 * spread), 1 / 6 + 7 * last, spread - 1 / (36 * spread), constant])
        exceeding = jnp.where(large[None], 0, lax.cumsum(chances, reverse=True))
        return cls(exceeding, jnp.where(large, jnp.floor(mean), 0), jnp.where(large[None], coefficients, 0))

    def draw(self, uniform: Numbers) -> Numbers:
        """Work that none of the means calls for is skipped."""

        def small(uniform: Numbers, terms: int = _TERMS) -> Numbers:
            passed = ((uniform < chance).astype(jnp.int32) for chance in self.exceeding[:terms])
            return functools.reduce(jnp.add, passed).astype(uniform.dtype)

        def large(uniform: Numbers) -> Numbers:
            normal = stored(upper_normal, uniform)
            rest = functools.reduce(lambda total, coefficient: total * normal + coefficient, self.coefficients)
            return jnp.maximum(self.whole + jnp.floor(rest), 0)

        def either(uniform: Numbers) -> Numbers:
            return jnp.maximum(small(uniform), large(uniform))

        is_large, needs_all = self.whole > 0, (self.exceeding[_FEW_TERMS] > _FINEST).any()
        branch = jnp.where(is_large.any(), 2 + is_large.all().astype(jnp.int32), needs_all.astype(jnp.int32))
        return shortcut(branch, [functools.partial(small, terms=_FEW_TERMS), small, either, large], either, uniform)


def heads(uniform: Numbers, coins: Numbers) -> Numbers:
    """`binomial` for a chance of a half. A few coins are the first bits of `uniform`."""

    def toss() -> Numbers:
        few = jnp.minimum(coins, 2 * _SMALL).astype(jnp.int32)
        return lax.population_count((uniform * 2.0**23).astype(jnp.int32) >> 23 - few).astype(coins.dtype)

    def with_many(tossed: Numbers) -> Numbers:
        normal, spread, whole = stored(upper_normal, uniform), jnp.sqrt(coins) / 2, jnp.floor(coins / 2)
        rest = coins / 2 - whole + 0.5 + normal * (spread + (1 - normal * normal) / (48 * spread))
        return jnp.where(coins < 2 * _SMALL, tossed, jnp.clip(whole + jnp.floor(rest), 0, coins))

    return if_needed((coins >= 2 * _SMALL).any(), with_many, stored(toss))


def upper_normal(uniform: Numbers) -> Numbers:
    """The standard normal number that is exceeded with this chance, to within 1e-4. `erf_inv` takes twice as long."""
    radius = jnp.sqrt(-2 * jnp.log(jnp.where(uniform < 0.5, uniform, 1 - uniform)))
    offset, scale = map(float, _NORMAL_BY_RADIUS.mapparms())
    place = offset + scale * radius
    size = functools.reduce(lambda total, term: total * place + term, _NORMAL_BY_RADIUS.coef[::-1].tolist())
    return jnp.where(uniform < 0.5, size, -size)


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
