"""How a series fluctuates at each time scale: the points of the plots from which Hurst parameters are read.

All in NumPy and float64. The last axis is time, and leading axes are a batch.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Float, Int

from jtraffic.errors import InputError, require

MIN_LENGTH = 16
_RANGE_SAMPLES = 2**19  # R/S settles long before every block of a long series has been seen
_DAUBECHIES = np.array([1 + 3**0.5, 3 + 3**0.5, 3 - 3**0.5, 1 - 3**0.5]) / 32**0.5


class Points(NamedTuple):
    """A curve for logarithmic axes: one `x` for the whole batch, and how many terms each `y` is the mean of."""

    x: Float[np.ndarray, " points"]
    y: Float[np.ndarray, "... points"]
    terms: Int[np.ndarray, " points"]


def variance_time(series: Any) -> Points:
    """The variance of the means of blocks, against the block's size. It falls as size^(2H - 2).

    Args:
        series: Values along the last axis; leading axes are a batch.

    Returns:
        The points of the plot, and the number of terms behind each.
    """
    values = centred(series)
    sizes = _sizes(1, values.shape[-1] // 8)
    total = np.concatenate([np.zeros_like(values[..., :1]), np.cumsum(values, axis=-1)], axis=-1)
    variances = [np.diff(total[..., ::size]).var(axis=-1, ddof=1) / size**2 for size in sizes]
    return Points(sizes, np.stack(variances, axis=-1), values.shape[-1] // sizes)


def rescaled_range(series: Any) -> Points:
    """R/S against a block's size: the range of its running sum over its standard deviation. It grows as size^H.

    Args:
        series: Values along the last axis; leading axes are a batch.

    Returns:
        The points of the plot, and the number of terms behind each.
    """
    values = centred(series)
    sizes, ratios, terms = _sizes(4, values.shape[-1] // 4), [], []
    for size in sizes:
        count = values.shape[-1] // size
        blocks = values[..., : count * size].reshape(*values.shape[:-1], count, size)
        blocks = blocks[..., :: max(1, count // max(8, _RANGE_SAMPLES // size)), :]
        blocks = blocks - blocks[..., :1]
        blocks -= blocks.mean(axis=-1, keepdims=True)
        spread = np.sqrt(np.einsum("...t,...t->...", blocks, blocks) / size)
        ratio = np.ptp(np.cumsum(blocks, axis=-1, out=blocks), axis=-1) / np.where(spread > 0, spread, 1)
        ratios.append(ratio.sum(axis=-1) / np.maximum(np.count_nonzero(spread, axis=-1), 1))
        terms.append(blocks.shape[-2])
    return Points(sizes, np.stack(ratios, axis=-1), np.array(terms))


def periodogram(series: Any, *, per_decade: int | None = 12) -> Points:
    """Power against frequency in cycles a sample, with the variance as its mean. Near 0 it goes as frequency^(1 - 2H).

    Args:
        series: Values along the last axis; leading axes are a batch.
        per_decade: Bands a decade in which ordinates are averaged. None gives every one.

    Returns:
        The points of the plot, and the number of terms behind each.
    """
    values = centred(series)
    length = scipy.fft.prev_fast_len(values.shape[-1], real=True)
    transform = scipy.fft.rfft(values[..., :length])[..., 1 : (length + 1) // 2]
    count = transform.shape[-1]
    power = (transform.real**2 + transform.imag**2) / length
    every = Points(np.arange(1, count + 1) / length, power, np.ones(count, int))
    return every if per_decade is None else in_bands(every, per_decade)


def in_bands(points: Points, per_decade: int) -> Points:
    """Evenly spaced points, averaged in bands of equal ratio."""
    require(per_decade >= 1, f"per_decade must be 1 or more, not {per_decade!r}")
    count = len(points.x)
    starts = np.unique((10 ** np.arange(0, np.log10(count), 1 / per_decade)).astype(int)) - 1
    terms = np.diff(starts, append=count)
    return Points(np.add.reduceat(points.x, starts) / terms, np.add.reduceat(points.y, starts, axis=-1) / terms, terms)


def wavelet_variance(series: Any) -> Points:
    """The mean square of the details against their scale, 2, 4, 8 and so on. It grows as scale^(2H - 1).

    The wavelet is Daubechies' with four taps, which is blind to a straight trend.

    Args:
        series: Values along the last axis; leading axes are a batch.

    Returns:
        The points of the plot, and the number of terms behind each.
    """
    smooth, energies, terms = centred(series), [], []
    while (count := smooth.shape[-1] // 2 - 1) >= 4:
        windows = np.lib.stride_tricks.sliding_window_view(smooth, 4, axis=-1)[..., ::2, :]
        detail = np.einsum("...tk,k->...t", windows, _DAUBECHIES[::-1] * [1, -1, 1, -1])
        smooth = np.einsum("...tk,k->...t", windows, _DAUBECHIES)
        energies.append(np.einsum("...t,...t->...", detail, detail) / count)
        terms.append(count)
    return Points(2 ** np.arange(1, len(terms) + 1), np.stack(energies, axis=-1), np.array(terms))


def centred(series: Any) -> Float[np.ndarray, "... length"]:
    """A user's series less its mean; a constant becomes exactly zero."""
    try:
        values = np.asarray(series, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"expected an array of numbers, such as trace['size'], not {type(series).__name__}") from None
    fault = f"the series has shape {values.shape}, but its last axis must be time, with {MIN_LENGTH} values or more"
    advice = "pick one channel of generated streams with x[..., 0]"
    require(values.ndim and values.shape[-1] >= MIN_LENGTH, f"{fault}; {advice}")
    require(np.isfinite(values).all(), "the series holds NaN or infinite values: remove them")
    values = values - values[..., :1]
    values -= values.mean(axis=-1, keepdims=True)
    return values


def _sizes(least: int, most: int) -> Int[np.ndarray, " sizes"]:
    """Block sizes from `least` to `most`, two for each doubling."""
    return np.unique(np.round(least * 2 ** np.arange(0, np.log2(most / least) + 0.01, 0.5)).astype(int))
