"""The bank of poles, by gradient descent: each source's weights, and then the shocks that sources share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Float
from scipy.stats import rankdata

from jtraffic.engine.parameters import einsum
from jtraffic.fitting.calendar.profile import Loads
from jtraffic.fitting.calendar.settings import Settings
from jtraffic.fitting.descent import minimise
from jtraffic.models.calendar.bank import SharedBank
from jtraffic.models.calendar.zones import DAY, HOUR, WEEK

_BANDS = 48  # of frequencies, even in their logarithm
_WHITE = 0.05  # the time constant of the white pole, in steps
_WEIGHTS = 1.0, 1.0, 0.1  # of the correlations over a step, an hour and six hours; the last is the least certain


def fit_bank(scores: Loads, loads: Loads, step: float, settings: Settings) -> tuple[SharedBank, np.ndarray]:
    """A bank whose scores have variance 1, and how many times as widely each source's may vary in the long run.

    The loads show how the sources move together, and their scores what each remembers. Holes are NaN.
    """
    times = np.append(np.geomspace(len(scores), 1, settings.poles - 1), _WHITE)
    start = np.full((len(times), scores.shape[1]), -2.0, np.float32)
    whittle = jax.tree_util.Partial(_whittle, *_spectra(scores, times), np.float32(settings.smoothness))
    weights = np.exp(np.clip(minimise(start, whittle, steps=200, rate=0.25), -9, 1))
    is_slow = times * step > settings.slow_hours * HOUR
    weights[is_slow] *= settings.doubt
    weights[0] += settings.unseen * weights[is_slow].sum(axis=0) / weights.sum(axis=0)
    shares, loadings = weights / weights.sum(axis=0), _loadings(loads, step, times, weights, settings)
    return SharedBank(np.log(times), np.log(shares).round(3), loadings.round(3)), np.sqrt(weights.sum(axis=0).clip(1))


def _spectra(scores: Loads, times: np.ndarray) -> tuple[np.ndarray, ...]:
    """In each band: the periodogram, what each pole would give it with these very holes, and its frequencies' count."""
    count, size = len(scores), scipy.fft.next_fast_len(2 * len(scores), real=True)
    bands = (np.log(np.arange(1, count // 2 + 1)) / np.log(count // 2 + 1) * _BANDS).astype(int)
    counts, lags = np.bincount(bands, minlength=_BANDS), np.arange(count)

    def banded(spectrum: np.ndarray) -> np.ndarray:
        return np.where(counts, np.bincount(bands, spectrum[1:], _BANDS) / np.maximum(counts, 1), 1) + 1e-6

    measured, expected = [], dict[bytes, list[np.ndarray]]()
    for own, seen in zip(scores.T, ~np.isnan(scores.T), strict=True):
        if (holes := seen.tobytes()) not in expected:
            pairs = scipy.fft.irfft(abs(scipy.fft.rfft(seen, size)) ** 2, size)[:count] / seen.sum()
            expected[holes] = [banded(2 * scipy.fft.rfft(pairs * np.exp(-lags / time)).real - 1) for time in times]
        measured.append([banded(abs(scipy.fft.rfft(np.nan_to_num(own))) ** 2 / seen.sum()), *expected[holes]])
    stacked = np.array(measured, np.float32)
    return stacked[:, 0], stacked[:, 1:], counts.astype(np.float32)


def _whittle(measured: Array, poles: Array, counts: Array, smoothness: Array, weights: Array, key: Any) -> Array:
    """Sykulski and others, "The debiased Whittle likelihood"."""
    spectra = einsum("ps,spb->sb", jnp.exp(weights), poles)
    roughness = jnp.sum(jnp.diff(weights[:-1], axis=0) ** 2)
    return jnp.sum(counts[None] * (jnp.log(spectra) + measured / spectra)) + smoothness * roughness


def _loadings(loads: Loads, step: float, times: np.ndarray, weights: np.ndarray, settings: Settings) -> np.ndarray:
    """They match the correlations of changes. The difference from the period before takes out the calendar."""
    factors = min(settings.factors, loads.shape[1])
    if loads.shape[1] == 1:
        return np.zeros((*weights.shape, 0))
    period = next((round(span / step) for span in (WEEK, DAY) if len(loads) * step >= 2 * span), 0)
    apart = loads[period:] - loads[:-period] if period else loads
    lags = np.clip(np.rint(np.array([step, HOUR, 6 * HOUR]) / step), 1, max(len(apart) // 8, 1)).astype(int)
    roots = np.array([_correlation_root(apart[lag:] - apart[:-lag], 2 * factors) for lag in lags], np.float32)
    shares = -weights * np.expm1(-lags[:, None, None] / times[:, None])
    gains = np.sqrt(shares / shares.sum(axis=1, keepdims=True)).astype(np.float32)
    start = np.repeat(roots[1:2, :, :factors], len(times), axis=0)
    return np.asarray(minimise(start, jax.tree_util.Partial(_mismatch, roots, gains), steps=100, rate=0.2), float)


def _correlation_root(changes: Loads, width: int) -> Float[np.ndarray, "sources width"]:
    """The main part of the Gaussian correlations that give the changes' ranks, by a randomised decomposition."""
    ranks = np.column_stack([rankdata(column, nan_policy="omit") for column in changes.T]).astype(np.float32)
    ranks = np.nan_to_num(ranks - (np.isfinite(ranks).sum(axis=0) + 1).astype(np.float32) / 2)
    ranks /= np.linalg.norm(ranks, axis=0) + 1e-9
    basis = np.random.default_rng(0).standard_normal((ranks.shape[1], width), np.float32)
    for _ in range(4):
        basis = np.linalg.qr(ranks.T @ (ranks @ basis))[0]
    squares, axes = np.linalg.eigh((ranks @ basis).T @ (ranks @ basis))
    return (basis @ axes * np.sqrt(np.maximum(squares, 0) * np.pi / 3))[:, ::-1]


def _mismatch(roots: Array, gains: Array, loadings: Array, key: Any) -> Array:
    """The squared errors of all pairs' correlations, found without a matrix of the pairs."""
    shared = loadings * jax.lax.rsqrt(1 + jnp.sum(loadings**2, axis=-1, keepdims=True))
    made = jnp.moveaxis(gains[..., None] * shared[None], 1, 2).reshape(*roots.shape[:2], -1)
    own, mutual = (jnp.sum(einsum("lsf,lsg->lfg", made, other) ** 2, axis=(1, 2)) for other in (made, roots))
    diagonal, real = (jnp.sum(each**2, axis=-1) for each in (made, roots))
    return jnp.sum(np.array(_WEIGHTS, np.float32) * (own - 2 * mutual - jnp.sum((diagonal - real) ** 2, axis=-1)))
