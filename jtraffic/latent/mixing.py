"""Recipes for a mixing matrix G(B) whose outputs are each white and have given cross-correlations.

Laner, Svoboda and Rupp, "Parsimonious Network Traffic Modeling By Transformed ARMA Models", appendix II. A target's
entry [h, i, j] is Corr(X_i[t+h], X_j[t]) for h = 0 to M; its diagonal is ignored.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jtraffic.engine.parameters import require

MAX_LAGS = 128
ByLag = Float[np.ndarray, "lags columns columns"]
Taps = Float[np.ndarray, "taps columns noises"]


def cholesky(target: ByLag) -> Taps:
    """Factor the correlation matrix of 2M + 1 successive vectors, and read each row of the factor as one tap.

    Only 2M + 1 - h pairs in that window are h apart, which tapers the result; so the target is raised to make up.
    """
    window, columns = 2 * len(target) - 1, target.shape[1]
    raised = target / (1 - np.arange(len(target)) / window)[:, None, None]
    by_lag = np.pad(_two_sided(raised), ((len(target) - 1,) * 2, (0, 0), (0, 0)))
    apart = np.subtract.outer(np.arange(window), np.arange(window)) + window - 1
    cross = by_lag[apart].transpose(2, 0, 3, 1).reshape(columns * window, -1)
    cross *= _share_within_reach(-np.linalg.eigvalsh(cross)[0], "they do not make a valid correlation matrix")
    factor = np.linalg.cholesky(cross + (1 + 1e-9) * np.eye(len(cross)))
    return factor.reshape(columns, window, -1).swapaxes(0, 1) / np.sqrt(window)


def direct(target: ByLag) -> Taps:
    """Give each lag a noise of its own, which reaches the two channels that lag apart. It needs Σ|ρ| ≤ 1."""
    require(target.shape[1] == 2, f'the direct mixing takes 2 channels, not {target.shape[1]}: use "cholesky"')
    wanted = _two_sided(target)[:, 0, 1]
    total = abs(wanted).sum()
    wanted = wanted * _share_within_reach(total, f"the direct method needs Σ|ρ| ≤ 1, and here it is {total:.3g}")
    total, noises, middle = abs(wanted).sum(), np.arange(len(wanted)), len(target) - 1
    taps = np.zeros((len(wanted), 2, len(wanted) + 1))
    taps[middle, 0, :-1] = np.sign(wanted) * np.sqrt(total * abs(wanted))
    taps[middle, 0, -1] = np.sqrt(max(1 - total**2, 0))
    taps[noises[::-1], 1, noises] = np.sqrt(abs(wanted) / total) if total else noises == middle
    return taps


METHODS = {"lag0": cholesky, "cholesky": cholesky, "direct": direct}


def whitened(target: ByLag, filters: Sequence[tuple[np.ndarray, np.ndarray]], signs: np.ndarray, lags: int) -> ByLag:
    """The cross-correlations before the filters, each an (ar, ma), that give the target after them."""
    size = max(2**17, 8 * len(target))
    responses = np.array([np.fft.rfft([1, *ma], size) / np.fft.rfft([1, *-ar], size) for ar, ma in filters])
    responses *= signs[:, None] / np.sqrt(np.sum(np.fft.irfft(responses) ** 2, axis=1, keepdims=True))
    wrapped, found = _two_sided(target), np.zeros((lags + 1, *target.shape[1:]))
    for i, j in np.argwhere(~np.eye(len(filters), dtype=bool)):
        spectrum = np.fft.rfft(np.roll(np.pad(wrapped[:, i, j], (0, size - len(wrapped))), 1 - len(target)))
        through = responses[i] * responses[j].conj()
        found[:, i, j] = np.fft.irfft(spectrum * through.conj() / (abs(through) ** 2 + 1e-10))[: lags + 1]
    return found


def _two_sided(target: ByLag) -> ByLag:
    """Extend correlations at lags 0 to M to the lags -M to M, and set each channel's own to zero."""
    both = np.concatenate([target[:0:-1].swapaxes(1, 2), (target[:1] + target[:1].swapaxes(1, 2)) / 2, target[1:]])
    return both * (1 - np.eye(target.shape[1]))


def _share_within_reach(demand: float, reason: str) -> float:
    if demand > 1.001:
        reached = f"the mixing matrix reaches only {1 / demand:.0%} of the cross-correlations"
        warnings.warn(f"{reached}, as before the filters {reason}; the pole bank has no such limit", stacklevel=4)
    return 1 / max(demand, 1)
