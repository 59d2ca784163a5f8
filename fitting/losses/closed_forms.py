"""Losses that set a model's closed forms beside the data's figures: correlations, joint moments and time scales."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jtraffic.engine.parameters import einsum, numbers, parameter, require
from jtraffic.fitting.losses.base import Loss
from jtraffic.models.wrappers.base import Annotation, unwrap
from jtraffic.stats.correlation import in_bins, lag_bins, pooled_correlation
from jtraffic.stats.moments import Order, joint_moments, moment_orders
from jtraffic.trace import Trace

_EXACT_LAGS, _LAG_RATIO = 16, 1.12
_LEAST_PAIRS = 4
_ENOUGH_PAIRS = 400  # beyond this a model's own misfit outweighs the sampling error


class CorrelationLoss(Loss):
    """The weighted mean square of a model's errors of auto- and cross-correlation.

    Each target is compared with the mean of the model's correlations at a few `lags`.

    Build one with `from_trace`.

    Args:
        lags: For each bin, the lags that stand for it.
        target: For each bin, a matrix of correlations.
        weights: Of the same shape.
    """

    lags: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    target: Float[Array, "bins channels channels"] = parameter()
    weights: Float[Array, "bins channels channels"] = parameter()

    @classmethod
    def from_trace(cls, trace: Trace | Sequence[Trace]) -> Self:
        """Each of the first lags, then means over bins of equal ratio out to a tenth of the (longest) recording.

        Args:
            trace: A trace, or several recordings of one source.
        """
        recordings = [trace] if isinstance(trace, Trace) else trace
        return cls.from_series([recording.values for recording in recordings])

    @classmethod
    def from_series(cls, series: Sequence[Float[np.ndarray, "_ channels"]], edges: np.ndarray | None = None) -> Self:
        edges = lag_bins(max(map(len, series))) if edges is None else edges
        return cls.from_bins(edges, in_bins(pooled_correlation(series, edges[-1] - 1), edges))

    @classmethod
    def from_bins(cls, edges: np.ndarray, target: np.ndarray, trust: np.ndarray | float = 1.0) -> Self:
        low, widths = edges[:-1], np.diff(edges)
        # Two neighbouring lags stand for a bin, so that a part that alternates cancels as it does in the target.
        lags = np.stack([low + (widths - 1) // 2, low + (widths - 1) // 2 + (widths > 1)], axis=1)
        # A queue feels the sum over a bin, so each octave of lags counts about alike.
        weights = (widths / np.maximum(low, 2))[:, None, None] * trust
        return cls(tuple(map(tuple, lags.tolist())), target, np.broadcast_to(weights, target.shape))

    def predict(self, model: Any, lags: np.ndarray) -> Float[Array, "lags channels channels"]:
        return model.correlation(lags)

    def errors(self, model: Any) -> Float[Array, "bins channels channels"]:
        lags = np.array(self.lags)
        unique, place = np.unique(lags, return_inverse=True)
        return self.predict(model, unique)[place.reshape(lags.shape)].mean(axis=1) - self.target

    def __call__(self, model: Any, key: Key[Array, ""] | None = None) -> Float[Array, ""]:
        return jnp.sum(self.weights * self.errors(model) ** 2) / jnp.sum(self.weights)


class JointMomentLoss(Loss):
    """The mean square of a model's relative errors in E[Z[t]^k · Z[t+h]^l], over a chosen set of (k, l, h).

    It works for every marginal of a `TransformedGaussian`. `target` is held in powers of `unit`.

    Build one with `from_targets` or `from_trace`.

    Args:
        orders: Each (k, l, h).
        channel: Its name, or None for the first.
        target: A moment for each order.
        unit: A typical value of the channel.
    """

    orders: tuple[Order, ...] = eqx.field(static=True)
    channel: str | None = eqx.field(static=True)
    target: Float[Array, " orders"] = parameter()
    unit: Float[Array, ""] = parameter()

    @classmethod
    def from_targets(cls, targets: Mapping[Order, float], *, channel: str | None = None) -> Self:
        """The loss that aims at given moments.

        Args:
            targets: A mapping from (k, l, h) to E[Z[t]^k · Z[t+h]^l]; (1, 0, 0) is the mean.
            channel: Its name; by default the first.

        Raises:
            InputError: If a moment is zero, or an order is out of range.
        """
        require(isinstance(targets, Mapping), f"expected a mapping such as {{(1, 1, 1): 1.3}}, not {targets!r:.80}")
        orders, values = moment_orders(list(targets)), np.asarray(numbers("the moments", list(targets.values())))
        powers = np.array(orders)[:, :2].sum(axis=1)
        require(powers.all() and values.all(), "errors are relative, so no moment can be zero, nor both its powers")
        unit = abs(values[powers.argmin()]) ** (1 / powers.min())
        return cls(orders, channel, values / unit**powers, unit)

    @classmethod
    def from_trace(cls, trace: Trace | Sequence[Trace], orders: Iterable[Order], *, channel: str | None = None) -> Self:
        """With the moments of a trace, or of several recordings, as the targets.

        Args:
            trace: A trace, or several recordings of one source.
            orders: Each (k, l, h).
            channel: Its name; by default the first.

        Raises:
            InputError: If a moment is zero, or an order is out of range.
        """
        recordings, orders = [trace] if isinstance(trace, Trace) else trace, moment_orders(orders)
        channel = recordings[0].channels[0] if channel is None else channel
        each = [joint_moments(recording[channel], orders) for recording in recordings]
        pooled = np.average(each, axis=0, weights=[len(recording) for recording in recordings])
        zeros = [order for order, moment in zip(orders, pooled, strict=True) if not moment]
        require(not zeros, f"the moments {zeros} of {channel!r} are zero, so they have no relative error: drop them")
        return cls.from_targets(dict(zip(orders, pooled, strict=True)), channel=channel)

    def errors(self, model: Any) -> Float[Array, " orders"]:
        """The model's moments over the targets, less 1."""
        model = unwrap(model, Annotation)
        require(hasattr(model, "joint_moments"), f"a {type(model).__name__} has no closed form for joint moments")
        return model.joint_moments(self.orders, channel=self.channel, unit=self.unit) / self.target - 1

    def __call__(self, model: Any, key: Key[Array, ""] | None = None) -> Float[Array, ""]:
        return jnp.mean(self.errors(model) ** 2)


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
