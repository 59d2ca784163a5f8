"""The one closed form: moments of functions of correlated Gaussians, through Hermite expansions.

With c_n = E[f(Y)·He_n(Y)] / √(n!), and d_n likewise for g, E[f(Y)·g(Y')] = Σ c_n·d_n·ρ^n (Mehler's formula).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float

from jtraffic.parameters import einsum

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


def expand(means: Float[Array, "... cells"]) -> Expansion:
    """From a function's mean over each cell."""
    root, centres = jnp.asarray(np.sqrt(MASSES), means.dtype), jnp.asarray(CENTRES, means.dtype)
    middle = means[..., CELLS // 2]  # taken out first, so that a constant has no variance at all
    mean = einsum("...i,i->...", means - middle[..., None], root * root)
    centred = (means - middle[..., None] - mean[..., None]) * root

    def raise_degree(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        higher = (centres * pair[1] - jnp.sqrt(n - 1) * pair[0]) / jnp.sqrt(n)
        return (pair[1], higher), higher

    _, basis = lax.scan(raise_degree, (jnp.zeros_like(root), root), jnp.arange(1, TERMS + 1, dtype=means.dtype))
    coefficients = einsum("...i,ni->...n", centred, basis)
    return Expansion(middle + mean, coefficients, centred)


class Link(NamedTuple):
    """The covariance of two functions, as a function of the correlation of their Gaussians."""

    series: Float[Array, "... terms"]
    rest: Float[Array, "... 2"]  # what the series misses at correlations 1 and -1

    @classmethod
    def between(cls, first: Expansion, second: Expansion) -> "Link":
        series = first.coefficients * second.coefficients
        alike = jnp.sum(first.profile * second.profile, axis=-1) - series.sum(axis=-1)
        opposed = jnp.sum(first.profile * second.profile[..., ::-1], axis=-1)
        opposed -= series[..., 1::2].sum(axis=-1) - series[..., ::2].sum(axis=-1)
        return cls(series, jnp.stack([alike, opposed], axis=-1))

    @classmethod
    def among(cls, functions: Expansion) -> "Link":
        """For each pair of the functions along the first axis."""
        return cls.between(Expansion(*(part[:, None] for part in functions)), functions)

    def covariance(self, correlation: Float[Array, "..."]) -> Float[Array, "..."]:
        powers, square = jnp.ones_like(correlation)[..., None], correlation[..., None]
        for bit in range(TERMS.bit_length()):
            powers, square = powers * jnp.where(np.arange(1, TERMS + 1) >> bit & 1, square, 1), square * square
        rest = jnp.where(correlation > 0, self.rest[..., 0], self.rest[..., 1])
        return jnp.sum(self.series * powers, axis=-1) + rest * _share_of_rest(abs(correlation))


def _share_of_rest(correlation: Array) -> Array:
    """Only jumps leave much out, and their terms fall as n^-1.5. This is Σ n^-1.5·ρ^n past the series, 1 at ρ = 1."""
    whole = correlation > 1 - 3e-7
    exponent = -(TERMS + 0.5) * jnp.log(jnp.where(whole, 0.5, jnp.maximum(correlation, 0.5)))
    return jnp.where(whole, 1, jnp.exp(-exponent) - jnp.sqrt(np.pi * exponent) * lax.erfc(jnp.sqrt(exponent)))
