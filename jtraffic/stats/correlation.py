"""Auto- and cross-correlation of data and of their ranks. NumPy arrays stay in NumPy, and JAX arrays in JAX."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Array, Float

from jtraffic.errors import InputError

Series = Float[np.ndarray | Array, "... length channels"]
ByLag = Float[np.ndarray | Array, "... lags channels channels"]

_EXACT_LAGS, _BIN_RATIO = 24, 1.3


def lagged_sums(later: Series, earlier: Series, max_lag: int) -> ByLag:
    """Entry [h, i, j] is the sum over t of later[t + h, i]·earlier[t, j], for h from 0 to `max_lag`."""
    xp = later.__array_namespace__()
    size = scipy.fft.next_fast_len(later.shape[-2] + max_lag, real=True)
    first = xp.fft.rfft(xp.swapaxes(later, -1, -2), n=size)
    second = first if earlier is later else xp.fft.rfft(xp.swapaxes(earlier, -1, -2), n=size)

    def pair(i: int, j: int) -> Any:  # one at a time, as a long trace's spectra are large
        return xp.fft.irfft(first[..., i, :] * xp.conj(second[..., j, :]), n=size)[..., : max_lag + 1].copy()

    rows = [xp.stack([pair(i, j) for j in range(earlier.shape[-1])], axis=-1) for i in range(later.shape[-1])]
    return xp.stack(rows, axis=-2)


def correlation(values: Series, max_lag: int) -> ByLag:
    """Entry [h, i, j] estimates Corr(Z_i[t + h], Z_j[t]), for h from 0 to `max_lag`.

    Each series is centred on its own mean, and every lag is divided by the full length. A constant channel has 0, but
    with itself at lag 0.

    Args:
        values: A NumPy or JAX array of shape (..., length, channels).
        max_lag: The longest lag, under the length.

    Returns:
        An array of shape (..., max_lag + 1, channels, channels).

    Raises:
        InputError: If the array has one axis, or the lag is out of range.
    """
    if not hasattr(values, "__array_namespace__") or values.ndim < 2:
        raise InputError("values must be an array of shape (..., length, channels); use x[:, None] for one channel")
    if not 0 <= max_lag < values.shape[-2]:
        raise InputError(f"max_lag is {max_lag}, but it must be from 0 to {values.shape[-2] - 1}, the length less one")
    xp, values = values.__array_namespace__(), values * 1.0  # differences of unsigned integers wrap round
    shifted = values - values[..., :1, :]  # exactly zero for a constant
    centred = shifted - xp.mean(shifted, axis=-2, keepdims=True)
    energy = xp.sum(centred**2, axis=-2, keepdims=True)
    scaled = centred / xp.sqrt(xp.where(energy > 0, energy, 1))
    itself = (np.arange(max_lag + 1) == 0)[:, None, None] & np.eye(values.shape[-1], dtype=bool)
    return xp.where(itself, 1, lagged_sums(scaled, scaled, max_lag))


def autoregression(shocks: Float[np.ndarray, "... length"], pole: float) -> Float[np.ndarray, "... length"]:
    """y[t] = pole * y[t - 1] + shocks[t], from rest, in float64.

    It is solved as a banded triangular system, since `scipy.signal` takes a second to import.
    """
    from scipy.linalg.lapack import dtbtrs

    bands = np.broadcast_to([[1.0], [-pole]], (2, shocks.shape[-1]))
    return dtbtrs(bands, shocks.reshape(-1, shocks.shape[-1]).T, uplo="L", diag="U")[0].T.reshape(shocks.shape)


def lag_bins(events: int) -> np.ndarray:
    reach = max(2, events // 10)
    edges = list(range(min(_EXACT_LAGS, reach) + 1))
    while edges[-1] * _BIN_RATIO <= reach:
        edges.append(round(edges[-1] * _BIN_RATIO))
    return np.array(edges)


def in_bins(correlation: Float[np.ndarray, "lags channels channels"], edges: np.ndarray) -> np.ndarray:
    """The mean over each bin of lags."""
    return np.add.reduceat(correlation, edges[:-1]) / np.diff(edges)[:, None, None]


def pooled_correlation(series: Sequence[Float[np.ndarray, "_ channels"]], max_lag: int) -> np.ndarray:
    """Correlations about the mean of all the series, with no pair that spans two of them."""
    origin, total = series[0][0], sum(map(len, series))
    mean = origin + sum((part - origin).sum(axis=0) for part in series) / total
    spread = np.sqrt(sum(((part - mean) ** 2).sum(axis=0) for part in series) / total)
    scaled = (((part - mean) / np.where(spread > 0, spread, 1)).astype(np.float32) for part in series)
    sums = sum(np.asarray(lagged_sums(part, part, max_lag), np.float64) for part in scaled)
    pairs = sum(np.maximum(len(part) - np.arange(max_lag + 1), 0) for part in series)
    correlation = sums / np.maximum(pairs, 1)[:, None, None]
    np.fill_diagonal(correlation[0], 1)
    return correlation


def normal_scores(values: np.ndarray) -> np.ndarray:
    return scipy.special.ndtri(middle_ranks(values) / len(values))


def middle_ranks(values: np.ndarray) -> np.ndarray:
    """Down each column, from 0.5 on, and shared by ties. `scipy.stats` has this too, but takes a second to import."""
    if values.ndim > 1:
        return np.apply_along_axis(middle_ranks, 0, values)
    _, kinds, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[kinds]
