"""Evaluate a rising function that is given by its value at the centre of each cell of the Gaussian's grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.xla.lookup import locate_on_grid, take
from jtraffic.marginals.hermite import CELLS, WIDTH

_BLUR = 0.1
"""In a gradient, a jump counts as a ramp that reaches this many standard deviations each way, twice over."""


class Grid(NamedTuple):
    """Within a cell the function has the lesser of the slopes to its neighbours: flat runs and jumps stay sharp."""

    values: Float[Array, " cells"]
    rises: Float[Array, " cells"]
    smooth_rises: Float[Array, " cells"]

    @classmethod
    def through(cls, values: Float[Array, " cells"]) -> "Grid":
        steps = jnp.pad(jnp.diff(values), 1)
        rises = jnp.minimum(steps[:-1], steps[1:])
        jumps = (steps[:-1] + steps[1:]) / 2 - rises
        window = np.bartlett(4 * round(_BLUR / WIDTH) + 1)
        kernel = jnp.asarray(window / window.sum(), values.dtype)
        return cls(values, rises, rises + jnp.convolve(jumps, kernel, "same", precision="highest"))

    def __call__(self, gaussian: Float[Array, "..."]) -> Float[Array, "..."]:
        return _evaluate(self, gaussian)


@jax.custom_jvp
def _evaluate(grid: Grid, gaussian: Array) -> Array:
    cell, offset = _locate(gaussian)
    return take(grid.values, cell) + take(grid.rises, cell) * offset


@_evaluate.defjvp
@standard_promotion
def _differentiate(primals: tuple[Grid, Array], tangents: tuple[Grid, Array]) -> tuple[Array, Array]:
    """Differentiate with a smoothed slope.

    The true slope is zero on an atom and misses every jump, so the gradient of an expectation would be wrong.
    """
    (grid, gaussian), (moved, shift) = primals, tangents
    cell, offset = _locate(gaussian)
    of_grid = take(moved.values, cell) + take(moved.rises, cell) * offset
    return _evaluate(grid, gaussian), of_grid + take(grid.smooth_rises, cell) * (shift / WIDTH)


def _locate(gaussian: Array) -> tuple[Array, Array]:
    """The cell, and the distance from its centre in cells."""
    cell, beyond = locate_on_grid(gaussian, WIDTH, -CELLS / 2, CELLS / 2 - 0.5)
    return cell, beyond - 0.5
