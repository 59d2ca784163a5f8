"""A law on finitely many values."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import parameter, require
from jtraffic.engine.xla.lookup import locate_among, take
from jtraffic.filtering.scores import FAR, IMPOSSIBLE, SLACK, Scores
from jtraffic.marginals import steps
from jtraffic.marginals.base import Marginal


class Discrete(Marginal):
    """Z steps through `values` as the Gaussian passes `edges`. Unlike a table's, the edges are not tied to a grid."""

    edges: Float[Array, " atoms-1"] = parameter()
    values: Float[Array, " atoms"] = parameter(unit=lambda law: abs(law.values))

    def prepare(self) -> tuple[Array, Array]:
        return jnp.sort(self.edges), jnp.sort(self.values)

    def sample(self, plan: tuple[Array, Array], gaussian: Float[Array, " steps"], noise: Noise) -> Array:
        return steps.feeling_steps(take(plan[1], locate_among(plan[0], gaussian)), *plan, gaussian)

    def cell_means(self, power: int = 1) -> Float[Array, " cells"]:
        edges, values = self.prepare()
        return steps.cell_means(edges, values**power)

    def scatter(self) -> Float[Array, ""]:
        return steps.within_cells(*self.prepare())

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
