"""The Kalman filter, for a state that is seen through Gaussian scores.

A score that is known only to lie in an interval, as that of a repeated value is, leaves a state that is not Gaussian.
The filter then keeps its mean and its covariance, which is known as assumed-density filtering.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jtraffic.engine.control import loops
from jtraffic.engine.control.branching import if_needed
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Part, einsum, require
from jtraffic.filtering.events import Start
from jtraffic.filtering.scores import NARROW, Scores, log_mass, log_pdf

_MOST_STATES = 512
_FURTHEST = 8  # deviations beyond which an interval's moments lose their digits, and its near end is taken as a point


class Gaussian(Part):
    """The law of a state."""

    mean: Float[Array, " states"]
    covariance: Float[Array, "states states"]

    def rooted(self) -> "Rooted":
        return Rooted(self.mean, _root(self.covariance))


class Rooted(Start):
    """A Gaussian law with a square root of its covariance, ready to be drawn from."""

    mean: Float[Array, " states"]
    root: Float[Array, "states states"]

    def draw(self, state: Any, noise: Noise) -> Any:
        """The filter's state is the leaves of the process's own, end to end."""
        leaves, structure = jax.tree.flatten(state)
        drawn = self.mean + einsum("ab,b->a", self.root, noise.normal(len(self.mean))[:, 0])
        parts = jnp.split(drawn, np.cumsum([leaf.size for leaf in leaves])[:-1])
        return jax.tree.unflatten(structure, [x.reshape(leaf.shape) for x, leaf in zip(parts, leaves, strict=True)])


def _root(covariance: Float[Array, "states states"]) -> Float[Array, "states states"]:
    """The symmetric root. The eigenvectors alone would do, but rounding can change their signs and order.

    Theirs is NaN where eigenvalues are equal, so the gradient comes from root·change + change·root = the covariance's.
    """
    fixed = jax.lax.stop_gradient(covariance)
    sizes, directions = jnp.linalg.eigh(fixed)
    sizes = jnp.sqrt(jnp.maximum(sizes, 0))
    change = einsum("ak,ab,bm->km", directions, covariance - fixed, directions) / (sizes + sizes[:, None] + 1e-3)
    return einsum("ak,km,bm->ab", directions, jnp.diag(sizes) + change, directions)


class System(NamedTuple):
    """s[t] = s[t-1] + drift·s[t-1] + a shock of covariance `shocks`, and the scores are readout·s[t].

    A `drift` that is a vector stands for a diagonal matrix. `start` is the stationary covariance.
    """

    drift: Float[Array, "states ..."]
    shocks: Float[Array, "states states"]
    readout: Float[Array, "columns states"]
    start: Float[Array, "states states"]

    def prior(self) -> Gaussian:
        states, advice = len(self.start), "fit it with fewer channels, a lower order or fewer lags of mixing"
        require(states <= _MOST_STATES, f"the model has {states} states, and its filter takes {_MOST_STATES}; {advice}")
        return Gaussian(jnp.zeros_like(self.start[0]), self.start)

    def moved(self, law: Gaussian) -> Gaussian:
        def pushed(matrix: Array) -> Array:
            if self.drift.ndim == 1:
                return matrix + self.drift[:, None] * matrix
            return matrix + einsum("ab,bc->ac", self.drift, matrix)

        covariance = pushed(pushed(law.covariance).T) + self.shocks
        return Gaussian(pushed(law.mean[:, None])[:, 0], (covariance + covariance.T) / 2)

    def filter(
        self, law: Gaussian, seen: Scores, count: Int[Array, ""], columns: Int[Array, "steps channels"] | None = None
    ) -> tuple[Gaussian, Float[Array, " steps"]]:
        """The law after the first `count` of these scores, of shape (steps, channels), and each step's log density.

        `columns` has the row of the readout that each score is seen through, if that is not its channel's own.
        """

        @jax.checkpoint
        def step(law: Gaussian, now: tuple[Scores, Array | None, Array]) -> tuple[Gaussian, Array]:
            scores, rows, is_real = now

            def taken(before: tuple[Gaussian, Array]) -> tuple[Gaussian, Array]:
                readout = self.readout if rows is None else self.readout[rows]
                law, (densities, _) = updated(self.moved(before[0]), readout, scores)
                return jax.tree.map(lambda *pair: jnp.where(is_real, *pair), (law, densities.sum()), before)

            return if_needed(is_real, taken, (law, jnp.zeros_like(law.mean[0])))

        return loops.scan(step, law, (seen, columns, jnp.arange(len(seen.low)) < count))


def updated(law: Gaussian, rows: Float[Array, "channels states"], seen: Scores) -> tuple[Gaussian, tuple[Array, Array]]:
    """The law given one step's scores; then each one's log density and its error in deviations, given those before it.

    Channels are taken in turn, so no matrix is inverted.
    """
    return loops.scan(_updated, law, (rows, seen))


def _updated(
    law: Gaussian, observation: tuple[Float[Array, " states"], Scores]
) -> tuple[Gaussian, tuple[Array, Array]]:
    row, seen = observation
    towards, mean = jnp.sum(law.covariance * row, axis=1), jnp.sum(row * law.mean)
    deviation = jnp.sqrt(jnp.maximum(jnp.sum(row * towards), 8 * jnp.finfo(row.dtype).eps) + seen.noise)
    shift, learned = _within((seen.low - mean) / deviation, (seen.high - mean) / deviation)
    gain = towards / deviation
    after = Gaussian(law.mean + shift * gain, law.covariance - learned * jnp.outer(gain, gain))
    return after, (seen.log_density(mean, deviation), shift)


def _within(low: Array, high: Array) -> tuple[Array, Array]:
    """The mean of a standard Gaussian that lies between the two, and the share of its variance that is gone."""
    is_point = (high - low < NARROW) | (low > _FURTHEST) | (high < -_FURTHEST)
    ends = jnp.where(is_point, jnp.array([-1, 1]), jnp.stack([low, high]))
    densities = jnp.exp(log_pdf(ends) - log_mass(*ends))
    mean = densities[0] - densities[1]
    learned = mean**2 - (ends[0] * densities[0] - ends[1] * densities[1])
    nearest = jnp.where(low > 0, low, high)
    return jnp.where(is_point, nearest, mean), jnp.where(is_point, 1, jnp.clip(learned, 0, 1))
