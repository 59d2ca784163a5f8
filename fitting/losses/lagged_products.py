"""Correlations of simulated streams at every time scale, which hold a model in place while its queue is refitted.

The correlation of a default fit costs as much to compile and to differentiate as the simulation itself, while
these come almost free from streams that are there already.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jtraffic.engine.parameters import Module, parameter, require
from jtraffic.trace import Trace

_PAIRED = 3  # channels whose cross-correlations are held; gap and size come first
_SPAN = 16  # lags at each scale; the next scale has the means of this many values


class LaggedProducts(Module):
    """A trace's lagged products, in units of its standard deviations and about its own means."""

    target: Float[Array, "scales span pairs"] = parameter()
    means: Float[Array, " channels"] = parameter()
    gains: Float[Array, " channels"] = parameter()
    channels: tuple[str, ...] = eqx.field(static=True)  # those that vary

    @classmethod
    def from_recordings(cls, recordings: Sequence[Trace], window: int) -> "LaggedProducts":
        first = recordings[0]
        values = np.concatenate([recording.values for recording in recordings]) if recordings[1:] else first.values
        kept = [i for i, name in enumerate(first.channels) if np.ptp(values[:, i]) and name not in first.labels] or [0]
        kept.sort(key=lambda i: first.channels[i] not in ("gap", "size"))
        means, gains = values.mean(axis=0)[kept], 1 / np.array([values[:, i].std() or 1 for i in kept])
        scales = int(np.log(window / 2) / np.log(_SPAN))
        long = [recording for recording in recordings if len(recording) >= window]
        each = [_products(((part.values[:, kept] - means) * gains).T[:, None], scales) for part in long]
        target = np.average(each, axis=0, weights=[len(part) for part in long])
        return cls(target, means, gains, tuple(first.channels[i] for i in kept))

    def error(self, channels: Sequence[str], columns: Sequence[Float[Array, "streams events"]]) -> Float[Array, ""]:
        """The mean square error, with each octave of lags counting alike."""
        require(set(self.channels) <= set(channels), f"the model has {channels}, but the trace {self.channels}")
        scaled = [
            (columns[channels.index(name)] - self.means[i]) * self.gains[i] for i, name in enumerate(self.channels)
        ]
        with jax.default_matmul_precision("highest"):
            errors = _products(scaled, len(self.target)) - self.target
        # A channel's variance is its marginal's affair, and in a heavy tail it is mostly chance.
        errors = errors.at[0, 0].multiply(np.array([i != j for i, j in _pairs(len(scaled))], errors.dtype))
        weights = 1 / np.maximum(np.arange(_SPAN, dtype=errors.dtype), 2)
        return jnp.sum(jnp.mean(errors**2, axis=(0, 2)) * weights) / weights.sum()


def _pairs(channels: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(channels) for j in range(channels) if i == j or max(i, j) < _PAIRED]


def _products(
    series: Sequence[Float[np.ndarray | Array, "streams events"]] | np.ndarray, scales: int
) -> np.ndarray | Array:
    """Means of products at lags under `_SPAN`, within blocks of that many values: a few matrix products."""
    xp, steps = series[0].__array_namespace__(), np.arange(_SPAN)
    diagonals = ((steps[:, None] - steps).ravel() == steps[:, None]) / (_SPAN - steps[:, None])
    grams = []
    for _ in range(scales):
        blocks = [values[:, : values.shape[1] // _SPAN * _SPAN].reshape(-1, _SPAN) for values in series]
        grams += [blocks[i].T @ blocks[j] / len(blocks[i]) for i, j in _pairs(len(series))]
        series = [block.mean(axis=1).reshape(len(series[0]), -1) for block in blocks]
    products = xp.stack(grams).reshape(-1, _SPAN**2) @ diagonals.T.astype(series[0].dtype)
    return xp.swapaxes(products.reshape(scales, -1, _SPAN), 1, 2)
