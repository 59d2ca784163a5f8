"""What every marginal offers."""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Part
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


@functools.partial(jax.jit, static_argnames="power")
def expansions(marginals: Sequence[Marginal], power: int = 1) -> Expansion:
    return expand(jnp.stack([marginal.cell_means(power) for marginal in marginals]))


@jax.jit
def variances(marginals: Sequence[Marginal], expanded: Expansion) -> Float[Array, " marginals"]:
    return jnp.sum(expanded.profile**2, axis=-1) + jnp.stack([marginal.scatter() for marginal in marginals])
