"""What every marginal offers."""

import abc
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Part
from jtraffic.filtering.scores import Scores
from jtraffic.marginals.hermite import Expansion, expand


class Marginal(Part):
    """A map from a standard Gaussian Y to a channel's value Z, perhaps with randomness of its own."""

    def prepare(self) -> Any:
        """Arrays that `sample` needs, worked out once for all streams and blocks."""
        return None

    @abc.abstractmethod
    def sample(self, plan: Any, gaussian: Float[Array, " steps"], noise: Noise) -> Float[Array, " steps"]: ...

    @abc.abstractmethod
    def cell_means(self, power: int = 1) -> Float[Array, " cells"]:
        """E[Z^power | Y in the cell], for each cell of the grid in `hermite`. All closed forms follow from it."""

    def scatter(self) -> Float[Array, ""]:
        """E[Var(Z | Y)]: the variance that the marginal's own randomness adds."""
        return jnp.zeros((), jax.tree.leaves(self)[0].dtype)

    def why_no_density(self) -> str | None:
        """Why a value does not settle its score, if it does not."""
        return f"its {type(self).__name__} law has randomness of its own"

    def scores(self, values: Float[Array, " events"], log_slopes: Float[Array, " events"]) -> Scores:
        """The map run backwards. `log_slopes` are added to the logarithm of each density, but not of a probability.

        This is the best linear reading: the value is its mean, plus a slope times the score, plus noise.
        """
        expanded = expansions([self])
        slope, variance = expanded.coefficients[0, 0], variances([self], expanded)[0]
        slope = jnp.where(slope**2 > 1e-6 * variance, slope, 1e-3 * jnp.sqrt(variance) + 1e-18)
        seen = (values - expanded.mean[0]) / slope
        return Scores(seen, seen, jnp.zeros_like(seen), jnp.full_like(seen, variance / slope**2 - 1))


@jax.jit
def expansions(marginals: Sequence[Marginal]) -> Expansion:
    return expand(jnp.stack([marginal.cell_means() for marginal in marginals]))


@jax.jit
def variances(marginals: Sequence[Marginal], expanded: Expansion) -> Float[Array, " marginals"]:
    return jnp.sum(expanded.profile**2, axis=-1) + jnp.stack([marginal.scatter() for marginal in marginals])


def why_no_density(marginals: Sequence[Marginal]) -> str | None:
    advice = "so a value does not settle the Gaussian behind it; use a table, as the family arta does"
    return next((f"{reason}, {advice}" for marginal in marginals if (reason := marginal.why_no_density())), None)
