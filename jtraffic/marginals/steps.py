"""Step functions of the Gaussian: `levels[n]` holds between `edges[n-1]` and `edges[n]`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jtraffic.engine.promotion import standard_promotion
from jtraffic.marginals.hermite import CELLS, MASSES, REACH, WIDTH

_BLUR = 0.08
"""In a gradient, a step counts as a Gaussian ramp of this standard deviation."""


def cell_means(edges: Float[Array, " n-1"], levels: Float[Array, " n"]) -> Float[Array, " cells"]:
    """A cell that holds an edge takes its share of the step, so the means move smoothly with the edges."""
    place = jnp.clip(edges / WIDTH, -REACH / WIDTH, REACH / WIDTH)
    floor, jumps = jnp.floor(place), jnp.diff(levels)
    cell, later = floor.astype(jnp.int32) + CELLS // 2, (place - floor) * jumps
    rises = jnp.zeros(CELLS + 2, levels.dtype).at[cell].add(jumps - later).at[cell + 1].add(later)
    return levels[0] + jnp.cumsum(rises)[:CELLS]


def within_cells(edges: Float[Array, " n-1"], levels: Float[Array, " n"]) -> Float[Array, ""]:
    """The variance that `cell_means` averages away."""
    place = jnp.clip(edges / WIDTH, -REACH / WIDTH, REACH / WIDTH - 1)
    share = place - jnp.floor(place)
    masses = jnp.asarray(MASSES, levels.dtype)[jnp.floor(place).astype(jnp.int32) + CELLS // 2]
    return jnp.sum(masses * share * (1 - share) * jnp.diff(levels) ** 2)


@jax.custom_jvp
def feeling_steps(value: Array, edges: Float[Array, " n-1"], levels: Float[Array, " n"], gaussian: Array) -> Array:
    """`value`, with a gradient that sees the steps in its mean, though no single sample does."""
    return value


@feeling_steps.defjvp
@standard_promotion
def _differentiate(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (value, edges, levels, gaussian), (moved, moved_edges, _, shift) = primals, tangents
    slopes = jnp.diff(levels) * jax.scipy.stats.norm.pdf(gaussian[..., None], edges, _BLUR)
    return value, moved + slopes.sum(axis=-1) * shift - jnp.sum(slopes * moved_edges, axis=-1)
