"""Erlang variates by inversion, at one random number each, however many phases they have."""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, Int

from jtraffic.engine.fusion import stored
from jtraffic.marginals.grid import take
from jtraffic.marginals.hermite import CELLS, EDGES, REACH, WIDTH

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
    place = stored(lambda score: jnp.clip(score / WIDTH, -REACH / WIDTH, REACH / WIDTH - 1), gaussian)
    floor = jnp.floor(place)
    cell = floor.astype(jnp.int32) + CELLS // 2 + row * ROW
    below, above = take(rows, cell), take(rows, cell + 1)
    return below + (above - below) * (place - floor)
