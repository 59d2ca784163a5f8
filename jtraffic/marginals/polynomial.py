"""A polynomial of the Gaussian."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.marginals.base import Marginal
from jtraffic.marginals.hermite import CENTRES
from jtraffic.parameters import parameter, require


class Polynomial(Marginal):
    """Z = Σ coefficients[k]·Y^k, clipped to [low, high] where those are given.

    The fastest marginal, and smooth. It fails on heavy tails and blurs atoms: use a table for those.
    """

    coefficients: Float[Array, " degree+1"] = parameter()
    low: float | None = eqx.field(static=True, default=None)
    high: float | None = eqx.field(static=True, default=None)

    def __call__(self, gaussian: Float[Array, "..."]) -> Float[Array, "..."]:
        value = jnp.full_like(gaussian, self.coefficients[-1])
        for degree in range(len(self.coefficients) - 2, -1, -1):
            value = value * gaussian + self.coefficients[degree]
        return jnp.clip(value, self.low, self.high)

    def sample(self, plan: None, gaussian: Float[Array, " steps"], noise: Noise) -> Float[Array, " steps"]:
        return self(gaussian)

    def cell_means(self, power: int = 1) -> Float[Array, " cells"]:
        return self(jnp.asarray(CENTRES, self.coefficients.dtype)) ** power

    def check(self) -> None:
        require(self.coefficients.ndim == 1 and self.coefficients.size, "a polynomial needs at least one coefficient")
