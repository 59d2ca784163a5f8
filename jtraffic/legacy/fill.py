"""A share between 0 and 1."""

import equinox as eqx
import jax
import jax.numpy as jnp
import scipy.special
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import parameter, require
from jtraffic.marginals.base import Marginal
from jtraffic.marginals.hermite import CENTRES


class Fill(Marginal):
    """Z = Φ(a + spread·Y), with a such that the mean is `share`: constant at no spread, and 0 or 1 at a great one."""

    spread: Float[Array, ""] = parameter()
    share: float = eqx.field(static=True)

    def sample(self, plan: None, gaussian: Float[Array, " steps"], noise: Noise) -> Float[Array, " steps"]:
        return self._of(gaussian)

    def cell_means(self, power: int = 1) -> Float[Array, " cells"]:
        return self._of(jnp.asarray(CENTRES, self.spread.dtype)) ** power

    def _of(self, gaussian: Array) -> Array:
        centre = float(scipy.special.ndtri(self.share)) * jnp.sqrt(1 + self.spread**2)
        return jax.lax.erfc(-(centre + abs(self.spread) * gaussian) * 0.5**0.5) / 2

    def check(self) -> None:
        require(self.spread.ndim == 0 and 0 < self.share < 1, "a fill needs one spread, and a share between 0 and 1")
