"""What a channel's value says about the Gaussian score behind it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jaxtyping import Array, Bool, Float

IMPOSSIBLE = -30.0
"""The log density that stands for a value which the model never gives. A sum over a trace then stays finite."""

FAR = 40.0
"""The score that stands for an open end."""

NARROW = 0.01
"""An interval of scores that counts as a point."""

SLACK = 1e-6
"""The share of a value within which float32 cannot tell it from an atom."""


class Scores(NamedTuple):
    """The score lies from `low` to `high`, which are equal unless the value has a probability of its own.

    `log_factor` turns the density of the score, or the probability of the interval, into the value's log density.
    `noise` is the variance with which the score was seen, if the marginal has randomness of its own.
    """

    low: Float[Array, "..."]
    high: Float[Array, "..."]
    log_factor: Float[Array, "..."]
    noise: Float[Array, "..."]

    @classmethod
    def unknown(cls, like: Array) -> "Scores":
        return cls(jnp.full_like(like, -FAR), jnp.full_like(like, FAR), jnp.zeros_like(like), jnp.zeros_like(like))

    @property
    def is_point(self) -> Bool[Array, "..."]:
        return self.high <= self.low

    @property
    def middle(self) -> Float[Array, "..."]:
        """The median of a standard Gaussian within the interval."""
        side = jnp.where(self.low + self.high > 0, -1, 1)  # the lower tail has the digits
        share = (ndtr(side * self.low) + ndtr(side * self.high)) / 2
        return jnp.where(self.is_point, self.low, side * ndtri(jnp.maximum(share, 1e-30)))

    def log_density(self, mean: Array | float = 0.0, deviation: Array | float = 1.0) -> Float[Array, "..."]:
        """Of the values, if their scores are Gaussian."""
        low, high = (self.low - mean) / deviation, (self.high - mean) / deviation
        of_point = log_pdf(low) - jnp.log(deviation)
        of_interval = log_mass(low, jnp.where(self.is_point, low + 1, high))
        return jnp.where(self.is_point, of_point, of_interval) + self.log_factor


def log_pdf(score: Array) -> Array:
    return -(score**2 + math.log(2 * math.pi)) / 2


def log_mass(low: Array, high: Array) -> Array:
    """The log probability that a standard Gaussian lies between the two, with its digits far out in either tail."""
    upper = low + high > 0
    near, far = log_ndtr(jnp.where(upper, -low, high)), log_ndtr(jnp.where(upper, -high, low))
    return near + jnp.log(-jnp.expm1(jnp.minimum(far - near, -1e-7)))


def side_by_side(columns: list[Scores]) -> Scores:
    """With the channels along a new last axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves, axis=-1), *columns)
