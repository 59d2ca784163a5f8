"""Gaussian scores of many sources: each has its own bank of poles, and all share a few shocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jtraffic.engine.control import loops, recurrence
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Part, einsum, parameter, require
from jtraffic.filtering.events import Start
from jtraffic.filtering.scores import Scores, log_mass, log_pdf

_OWN = 0.02  # of an error's variance that the likelihood leaves to its source, however alike the sources are

States = Float[Array, "poles sources"]


class Known(NamedTuple):
    """The law of each source's states, given its own past."""

    mean: States
    covariance: Float[Array, "poles poles sources"]


class SharedBank(Part):
    """A score is a weighted sum of first-order autoregressions of variance 1. The cost is linear in the sources.

    Attributes:
        lives: The logarithm of each pole's time constant, in steps.
        weights: The logarithm of the variance that each pole gives each source.
        loadings: What a pole's shock in a source takes from each common factor, over what it has of its own.
    """

    lives: Float[Array, " poles"] = parameter()
    weights: States = parameter()
    loadings: Float[Array, "poles sources factors"] = parameter()

    @property
    def rates(self) -> Float[Array, "poles 1"]:
        """Of decay in a step."""
        return jnp.exp(-self.lives)[:, None]

    def mixing(self) -> tuple[States, Float[Array, "poles sources factors"]]:
        """The weights of a source's own shock and of the factors, whose squares add up to 1."""
        own = jax.lax.rsqrt(1 + jnp.sum(self.loadings**2, axis=-1))
        return own, self.loadings * own[..., None]

    def shocks(self, noise: Noise, steps: int) -> Float[Array, "steps poles sources"]:
        (own, shared), (poles, sources, factors) = self.mixing(), self.loadings.shape
        shocks = noise.fork(0).normal(steps, poles * sources).reshape(steps, poles, sources) * own[None]
        if not factors:
            return shocks
        common = noise.fork(1).normal(steps, poles * factors).reshape(steps, poles, factors)
        return shocks + einsum("tpf,psf->tps", common, shared)

    def advance(self, state: States, noise: Noise, steps: int) -> tuple[States, Float[Array, "steps sources"]]:
        drift, gains = jnp.expm1(-self.rates), jnp.exp(self.weights / 2)
        pushes = self.shocks(noise, steps) * jnp.sqrt(-jnp.expm1(-2 * self.rates))[None]

        def step(state: States, push: States) -> tuple[States, Array]:
            state += drift * state + push
            return state, jnp.sum(state * gains, axis=0)

        def at_once() -> tuple[States, Array]:
            states = recurrence.autoregression(drift, state[None], pushes)
            return states[-1], jnp.sum(states * gains[None], axis=1)

        return loops.in_turn_or_at_once(lambda: loops.scan(step, state, pushes), at_once)()

    def correlation(self, lag: Float[Array, ""]) -> Float[Array, "sources sources"]:
        shares, decay = jax.nn.softmax(self.weights, axis=0), jnp.exp(-abs(lag) * self.rates)
        shared = self.mixing()[1] * jnp.sqrt(shares)[..., None]
        between = einsum("psf,ptf->st", shared * decay[..., None], shared)
        return jnp.where(jnp.eye(len(between), dtype=bool), jnp.diag(jnp.sum(shares * decay, axis=0)), between)

    def prior(self) -> Known:
        identity = jnp.eye(len(self.lives), dtype=self.lives.dtype)[..., None]
        return Known(jnp.zeros_like(self.weights), identity * jnp.ones_like(self.weights)[None])

    def filter(
        self, known: Known, scores: Scores, seen: Bool[Array, "rows sources"], steps: Float[Array, " rows"]
    ) -> tuple[Known, Float[Array, " rows"]]:
        """A Kalman filter for each source, over rows that lie so many `steps` apart, and each row's log density.

        An interval of scores is taken in by its first two moments.
        """
        gains, stationary = jnp.exp(self.weights / 2), self.prior().covariance

        def take_in(known: Known, row: tuple[Scores, Array, Array]) -> tuple[Known, tuple[Array, Array]]:
            score, is_seen, apart = row
            mean = known.mean + known.mean * jnp.expm1(-apart * self.rates)
            fading = jnp.expm1(-apart * (self.rates[:, None] + self.rates[None]))
            covariance = known.covariance + (known.covariance - stationary) * fading
            joint = jnp.sum(covariance * gains[None], axis=1)
            expected, deviation = jnp.sum(mean * gains, axis=0), jnp.sqrt(abs(jnp.sum(joint * gains, axis=0)) + 1e-5)
            error, left = _within((score.low - expected) / deviation, (score.high - expected) / deviation)
            pull = jnp.where(is_seen, 1 / deviation, 0)[None] * joint
            known = Known(mean + pull * error[None], covariance - pull[:, None] * (pull * (1 - left)[None])[None])
            return known, (jnp.where(is_seen, score.log_density(expected, deviation), 0), error)

        known, (densities, errors) = loops.scan(take_in, known, (scores, seen, steps))
        return known, densities.sum(axis=1) + jnp.where(seen.all(axis=1), self._log_copula(errors), 0)

    def _log_copula(self, errors: Float[Array, "rows sources"]) -> Float[Array, " rows"]:
        """The sources' errors are taken to be as correlated as their shocks. This is Woodbury's identity."""
        if not self.loadings.size:
            return jnp.zeros_like(errors[:, 0])
        shares = jax.nn.softmax(self.weights + jnp.log(-jnp.expm1(-2 * self.rates)), axis=0)
        shared = jnp.hstack(self.mixing()[1] * jnp.sqrt((1 - _OWN) * shares)[..., None])
        own = 1 - jnp.sum(shared**2, axis=1)
        weighted = shared / own[:, None]
        root = jnp.linalg.cholesky(jnp.eye(shared.shape[1], dtype=own.dtype) + einsum("sf,sg->fg", shared, weighted))
        common = jax.scipy.linalg.solve_triangular(root, einsum("sf,ts->ft", weighted, errors), lower=True)
        squares = jnp.sum(errors**2 * (1 / own - 1)[None], axis=1) - jnp.sum(common**2, axis=0)
        return -(squares + jnp.log(own).sum()) / 2 - jnp.log(jnp.diag(root)).sum()

    def check(self) -> None:
        shape = len(self.lives), self.weights.shape[-1]
        fits = self.lives.ndim == 1 and self.weights.shape == self.loadings.shape[:-1] == shape
        require(fits, "a shared bank needs a weight and loadings for each pole and source")


class BankStart(Start):
    """It moves a stationary state, so that the sources' doubts about their states are as correlated as their shocks."""

    mean: States
    root: Float[Array, "sources poles poles"]

    @classmethod
    def of(cls, known: Known) -> "BankStart":
        jitter = 1e-4 * jnp.eye(len(known.mean), dtype=known.mean.dtype)[None]
        return cls(known.mean, jnp.linalg.cholesky(jnp.moveaxis(known.covariance, -1, 0) + jitter))

    def draw(self, state: tuple[States, Array], noise: Noise) -> tuple[States, Array]:
        return self.mean + einsum("spq,qs->ps", self.root, state[0]), state[1]


def _within(low: Array, high: Array) -> tuple[Array, Array]:
    """The mean and the variance of a standard Gaussian within an interval, which may be a point."""
    is_point = (high - low < 0.05) | (low > 5) | (high < -5)
    nearest = jnp.where(high - low < 0.05, (low + high) / 2, jnp.clip(0, low, high))
    low, high = jnp.where(is_point, 0, low), jnp.where(is_point, 1, high)
    at_low, at_high = (jnp.exp(log_pdf(end) - log_mass(low, high)) for end in (low, high))
    variance = 1 + low * at_low - high * at_high - (at_low - at_high) ** 2
    return jnp.where(is_point, nearest, at_low - at_high), jnp.where(is_point, 0, jnp.clip(variance, 0, 1))
