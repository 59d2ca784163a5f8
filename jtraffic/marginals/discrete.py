"""A law on finitely many values, and step functions of the Gaussian: `levels[n]` holds up to `edges[n]`."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import parameter, require
from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.xla.lookup import locate_among, take
from jtraffic.filtering.scores import FAR, IMPOSSIBLE, SLACK, Scores
from jtraffic.marginals.base import Marginal
from jtraffic.marginals.hermite import CELLS, MASSES, REACH, WIDTH

_BLUR = 0.08
"""In a gradient, a step counts as a Gaussian ramp of this standard deviation."""


class Discrete(Marginal):
    """Z steps through `values` as the Gaussian passes `edges`. Unlike a table's, the edges are not tied to a grid."""

    edges: Float[Array, " atoms-1"] = parameter()
    values: Float[Array, " atoms"] = parameter(unit=lambda law: abs(law.values))

    def prepare(self) -> tuple[Array, Array]:
        return jnp.sort(self.edges), jnp.sort(self.values)

    def sample(self, plan: tuple[Array, Array], gaussian: Float[Array, " steps"], noise: Noise) -> Array:
        return feeling_steps(take(plan[1], locate_among(plan[0], gaussian)), *plan, gaussian)

    def cell_means(self, power: int = 1) -> Float[Array, " cells"]:
        edges, values = self.prepare()
        return step_means(edges, values**power)

    def scatter(self) -> Float[Array, ""]:
        return within_cells(*self.prepare())

    def why_no_density(self) -> None:
        return None

    def scores(self, values: Float[Array, " events"], log_slopes: Float[Array, " events"]) -> Scores:
        edges, atoms = self.prepare()
        nearest = jnp.searchsorted((atoms[1:] + atoms[:-1]) / 2, values)
        edges, is_atom = jnp.pad(edges, 1, constant_values=(-FAR, FAR)), jnp.isclose(atoms[nearest], values, SLACK, 0)
        log_factor = jnp.where(is_atom, lax.stop_gradient(log_slopes), IMPOSSIBLE)
        return Scores(edges[nearest], edges[nearest + 1], log_factor, jnp.zeros_like(values))

    def check(self) -> None:
        fits = self.edges.ndim == 1 and self.values.shape == (self.edges.size + 1,)
        require(fits, "a discrete law needs one value more than it has edges")


def step_means(edges: Float[Array, " n-1"], levels: Float[Array, " n"]) -> Float[Array, " cells"]:
    """A cell that holds an edge takes its share of the step, so the means move smoothly with the edges."""
    place = jnp.clip(edges / WIDTH, -REACH / WIDTH, REACH / WIDTH)
    floor, jumps = jnp.floor(place), jnp.diff(levels)
    cell, later = floor.astype(jnp.int32) + CELLS // 2, (place - floor) * jumps
    rises = jnp.zeros(CELLS + 2, levels.dtype).at[cell].add(jumps - later).at[cell + 1].add(later)
    return levels[0] + jnp.cumsum(rises)[:CELLS]


def within_cells(edges: Float[Array, " n-1"], levels: Float[Array, " n"]) -> Float[Array, ""]:
    """The variance that `step_means` averages away."""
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
