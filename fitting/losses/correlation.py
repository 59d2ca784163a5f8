"""A trace's correlations at all lags, as a loss."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jtraffic.engine.parameters import parameter
from jtraffic.fitting.losses.base import Loss
from jtraffic.stats.correlation import in_bins, lag_bins, pooled_correlation
from jtraffic.trace import Trace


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
