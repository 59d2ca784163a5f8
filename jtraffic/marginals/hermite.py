"""The one closed form: moments of functions of correlated Gaussians, through Hermite expansions.

With c_n = E[f(Y)·He_n(Y)] / √(n!), and d_n likewise for g, E[f(Y)·g(Y')] = Σ c_n·d_n·ρ^n (Mehler's formula).

A marginal supplies only E[Z^k | Y], and the moments follow, differentiably. Jumps leave a remainder after `TERMS`
terms, whose size at ρ = ±1 is known and whose terms fall as n^-1.5, so that is added in closed form.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float

from jtraffic.engine.control import loops
from jtraffic.engine.parameters import einsum

TERMS = 96
CELLS = 8192
REACH = 8.0
"""Functions of a Gaussian are held as their means over `CELLS` equal cells between -REACH and REACH."""

WIDTH = 2 * REACH / CELLS
EDGES = np.linspace(-REACH, REACH, CELLS + 1)
CENTRES = EDGES[:-1] + WIDTH / 2
MASSES = scipy.special.ndtr(WIDTH / 2 - abs(CENTRES)) - scipy.special.ndtr(-WIDTH / 2 - abs(CENTRES))


class Expansion(NamedTuple):
    """A function of a standard Gaussian. Leading axes, if any, hold several functions."""

    mean: Float[Array, "..."]
    coefficients: Float[Array, "... terms"]  # c_1 onward
    profile: Float[Array, "... cells"]  # the function less its mean, times the root of each cell's mass


def hermite(points: Float[Array, "..."], weights: Float[Array, "..."], count: int) -> Float[Array, "count ..."]:
    """The weights times He_n(points) / √(n!), for n from 0."""

    def raise_degree(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], (points * pair[1] - jnp.sqrt(n) * pair[0]) * lax.rsqrt(n + 1)), pair[1]

    return loops.scan(raise_degree, (jnp.zeros_like(weights), weights), jnp.arange(count, dtype=points.dtype))[1]


def expand(means: Float[Array, "... cells"]) -> Expansion:
    """From a function's mean over each cell."""
    root, centres = jnp.asarray(np.sqrt(MASSES), means.dtype), jnp.asarray(CENTRES, means.dtype)
    middle = means[..., CELLS // 2]  # taken out first, so that a constant has no variance at all
    mean = einsum("...i,i->...", means - middle[..., None], root * root)
    centred = (means - middle[..., None] - mean[..., None]) * root

    coefficients = einsum("...i,ni->...n", centred, hermite(centres, root, TERMS + 1)[1:])
    return Expansion(middle + mean, coefficients, centred)


class Link(NamedTuple):
    """The covariance of two functions, as a function of the correlation of their Gaussians."""

    series: Float[Array, "... terms"]
    rest: Float[Array, "... 2"]  # what the series misses at correlations 1 and -1

    @classmethod
    def among(cls, functions: Expansion) -> "Link":
        """For each pair of the functions along the first axis."""
        first, second = Expansion(*(part[:, None] for part in functions)), functions
        series = first.coefficients * second.coefficients
        alike = jnp.sum(first.profile * second.profile, axis=-1) - series.sum(axis=-1)
        opposed = jnp.sum(first.profile * second.profile[..., ::-1], axis=-1)
        opposed -= series[..., 1::2].sum(axis=-1) - series[..., ::2].sum(axis=-1)
        return cls(series, jnp.stack([alike, opposed], axis=-1))

    def covariance(self, correlation: Float[Array, "..."]) -> Float[Array, "..."]:
        series = jnp.sum(self.series * powers(correlation, np.arange(1, TERMS + 1)), axis=-1)
        rest = jnp.where(correlation > 0, self.rest[..., 0], self.rest[..., 1])
        return series + rest * share_of_rest(abs(correlation), TERMS)


def powers(base: Float[Array, "..."], exponents: np.ndarray) -> Float[Array, "... exponents"]:
    """By repeated squaring, which is quick and has a gradient at zero."""
    result, square = jnp.ones_like(base)[..., None], base[..., None]
    for bit in range(int(exponents.max()).bit_length()):
        result, square = result * jnp.where(exponents >> bit & 1, square, 1), square * square
    return result


def share_of_rest(correlation: Array, terms: int) -> Array:
    """Only jumps leave much out, and their terms fall as n^-1.5. This is Σ n^-1.5·ρ^n past the series, 1 at ρ = 1."""
    whole = correlation > 1 - 3e-7
    exponent = -(terms + 0.5) * jnp.log(jnp.where(whole, 0.5, jnp.maximum(correlation, 0.5)))
    return jnp.where(whole, 1, jnp.exp(-exponent) - jnp.sqrt(np.pi * exponent) * lax.erfc(jnp.sqrt(exponent)))
