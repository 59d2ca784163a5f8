"""Each source's law round its profile, which differs between quiet hours and busy ones."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jtraffic.engine.parameters import Part, parameter, require
from jtraffic.engine.xla.lookup import take

REACH = 4.0
"""The knots lie evenly between minus and plus this score."""


class Spline(NamedTuple):
    """Quadratic splines from scores to residuals. Their slope is continuous, so a likelihood has a true gradient.

    Arguments have the sources on their last axis. `level` runs from 0 at a source's quietest to 1 at its busiest.
    """

    knots: Float[Array, "sources levels knots"]

    def _knot(self, level: Array, knot: Array) -> Array:
        sources, levels, knots = self.knots.shape
        lower = jnp.clip(jnp.floor(level * (levels - 1)), 0, levels - 2)
        first = jnp.arange(sources, dtype=jnp.int32).reshape((1,) * (knot.ndim - 1) + (-1,)) * levels
        place, flat = (first + lower.astype(jnp.int32)) * knots + knot, self.knots.ravel()
        return take(flat, place) + (level * (levels - 1) - lower) * (take(flat, place + knots) - take(flat, place))

    def _piece(self, level: Array, knot: Array) -> tuple[Array, Array, Array]:
        """The value halfway from the knot before to this one, and the rises to this one and to the next."""
        before, here, after = (self._knot(level, knot + shift) for shift in (-1, 0, 1))
        return (before + here) / 2, here - before, after - here

    def at(self, level: Array, scores: Array) -> Array:
        last = self.knots.shape[-1] - 1
        place = (scores / REACH + 1) * (last / 2) + 0.5
        knot = jnp.clip(jnp.floor(place), 1, last - 1)
        (value, rise, next_rise), part = self._piece(level, knot.astype(jnp.int32)), place - knot
        within = jnp.clip(part, 0, 1)  # past the ends it is a straight line
        return value + rise * part + (next_rise - rise) * within * (part - within / 2)

    def inverse(self, level: Array, residuals: Array) -> tuple[Array, Array]:
        """The scores, and the logarithm of their slope."""
        last = self.knots.shape[-1] - 1
        knot = jnp.ones(residuals.shape, jnp.int32)
        for bit in reversed(range((last - 2).bit_length())):
            tried = jnp.minimum(knot + 2**bit, last - 1)
            knot = jnp.where(self._knot(level, tried - 1) + self._knot(level, tried) <= 2 * residuals, tried, knot)
        value, *rises = self._piece(level, knot)
        rise, next_rise = (jnp.maximum(each, 1e-7) for each in rises)
        within = jnp.clip(residuals - value, 0, (rise + next_rise) / 2)
        slope = jnp.sqrt(jnp.maximum(rise**2 + 2 * (next_rise - rise) * within, jnp.minimum(rise, next_rise) ** 2))
        place = knot.astype(slope.dtype) + 2 * within / (rise + slope) + (residuals - value - within) / slope
        return ((place - 0.5) * (2 / last) - 1) * REACH, -jnp.log(slope * (last / 2 / REACH))


class LevelLaws(Part):
    """For each source and level, a rising row of knots: its middle one, and the logarithms of the rises."""

    middles: Float[Array, "sources levels"] = parameter()
    rises: Float[Array, "sources levels knots-1"] = parameter()

    def spline(self) -> Spline:
        below, above = jnp.split(jnp.exp(self.rises), 2, axis=-1)
        parts = -jnp.cumsum(below[..., ::-1], axis=-1)[..., ::-1], 0 * above[..., :1], jnp.cumsum(above, axis=-1)
        return Spline(self.middles[..., None] + jnp.concatenate(parts, axis=-1))

    def check(self) -> None:
        fits = self.rises.ndim == 3 and self.rises.shape[:2] == self.middles.shape and min(self.rises.shape[1:]) > 1
        require(fits and self.rises.shape[2] % 2 == 0, "laws need two levels or more, and an even number of rises")
