"""What every latent process offers."""

import abc
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jtraffic.engine.parameters import map_parts
from jtraffic.engine.process import ByLag, Process, whole_lags
from jtraffic.errors import InputError
from jtraffic.filtering.events import Start
from jtraffic.filtering.scores import Scores
from jtraffic.marginals.hermite import CENTRES, Expansion, Link, expand

Tree = TypeVar("Tree")


class Latent(Process):
    """A stationary process whose every column is a standard Gaussian."""

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """The number of columns."""

    @abc.abstractmethod
    def summary(self) -> str:
        """Its structure and size, in a few words."""

    def stretched(self, factor: Any) -> "Latent":
        """The process with every time scale multiplied by the factor."""
        raise InputError(f"only the time scales of an ARMA filter or a pole bank stretch, not of {self.summary()}")

    def why_no_filter(self, density: bool) -> str | None:
        """As for a model. If there is no reason, the next three methods work."""
        return f"its part {type(self).__name__} has no filter"

    def prior(self) -> Any:
        """The belief before any event."""
        raise NotImplementedError

    def filter(self, belief: Any, seen: Scores, count: Int[Array, ""]) -> tuple[Any, Float[Array, " rows"]]:
        """The belief after the first `count` of these scores, of shape (rows, columns), and each row's log density."""
        raise NotImplementedError

    def given(self, belief: Any) -> tuple["Latent", Start | None]:
        """The process whose streams go on from the belief, and what sets their first state unless it does so itself."""
        raise NotImplementedError

    def correlation(self, lags: Any) -> ByLag:
        """This follows from `covariance`, and that from this, so a subclass overrides one of the two."""
        centres = jnp.asarray(CENTRES, jax.tree.leaves(self)[0].dtype)
        scores = expand(jnp.broadcast_to(centres, (self.width, len(centres))))
        return self.covariance(scores, tuple(range(self.width)), whole_lags(lags))

    def covariance(self, functions: Expansion, columns: tuple[int, ...], lags: Any) -> ByLag:
        """Entry [n, a, b] is Cov(f_a(Y[t + lags[n]]), f_b(Y[t])), where f_a reads the column `columns[a]`.

        This is the closed form for columns that are jointly Gaussian.
        """
        index = np.array(columns)
        return _through(functions, self.correlation(lags)[:, index[:, None], index])


def stretch(model: Tree, factor: Any) -> Tree:
    """A model with each of its latent processes stretched."""
    return map_parts(lambda latent: latent.stretched(factor), model, Latent)


@jax.jit
def _through(functions: Expansion, correlation: Array) -> Array:
    return Link.among(functions).covariance(jnp.clip(correlation, -1, 1))
