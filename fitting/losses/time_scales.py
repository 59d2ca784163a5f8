"""How a series' variance is spread over time scales, as a loss."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jtraffic.engine.parameters import einsum, parameter
from jtraffic.fitting.losses.base import Loss

_EXACT_LAGS, _LAG_RATIO = 16, 1.12
_LEAST_PAIRS = 4
_ENOUGH_PAIRS = 400  # beyond this a model's own misfit outweighs the sampling error


class ScaleLoss(Loss):
    """Compares Allan variances: half the mean square difference between the means of neighbouring blocks.

    Blocks are 1, 2, 4 and more samples long. Unlike sample correlations these need no estimate of the mean, so long
    memory does not bias them. Each is a weighted sum of the autocovariance, which is interpolated between `lags`.

    It takes a model of one channel. With `memory_only` it compares only the coarser half of the scales, each as a share
    of the variance within a recording. Their slope alone would take a drift for H near 1, where every stream keeps to
    a level of its own.
    """

    lags: tuple[int, ...] = eqx.field(static=True)
    kernel: Float[Array, "scales lags"] = parameter()
    target: Float[Array, " scales"] = parameter()
    weights: Float[Array, " scales"] = parameter()
    memory_only: bool = eqx.field(static=True)

    @classmethod
    def from_series(cls, series: Sequence[Float[np.ndarray, " _"]], *, memory_only: bool = False) -> "ScaleLoss":
        """From one or more recordings, with no block that spans two."""
        octaves = max(1, (max(map(len, series)) // (2 * _LEAST_PAIRS)).bit_length())
        sizes = [2**octave for octave in range(octaves)]
        totals = [np.cumsum(np.append(0, part - part[0])) for part in series]
        target, pairs = np.array([_allan_variance(totals, size) for size in sizes]).T
        lags = list(range(_EXACT_LAGS))
        while lags[-1] < 2 * sizes[-1]:
            lags.append(round(lags[-1] * _LAG_RATIO))
        kernel = np.stack([_kernel(size, np.array(lags)) for size in sizes])
        weights = 1 / (1 / pairs + 1 / _ENOUGH_PAIRS)
        return cls(tuple(lags), kernel, np.maximum(target, 1e-6 * target.max()), weights / weights.sum(), memory_only)

    def errors(self, covariance: Float[Array, " lags"]) -> Float[Array, " scales"]:
        """Logarithms of the model's Allan variances over the data's, from the model's autocovariance at `lags`."""
        ratios = einsum("sl,l->s", self.kernel, covariance) / self.target
        return jnp.log(jnp.maximum(ratios, 1e-12))

    def of_covariance(self, covariance: Float[Array, " lags"]) -> Float[Array, ""]:
        return jnp.sum(self.weights * self.errors(covariance) ** 2)

    def __call__(self, model: Any, key: Key[Array, ""] | None = None) -> Float[Array, ""]:
        correlation, first = model.correlation(np.array(self.lags))[:, 0, 0], len(self.target) // 2
        if not self.memory_only:
            return self.of_covariance(correlation * model.variance()[0])
        factor = self.target.sum() / einsum("sl,l->", self.kernel, correlation)
        return jnp.average(self.errors(correlation * factor)[first:] ** 2, weights=self.weights[first:])


def _allan_variance(totals: Sequence[np.ndarray], size: int) -> tuple[float, float]:
    """The Allan variance of overlapping blocks, from running sums, and the number of disjoint pairs of blocks."""
    stride = max(1, size // 4)
    reach = size // stride
    sampled = [total[::stride] for total in totals if len(total) > 2 * size]
    steps = np.concatenate([part[2 * reach :] - 2 * part[reach:-reach] + part[: -2 * reach] for part in sampled])
    return np.mean(steps**2) / (2 * size**2), len(steps) / (2 * reach)


def _kernel(size: int, lags: np.ndarray) -> Float[np.ndarray, " lags"]:
    every = np.arange(2 * size)
    weights = np.where(every <= size, 2 * size - 3 * every, every - 2 * size) / size**2
    weights[0] /= 2
    below = np.searchsorted(lags, every, "right") - 1
    share = (every - lags[below]) / np.diff(lags)[below]
    return np.bincount(below, weights * (1 - share), len(lags)) + np.bincount(below + 1, weights * share, len(lags))
