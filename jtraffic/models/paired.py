"""A transformed Gaussian process whose labels are made to suit its values."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jtraffic import limits
from jtraffic.engine import simulated
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Constant, Part, constant, require
from jtraffic.engine.process import Columns, whole_lags
from jtraffic.engine.xla.lookup import locate_among
from jtraffic.models.transformed import TransformedGaussian

CERTAIN = 1000
"""Chances are whole numbers out of this."""


class Chances(NamedTuple):
    """A `Redraw` in arrays. Its pairs lie end to end on a line, each as long as its weight."""

    cuts: Float[Array, " cuts"]
    keep: Float[Array, "bands labels"]
    band_starts: Float[Array, " bands"]
    band_lengths: Float[Array, " bands"]
    pair_ends: Float[Array, " pairs"]
    pair_labels: Float[Array, " pairs"]

    def redrawn(self, bands: Int[Array, " steps"], labels: Array, uniform: Float[Array, " steps 2"]) -> Array:
        keep = self.keep[bands, jnp.clip(labels.astype(jnp.int32), 0, self.keep.shape[1] - 1)]
        lengths = self.band_lengths[bands]
        point = self.band_starts[bands] + jnp.minimum(jnp.floor(uniform[:, 1] * lengths), lengths - 1) + 0.5
        return jnp.where(uniform[:, 0] * CERTAIN < keep, labels, self.pair_labels[locate_among(self.pair_ends, point)])


class Redraw(Part):
    """Draws the column `text` again, as far as it does not suit the Gaussian of the column `given`.

    `cuts` divide that Gaussian into bands, which therefore follow the column's table as it trains. Each band has
    `counts` rows of `pairs`: one of the `labels`, and its shortage there. A negative shortage is the chance to be drawn
    again, and a positive one the weight as a replacement. A label with no row is always drawn again.
    """

    cuts: Constant = constant()
    counts: Constant = constant()
    pairs: Constant = constant()
    text: int = eqx.field(static=True)
    given: int = eqx.field(static=True)
    labels: int = eqx.field(static=True)

    def prepare(self) -> Chances:
        (labels, shortages), counts = self.pairs.value.T, self.counts.value.astype(jnp.int32)
        bands = jnp.repeat(jnp.arange(len(counts)), counts, total_repeat_length=len(labels))
        weights, keep = jnp.maximum(shortages, 0), jnp.zeros((len(counts), self.labels), labels.dtype)
        keep = keep.at[bands, labels.astype(jnp.int32)].set(CERTAIN + jnp.minimum(shortages, 0))
        lengths = jnp.zeros(len(counts), weights.dtype).at[bands].add(weights)
        return Chances(self.cuts.value, keep, jnp.cumsum(lengths) - lengths, lengths, jnp.cumsum(weights), labels)

    def check(self) -> None:
        cuts, counts, pairs = np.asarray(self.cuts), np.asarray(self.counts), np.asarray(self.pairs)
        require(cuts.ndim == 1 and np.all(np.diff(cuts) >= 0), "the cuts between bands must rise")
        require(type(self.labels) is int and 0 < self.labels <= limits.LABELS, "the number of labels is out of range")
        counted = counts.shape == (len(cuts) + 1,) and np.all((counts > 0) & (counts % 1 == 0))
        require(counted and pairs.shape == (counts.sum(), 2), "the pairs do not match the counts of their bands")
        in_range = (pairs >= [0, -CERTAIN]) & (pairs <= [self.labels - 1, CERTAIN]) & (pairs % 1 == 0)
        require(in_range.all(), "a pair's label or shortage is out of range")
        largest = np.maximum.reduceat(pairs[:, 1], (np.cumsum(counts) - counts).astype(int))
        require(np.all(largest > 0), "each band needs a label to draw")


class Paired(TransformedGaussian):
    """Numeric channels are those of the plain model. A redrawn label's mean and variance are still its table's, which
    a fitted `Redraw` keeps; its correlations are measured on streams of a fixed key.
    """

    redraws: tuple[Redraw, ...] = eqx.field(converter=tuple)

    def prepare(self, steps: int) -> tuple[Any, ...]:
        return *super().prepare(steps), [redraw.prepare() for redraw in self.redraws]

    def _channels_from(self, plan: tuple[Any, ...], gaussians: Columns, noise: Noise) -> Columns:
        columns = list(super()._channels_from(plan, gaussians, noise))
        for index, (redraw, chances) in enumerate(zip(self.redraws, plan[2], strict=True)):
            labels = columns[redraw.text]
            uniform = noise.fork(len(columns) + 1 + index).uniform(len(labels), 2)
            bands = locate_among(chances.cuts, jax.lax.stop_gradient(gaussians[redraw.given]))
            columns[redraw.text] = chances.redrawn(bands, jax.lax.stop_gradient(labels), uniform).astype(labels.dtype)
        return tuple(columns)

    def correlation(self, lags: Any) -> Float[Array, "lags channels channels"]:
        redrawn = np.isin(np.arange(len(self.channels)), [redraw.text for redraw in self.redraws])
        lags = whole_lags(lags)
        plain = super().correlation(lags)
        measured = self._measured_correlation(jnp.asarray(lags), plain if simulated.needs_drivers(lags) else None)
        return jnp.where((redrawn[:, None] | redrawn)[None], measured, plain)

    @jax.jit
    def _measured_correlation(self, lags: Array, plain: Array | None) -> Array:
        """The drivers of distant lags are the channels before the redraw, whose correlation is `plain`."""
        before = TransformedGaussian(self.latent, self.marginals, self.channels)
        drivers = None if plain is None else simulated.Drivers(simulated.streams(before), plain)
        return simulated.correlation(simulated.streams(self), lags, drivers)

    def summary(self) -> str:
        pairs = (f"{self.channels[redraw.text]} goes with {self.channels[redraw.given]}" for redraw in self.redraws)
        return "; ".join([super().summary(), *pairs])

    def check(self) -> None:
        super().check()
        columns = [column for redraw in self.redraws for column in (redraw.text, redraw.given)]
        known = all(type(column) is int and 0 <= column < len(self.channels) for column in columns)
        require(known, "a label is paired with a channel that the model lacks")
