"""A texture as a model file stores it: a next-event network in whole numbers, and what its drawn scores stand for.

`reference` explains the terms and computes the network in floats. `kernel/` computes it exactly, from `Tables`.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, Int

from jtraffic.engine.parameters import Constant, Part, constant, require
from jtraffic.latent.textured.kernel import network
from jtraffic.latent.textured.kernel.exactness import EXACT, largest_sum, narrowed
from jtraffic.latent.textured.kernel.network import FINE, OCTAVE, SIGMA
from jtraffic.latent.textured.reference import BLOCK, GRID_STEPS, MEAN, REACH, Layers

LARGEST = 2**24
"""The largest value that a cell may stand for."""

USUAL = 256
"""A season's factor of 1."""

_ORDINARY = 1  # standard deviations of an input
_GRID = (OCTAVE // GRID_STEPS).bit_length() - 1  # bits of `log2` that the table from a value to its cell drops
# The ranks, from 0 to 2 * `MEAN`, of the scores within six deviations, in `SIGMA` units.
_RANKS = np.round(2 * MEAN * scipy.special.ndtr(np.arange(-6 * SIGMA, 6 * SIGMA + 1) / SIGMA)).astype(np.int32)


class Tables(NamedTuple):
    """A texture's arrays, as the kernel reads them."""

    layers: Layers
    scaling: Float[Array, "4 inputs"]
    lags: Int[Array, " lags"]
    meanings: Int[Array, "totals+2*channels cells"]  # each cell's quantities, and then its scores
    cells: Int[Array, "totals grid"]  # see `cells_by_value`


class Texture(Part):
    """A next-event network, and what each cell of its drawn score stands for.

    `scores` has the middle Gaussian score of the value in each cell, so an atom has one. `values` has the values of
    the channels `totals`, whose sums the envelope sets. `edges` maps a drawn score to a standard Gaussian, in
    thousandths. `lags` are the earlier events that the network sees, and `scaling` standardises its inputs.
    """

    hidden: Constant = constant()
    hidden_bias: Constant = constant()
    given: Constant = constant()
    output: Constant = constant()
    output_bias: Constant = constant()
    scaling: Constant = constant()
    lags: Constant = constant()
    scores: Constant = constant()
    values: Constant = constant()
    edges: Constant = constant()
    totals: tuple[int, ...] = eqx.field(static=True, converter=tuple)

    def prepare(self) -> Tables:
        layers = Layers(*(getattr(self, name).value.astype(jnp.float32) for name in Layers._fields))
        lags, scores, values = (field.value.astype(jnp.int32) for field in (self.lags, self.scores, self.values))
        scaling, ranks = self.scaling.value.astype(jnp.float32), jnp.asarray(_RANKS)
        meanings = jnp.concatenate([values, ranks[jnp.clip(scores + 6 * SIGMA, 0, 12 * SIGMA)], scores])
        return Tables(layers, scaling, lags, meanings, cells_by_value(values))

    def largest_sum(self, deviations: float = np.inf) -> float:
        """An upper bound on the kernel's sums, while inputs stay within so many standard deviations of their mean."""
        layers = Layers._make(np.asarray(getattr(self, name)) for name in Layers._fields)
        return largest_sum(layers, narrowed(np.asarray(self.scaling), deviations), np.asarray(self.scores))

    def check(self) -> None:
        channels, cells = self.scores.shape
        require(cells in (160, 320) and self.edges.shape == (channels, cells + 1), "a texture has 160 or 320 cells")
        first = self.totals[0] if self.totals else 0
        known = type(first) is int and first >= 0 and self.totals == tuple(range(first, channels))[: len(self.totals)]
        require(known and self.values.shape == (len(self.totals), cells), "a texture needs values for its totals")
        require(np.all((np.asarray(self.lags) >= 1) & (np.asarray(self.lags) <= BLOCK)), "a texture's lag is too long")
        whole = all(np.all(np.asarray(getattr(self, name)) % 1 == 0) for name in Layers._fields)
        require(whole, "a texture's weights must be whole numbers")
        # The fitter keeps the bound for all inputs. Files of release 0.3.0 may pass it where every input is at its
        # extreme at once, which no stream comes near, so a file is held to it only for ordinary inputs.
        exact = self.largest_sum(_ORDINARY) <= EXACT
        require(exact, "a texture's weights are too large for its sums to be exact: fit the trace again")


def cells_by_value(values: Int[Array, "totals cells"]) -> Int[Array, "totals grid"]:
    """For each step of a logarithmic grid, the first cell whose value reaches it, or the first of the largest."""
    grid = np.arange(0, 31 * OCTAVE, 2**_GRID, dtype=np.int32)[None, :, None]
    logs = network.log2(jnp.maximum(values, 1))[:, None]
    return jnp.sum(logs < jnp.minimum(grid, logs[..., -1:]), axis=-1, dtype=jnp.int32)


def grid_step(values: Int[Array, "..."]) -> Int[Array, "..."]:
    """The column of the table of `cells_by_value` that holds each value's `reference.cell_reaching`."""
    return network.log2(jnp.clip(values, 1, 2**30)) >> _GRID


def cell_of(score: Int[Array, "..."], cells: int) -> Int[Array, "..."]:
    """The cell in which a drawn score, in `FINE` units, falls."""
    return jnp.clip((score + REACH * FINE) >> (cell_width(cells).bit_length() - 1), 0, cells - 1)


def cell_width(cells: int) -> int:
    """The width of a cell in `FINE` units, which is a power of two."""
    return 2 * REACH * FINE // cells
