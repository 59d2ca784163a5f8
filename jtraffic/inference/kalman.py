"""The Kalman filter, for a state that is seen through Gaussian scores.

A score that is known only to lie in an interval, as that of a repeated value is, leaves a state that is not Gaussian.
The filter then keeps its mean and its covariance, which is known as assumed-density filtering.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int

from jtraffic.engine.control import loops
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Part, einsum
from jtraffic.inference.scores import Scores, log_mass

_FURTHEST = 8  # deviations beyond which an interval's moments lose their digits, and its near end is taken as a point


class Gaussian(Part):
    """The law of a state."""

    mean: Float[Array, " states"]
    covariance: Float[Array, "states states"]

    def rooted(self) -> "Rooted":
        """With the symmetric root. The eigenvectors alone would do, but rounding can change their signs and order."""
        sizes, directions = jnp.linalg.eigh(self.covariance)
        return Rooted(self.mean, einsum("ak,bk->ab", directions * jnp.sqrt(jnp.maximum(sizes, 0)), directions))


class Rooted(Part):
    """A Gaussian law with a square root of its covariance, ready to be drawn from."""

    mean: Float[Array, " states"]
    root: Float[Array, "states states"]

    def draw(self, noise: Noise) -> Float[Array, " states"]:
        return self.mean + einsum("ab,b->a", self.root, noise.normal(len(self.mean))[:, 0])


class System(NamedTuple):
    """s[t] = s[t-1] + drift·s[t-1] + a shock of covariance `shocks`, and the scores are readout·s[t].

    A `drift` that is a vector stands for a diagonal matrix. `start` is the stationary covariance.
    """

    drift: Float[Array, "states ..."]
    shocks: Float[Array, "states states"]
    readout: Float[Array, "columns states"]
    start: Float[Array, "states states"]

    def moved(self, law: Gaussian) -> Gaussian:
        def pushed(matrix: Array) -> Array:
            if self.drift.ndim == 1:
                return matrix + self.drift[:, None] * matrix
            return matrix + einsum("ab,bc->ac", self.drift, matrix)

        covariance = pushed(pushed(law.covariance).T) + self.shocks
        return Gaussian(pushed(law.mean[:, None])[:, 0], (covariance + covariance.T) / 2)


class Filtered(NamedTuple):
    """`last` is the state's law given all steps. The others hold for each step, given those before it."""

    last: Gaussian
    log_densities: Float[Array, "steps channels"]
    watched: Gaussian | None


def run_filter(
    system: System,
    seen: Scores,
    columns: Int[Array, "steps channels"] | None = None,
    watch: Float[Array, "rows states"] | None = None,
) -> Filtered:
    """Filter scores of shape (steps, channels). Channels are taken in turn, so no matrix is inverted.

    `columns` has the row of the readout that each score is seen through, if that is not its channel's own. `watch`
    asks for the predicted law of those combinations of the state.
    """

    @jax.checkpoint
    def step(law: Gaussian, now: tuple[Scores, Array | None]) -> tuple[Gaussian, tuple[Array, Gaussian | None]]:
        law, watched = system.moved(law), None
        if watch is not None:
            watched = Gaussian(einsum("ra,a->r", watch, law.mean), einsum("ra,ab,sb->rs", watch, law.covariance, watch))
        rows = system.readout if now[1] is None else system.readout[now[1]]
        law, log_densities = loops.scan(_updated, law, (rows, now[0]))
        return law, (log_densities, watched)

    last, each = loops.scan(step, Gaussian(jnp.zeros_like(system.start[0]), system.start), (seen, columns))
    return Filtered(last, *each)


def _updated(law: Gaussian, observation: tuple[Float[Array, " states"], Scores]) -> tuple[Gaussian, Array]:
    row, seen = observation
    towards, mean = jnp.sum(law.covariance * row, axis=1), jnp.sum(row * law.mean)
    deviation = jnp.sqrt(jnp.maximum(jnp.sum(row * towards), 8 * jnp.finfo(row.dtype).eps) + seen.noise)
    shift, learned = _within((seen.low - mean) / deviation, (seen.high - mean) / deviation)
    gain = towards / deviation
    updated = Gaussian(law.mean + shift * gain, law.covariance - learned * jnp.outer(gain, gain))
    return updated, seen.log_density(mean, deviation)


def _within(low: Array, high: Array) -> tuple[Array, Array]:
    """The mean of a standard Gaussian that lies between the two, and the share of its variance that is gone."""
    is_point = (high - low < 0.01) | (low > _FURTHEST) | (high < -_FURTHEST)
    ends = jnp.where(is_point, jnp.array([-1, 1]), jnp.stack([low, high]))
    densities = jnp.exp(norm.logpdf(ends) - log_mass(*ends))
    mean = densities[0] - densities[1]
    learned = mean**2 - (ends[0] * densities[0] - ends[1] * densities[1])
    nearest = jnp.where(low > 0, low, high)
    return jnp.where(is_point, nearest, mean), jnp.where(is_point, 1, jnp.clip(learned, 0, 1))
