"""Events that come in batches, and the share of a batch that each fills."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import parameter, require
from jtraffic.engine.process import Columns, safe_power, to_correlation, whole_lags
from jtraffic.marginals.base import Marginal, expansions, variances
from jtraffic.marginals.hermite import CENTRES
from jtraffic.models.wrappers.base import Wrapper

_REACH, _HARMONICS = 256, 48  # of the closed form for the rhythm of batches
_WHOLE = 2**24  # the running sum is an integer, so that it rounds alike in blocks of any size


class Batched(Wrapper):
    """The inner model's `gap`, between 0 and 1, is the share of a batch that an event fills.

    An event opens a batch when the running sum of the shares passes a whole number. Its gap then comes from `between`,
    and otherwise from `within`. Even shares give batches of one size, and independent ones about Poisson sizes; a
    threshold on a Gaussian cannot make them that regular. The gap's autocorrelation takes sums of shares to be gamma
    distributed, and leaves out the rhythm of batches past lag 256; the other closed forms are exact.
    """

    within: Marginal
    between: Marginal

    def prepare(self, steps: int) -> tuple[Any, Any, Any, Array]:
        means = expansions((self.within, self.between)).mean
        return self.model.prepare(steps), self.within.prepare(), self.between.prepare(), means[1] - means[0]

    def start(self, plan: tuple[Any, ...], noise: Noise) -> tuple[Any, Array]:
        return self.model.start(plan[0], noise.fork(0)), noise.fork(1).below(_WHOLE).astype(jnp.uint32)

    def advance(self, plan: tuple[Any, ...], state: tuple[Any, Array], noise: Noise, steps: int) -> tuple[Any, Columns]:
        inner, columns = self.model.advance(plan[0], state[0], noise.fork(0), steps)
        index = self.channels.index("gap")
        share = jnp.clip(columns[index], 0, 1)
        parts = jnp.round(lax.stop_gradient(share) * _WHOLE).astype(jnp.uint32)
        filled = (state[1] + jnp.cumsum(parts)) % _WHOLE
        gaussian, own = noise.fork(1).normal(steps)[:, 0], noise.fork(2)
        between = self.between.sample(plan[2], gaussian, own)
        gap = jnp.where(filled < parts, between, self.within.sample(plan[1], gaussian, own))
        # An opening has no slope, so the gradient is that of the gap's expectation.
        gap += lax.stop_gradient(plan[3]) * (share - lax.stop_gradient(share))
        return (inner, filled[-1]), (*columns[:index], gap, *columns[index + 1 :])

    @jax.jit
    def mean(self) -> Float[Array, " channels"]:
        index, inner = self.channels.index("gap"), self.model.mean()
        within, between = expansions((self.within, self.between)).mean
        return inner.at[index].set(within + inner[index] * (between - within))

    @jax.jit
    def variance(self) -> Float[Array, " channels"]:
        index, laws = self.channels.index("gap"), (self.within, self.between)
        share, expanded = self.model.mean()[index], expansions(laws)
        within, between = variances(laws, expanded)
        apart = share * (1 - share) * (expanded.mean[1] - expanded.mean[0]) ** 2
        return self.model.variance().at[index].set((1 - share) * within + share * between + apart)

    def correlation(self, lags: Any) -> Float[Array, "lags channels channels"]:
        lags, near = whole_lags(lags), np.arange(_REACH + 1, dtype=np.int32)
        inner = self.model.correlation(lags.__array_namespace__().concatenate([near, lags]))
        return self._correlation(inner[: len(near)], inner[len(near) :], lags)

    @jax.jit
    def _correlation(self, near: Array, inner: Array, lags: Array) -> Array:
        index, variance = self.channels.index("gap"), self.model.variance()
        within, between = expansions((self.within, self.between)).mean
        spread = safe_power(variance, 0.5).at[index].mul(between - within)
        rhythm = _rhythm(self.model.mean()[index], near[:, index, index] * variance[index])
        extra = jnp.where(abs(lags) <= _REACH, rhythm[jnp.clip(abs(lags), 1, _REACH) - 1], 0) * (between - within) ** 2
        return to_correlation((inner * spread[:, None] * spread).at[:, index, index].add(extra), self.variance(), lags)

    def summary(self) -> str:
        size = 1 / float(self.model.mean()[self.channels.index("gap")])
        return f"{self.model.summary()}; batches of {size:.3g} events on average"

    def check(self) -> None:
        require("gap" in self.channels, "a model of batches needs the channel gap")


def _rhythm(share: Array, autocovariance: Float[Array, " reach+1"]) -> Float[Array, " reach"]:
    """What rounding adds to the autocovariance of the openings, from lag 1.

    With S the sum of h shares and {S} its fraction, the count of openings has variance Var S + E[{S}·(1 - {S})]. The
    second term is 1/6 - Σ E[cos 2πkS] / (πk)², and half its second difference in h is the result.
    """
    dtype = autocovariance.dtype
    mean = share * jnp.arange(1, _REACH + 2, dtype=dtype)[:, None]
    variance = jnp.maximum(jnp.cumsum(2 * jnp.cumsum(autocovariance) - autocovariance[0]), 1e-10)[:, None]
    harmonic = np.pi * jnp.arange(1, _HARMONICS + 1, dtype=dtype)
    shape, turn = mean**2 / variance, 2 * harmonic * variance / mean
    cosines = jnp.exp(-shape / 2 * jnp.log1p(turn**2)) * jnp.cos(shape * jnp.arctan(turn))
    rounding = jnp.pad(1 / 6 - jnp.sum(cosines / harmonic**2, axis=1), (1, 0))
    return jnp.diff(rounding.at[1].set(share * (1 - share) - autocovariance[0]), 2) / 2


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
