"""Five estimators of the Hurst parameter H of a series, such as load per slot (not of its running sum). NumPy only."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from jtraffic.errors import InputError, require
from jtraffic.stats import scaling
from jtraffic.stats.scaling import Points

MIN_LENGTH = 128
_QUANTILE = 1.96
_WHITTLE_GRID = np.arange(0.01, 2.005, 0.01)

Scales = tuple[float, float]
Batch = Float[np.ndarray, "..."]


class HurstEstimate(NamedTuple):
    """H, and its 95% interval under a Gaussian law. NaN stands for no interval, or for a constant series."""

    hurst: Batch
    low: Batch
    high: Batch


def estimate_hurst(series: Any, method: str = "wavelet", *, scales: Scales | None = None) -> HurstEstimate:
    """Estimate the Hurst parameter.

    The result is not forced into (0, 1): 1 or more means a drift, or a running sum passed in place of its steps; 0 or
    less, a series differenced too often.

    Args:
        series: Values along the last axis; leading axes are a batch.
        method: "variance_time", "rescaled_range", "periodogram", "whittle" or "wavelet".
        scales: The shortest and longest time scale to use, in samples.

    Returns:
        H and its 95% interval, as `hurst`, `low` and `high`.

    Raises:
        InputError: If the method is unknown, or the series is too short.
    """
    require(method in _METHODS, f"method is {method!r}; choose from {', '.join(_METHODS)}")
    if scales is not None and (np.shape(scales) != (2,) or not 0 < scales[0] < scales[1]):
        raise InputError(f"scales must be a shortest and a longest number of samples, not {scales!r}")
    values = scaling.centred(series)
    (measure, read), length = _METHODS[method], values.shape[-1]
    require(length >= MIN_LENGTH, f"a Hurst estimate needs {MIN_LENGTH} values or more, not {length}")
    return _estimate(read, measure(values), length, scales)


def summarise(series: Any) -> dict[str, Any]:
    """Every estimator's `hurst`, `low` and `high` for one series, None where there is none, and their `meaning`."""
    values = np.asarray(series, np.float64).ravel()
    result: dict[str, Any] = {method: dict.fromkeys(HurstEstimate._fields) for method in _METHODS}
    if len(values) < MIN_LENGTH:
        return result | {"meaning": f"Too short to tell: an estimate needs {MIN_LENGTH} values."}
    if np.ptp(values) <= 1e-9 * abs(values).max():
        return result | {"meaning": "The series is constant, so it has no Hurst parameter."}
    values = values / abs(values).max()
    curves = {measure: measure(values) for measure in {measure for measure, _ in _METHODS.values()}}
    for method, (measure, read) in _METHODS.items():
        estimate = _estimate(read, curves[measure], len(values), None)._asdict()
        result[method] = {name: float(value) if np.isfinite(value) else None for name, value in estimate.items()}
    return result | {"meaning": _meaning([entry["hurst"] for entry in result.values() if entry["hurst"] is not None])}


def _meaning(estimates: list[float]) -> str:
    if len(estimates) < 3:
        return "The series repeats itself or hardly varies, so it has no Hurst parameter."
    middle, (low, *_, high) = np.median(estimates), sorted(estimates)
    if middle >= 1.05:
        advice = "For a running sum, such as timestamps or bytes so far, estimate on its differences."
        return f"Above 1, which no stationary series gives: it drifts, or it is a running sum. {advice}"
    if middle <= 0:
        return "At or below 0, which no self-similar series gives: it is periodic, or was differenced once too often."
    if middle < 0.42:
        text = "Below 0.5: highs and lows cancel over time, as in a paced or periodic source."
    elif middle < 0.58:
        text = "Near 0.5: no sign of long memory; bursts average out quickly."
    else:
        text = "Above 0.5: long memory, or a slow drift; bursts persist over many time scales."
    if high >= 1:
        text += " An estimate of 1 or more points to a drift or to strong short-range correlation."
    if low <= 0:
        text += " An estimate of 0 or less points to a cycle."
    if high - low > 0.2:
        text += " The estimators weigh time scales differently and disagree, so no single H describes this series."
    return text


def _estimate(read: Callable[..., Any], points: Points, length: int, scales: Scales | None) -> HurstEstimate:
    with np.errstate(divide="ignore", invalid="ignore"):
        hurst, error = read(points, length, scales)
    hurst = np.where(np.isfinite(hurst), hurst, np.nan)[()]
    return HurstEstimate(hurst, hurst - _QUANTILE * error, hurst + _QUANTILE * error)


def _variance_time(points: Points, length: int, scales: Scales | None) -> tuple[Batch, float]:
    sizes, variances, _ = _within(points, points.x, scales or (min(4, length // 128), max(8, length // 64)))
    return 1 + _slope(np.log(sizes), np.log(variances))[0] / 2, np.nan


def _rescaled_range(points: Points, length: int, scales: Scales | None) -> tuple[Batch, float]:
    sizes, ratios, _ = _within(points, points.x, scales or (min(32, length // 16), length))
    return _slope(np.log(sizes), np.log(ratios))[0], np.nan


def _periodogram(points: Points, length: int, scales: Scales | None) -> tuple[Batch, float]:
    """Geweke and Porter-Hudak's regression, by default on the lowest length^0.6 frequencies."""
    frequencies, power, _ = _within(points, 1 / points.x, scales or (length**0.4, np.inf))
    slope, error = _slope(np.log(np.sin(np.pi * frequencies)), np.log(power), np.pi**2 / 6)
    return (1 - slope) / 2, error / 2


def _wavelet(points: Points, length: int, scales: Scales | None) -> tuple[Batch, float]:
    """Abry and Veitch's weighted regression, with the bias of the logarithm taken out."""
    sizes, energies, terms = _within(points, points.x, scales or (min(8, length // 64), np.inf))
    unbiased = np.log(energies) - scipy.special.digamma(terms / 2) + np.log(terms / 2)
    slope, error = _slope(np.log(sizes), unbiased, scipy.special.polygamma(1, terms / 2))
    return (1 + slope) / 2, error / 2


def _whittle(points: Points, length: int, scales: Scales | None) -> tuple[Batch, Batch]:
    """The likelihood of fGn's spectrum, on a grid of H and in narrow bands, then a parabola through its best point."""
    bands = scaling.in_bands(points, 100)
    frequencies, power, terms = _within(bands, 1 / bands.x, scales or (1, np.inf))
    exponent, shares = 2 * _WHITTLE_GRID[:, None] + 1, terms / terms.sum()
    aliases = scipy.special.zeta(exponent, frequencies) + scipy.special.zeta(exponent, 1 - frequencies)
    spectra = np.log(np.sin(np.pi * frequencies) ** 2 * aliases)
    spectra -= (spectra @ shares)[:, None]
    misfit = np.log((power * shares) @ np.exp(-spectra).T)
    best = np.clip(misfit.argmin(axis=-1), 1, len(_WHITTLE_GRID) - 2)
    left, middle, right = (np.take_along_axis(misfit, best[..., None] + side, -1)[..., 0] for side in (-1, 0, 1))
    step = _WHITTLE_GRID[1] - _WHITTLE_GRID[0]
    shift = np.clip((left - right) / np.maximum(2 * (left - 2 * middle + right), 1e-300), -1, 1)
    information = np.gradient(spectra, step, axis=0) ** 2 @ terms
    return _WHITTLE_GRID[best] + step * shift, information[best] ** -0.5


def _within(points: Points, spans: np.ndarray, scales: Scales) -> Points:
    kept = (spans >= scales[0]) & (spans <= scales[1])
    require(kept.sum() >= 2, f"scales {scales} leave no line to fit; the series has {spans.min():g} to {spans.max():g}")
    return Points(points.x[kept], points.y[..., kept], points.terms[kept])


def _slope(x: np.ndarray, y: np.ndarray, variances: Any = 1.0) -> tuple[Batch, float]:
    """The weighted least-squares slope, and its standard error."""
    weights = np.broadcast_to(1 / variances, x.shape)
    offsets = x - np.average(x, weights=weights)
    leverage = weights @ offsets**2
    return y @ (weights * offsets) / leverage, leverage**-0.5


_every_ordinate = functools.partial(scaling.periodogram, per_decade=None)
_METHODS: dict[str, tuple[Callable[[np.ndarray], Points], Callable[..., Any]]] = {
    "variance_time": (scaling.variance_time, _variance_time),
    "rescaled_range": (scaling.rescaled_range, _rescaled_range),
    "periodogram": (_every_ordinate, _periodogram),
    "whittle": (_every_ordinate, _whittle),
    "wavelet": (scaling.wavelet_variance, _wavelet),
}
