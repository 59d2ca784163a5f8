"""Erlang variates by inversion, at one random number each, however many phases they have."""

import functools

import numpy as np
import scipy.special
from jaxtyping import Array, Float, Int

from jtraffic.engine.xla.lookup import locate_on_grid, take
from jtraffic.marginals.hermite import CELLS, EDGES, WIDTH

MAX_PHASES = 4096
ROW = CELLS + 1


@functools.lru_cache(maxsize=256)
def _row(phases: int) -> Float[np.ndarray, " row"]:
    tails = scipy.special.ndtr(-abs(EDGES))
    return np.where(EDGES < 0, scipy.special.gammaincinv(phases, tails), scipy.special.gammainccinv(phases, tails))


def quantile_rows(phases: list[int]) -> Float[np.ndarray, " rows*row"]:
    """End to end, the quantiles of each Erlang law of rate 1 at the edges of the Gaussian's grid."""
    return np.concatenate([_row(count) for count in phases])


def invert(rows: Float[Array, " rows*row"], row: Int[Array, "..."], gaussian: Float[Array, "..."]) -> Array:
    """Straight lines between the quantiles, which are so close that the law is right to about 1e-7."""
    cell, beyond = locate_on_grid(gaussian, WIDTH, -CELLS / 2, CELLS / 2 - 1)
    below, above = take(rows, row * ROW + cell), take(rows, row * ROW + cell + 1)
    return below + (above - below) * beyond
