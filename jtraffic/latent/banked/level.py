"""The level of a stream: a shift of each channel's Gaussian scores, which differs between streams.

A shift of scores, unlike a factor on values, keeps a channel's atoms, its ticks and its limits. The last pole has a
state for each channel, and that hardly changes within a stream. Its quantile picks one of `LEVELS` shifts.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, Int

from jtraffic.engine.parameters import Constant, Part, constant, require
from jtraffic.latent.banked.curves import KNOTS, interpolated
from jtraffic.latent.banked.poles import STATE

LEVELS = 32
"""They are equally likely, so no stream is further off than one in so many."""

MIDDLES = scipy.special.ndtri((np.arange(LEVELS) + 0.5) / LEVELS)
"""The median state of each level."""

_BORDERS = np.round(STATE * scipy.special.ndtri(np.arange(1, LEVELS) / LEVELS)).astype(np.int32)
_TILTS = np.linspace(-1, 1, 65)


class Level(Part):
    """`shifts` are added to the scores that a stream at the median level has.

    The other two are curves at the `KNOTS`. `to_pooled` is what must then be added to a score, for all streams together
    to be standard Gaussian. `log_means` is the logarithm of the factor by which a shift changes the channel's mean.
    """

    shifts: Constant = constant()
    to_pooled: Constant = constant()
    log_means: Constant = constant()

    def edges(self, median: Float[Array, "channels cells+1"]) -> Float[Array, "channels levels cells+1"]:
        """The Gaussians at the edges of the texture's cells at each level, from those at the median one."""
        shifts, to_pooled = (field.value.astype(median.dtype) for field in (self.shifts, self.to_pooled))
        own = median - jax.vmap(jnp.interp)(median, to_pooled + KNOTS[None].astype(median.dtype), to_pooled)
        moved = own[:, None] + shifts[..., None]
        return moved + interpolated(to_pooled, moved)

    @jax.jit
    def with_spread(self, factor: Any) -> "Level":
        return dataclasses.replace(self, shifts=balanced(self.shifts.value * factor, self.log_means.value))

    def check(self) -> None:
        channels = self.shifts.shape[0]
        fits = self.shifts.shape == (channels, LEVELS)
        require(fits and self.to_pooled.shape == self.log_means.shape == (channels, len(KNOTS)), "a level is misshapen")
        require(np.all(np.diff(KNOTS + np.asarray(self.to_pooled)) >= 0), "a level's map of scores must rise")


def level_numbers(states: Int[Array, "..."]) -> Int[Array, "..."]:
    """Of states of the last pole."""
    return jnp.sum(states[..., None] >= _BORDERS.reshape(*[1] * states.ndim, -1), axis=-1, dtype=jnp.int32)


def balanced(shifts: Float[Any, "channels levels"], log_means: Float[Any, "channels knots"]) -> Any:
    """The shifts with one side shortened, so that the median stream and all streams together have the same mean.

    It takes arrays of NumPy or JAX.
    """
    xp: Any = np if isinstance(shifts, np.ndarray) else jnp
    tilts = _TILTS.astype(shifts.dtype)

    def tilted(tilt: Any) -> Any:
        return shifts[:, None] * xp.minimum(1 + xp.sign(shifts[:, None]) * tilt, 1)

    means = xp.exp(interpolated(log_means, tilted(tilts[None, :, None]))).mean(axis=2)
    return tilted(xp.stack([xp.interp(1.0, row + 1e-4 * tilts, tilts) for row in means])[:, None, None])[:, 0]
