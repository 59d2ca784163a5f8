"""What every latent process offers."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jtraffic.marginals.hermite import Expansion, Link
from jtraffic.process import Process


class Latent(Process):
    """A stationary process whose every column is a standard Gaussian."""

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """The number of columns."""

    @abc.abstractmethod
    def summary(self) -> str:
        """Its structure and size, in a few words."""

    def covariance(
        self, functions: Expansion, columns: tuple[int, ...], lags: Any
    ) -> Float[Array, "lags functions functions"]:
        """Entry [n, a, b] is Cov(f_a(Y[t + lags[n]]), f_b(Y[t])), where f_a reads the column `columns[a]`.

        This is the closed form for columns that are jointly Gaussian.
        """
        index = np.array(columns)
        return _through(functions, self.correlation(lags)[:, index[:, None], index])


@jax.jit
def _through(functions: Expansion, correlation: Array) -> Array:
    return Link.among(functions).covariance(jnp.clip(correlation, -1, 1))
