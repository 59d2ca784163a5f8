"""The shapes of the coming days, from those of the past ones.

Each day is a sum of cosines. Across the days, a cosine's weight is a Gaussian process: a part that all days share, one
for working days and weekends, one for each weekday, slow change, spells, and noise. Each band of cosines learns how
large those parts are. So a weekday keeps a shape of its own only as far as the weeks agree on it.
"""

import warnings
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int
from scipy.fft import dct, idct
from scipy.ndimage import gaussian_filter1d

from jtraffic.fitting.calendar.settings import Settings

Days = Float[np.ndarray, "sources days bins"]

_ROUNDS, _UPDATES = 2, 7
_BAND = 1.5  # each band of cosines reaches so many times as far as the one before
_SLOW, _SPELL = 3, 5  # their places among the parts


def expected_days(days: Days, weekdays: Int[np.ndarray, " days+7"], settings: Settings) -> tuple[Days, Days]:
    """What each past day would have been expected to be without seeing it, and the next seven. A hole is NaN."""
    seen, hour = 1 - np.isnan(days).mean(axis=2), days.shape[2] / 24
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a time of day that was never seen gets the mean
        centre = np.nan_to_num(np.nanmean(days, axis=(1, 2), keepdims=True))
        days = days - centre
        filled = np.where(np.isnan(days), np.nan_to_num(np.nanmedian(days, axis=1, keepdims=True)), days)
    parts, doubt, sizes = _parts(weekdays, settings), 1 / np.maximum(seen, 1e-3) ** 2, dict[int, np.ndarray]()
    edges = np.unique(np.minimum(np.rint(np.append(0, _BAND ** np.arange(20))), days.shape[2])).astype(int)
    for _ in range(_ROUNDS):
        weights, bands = dct(filled, norm="ortho"), []
        for first, end in pairwise(edges):
            sizes[first], inverse = _sizes(weights[..., first:end], parts, doubt, sizes.get(first), first, settings)
            bands.append(_predicted(weights[..., first:end], parts, doubt, sizes[first], inverse, not first))
        held_out, coming, smooth, misses = (idct(np.dstack(each), norm="ortho") for each in zip(*bands, strict=True))

        # The next round trusts odd days less, and cuts incidents short.
        slow_misses = gaussian_filter1d(np.nan_to_num(days - filled + misses), hour)
        squares = np.mean(slow_misses**2, axis=2) / np.maximum(seen, 1e-3)
        usual = np.array([np.median(own[known > 0]) if known.any() else 0 for own, known in zip(squares, seen)])  # noqa: B905
        doubt = np.maximum(squares / (settings.odd_day * usual[:, None] + 1e-12), 1) / np.maximum(seen, 1e-3) ** 2
        rest = np.nan_to_num(days - smooth)
        typical = gaussian_filter1d(abs(rest).mean(axis=1) / (seen.mean(axis=1)[:, None] + 1e-9), hour, mode="wrap")
        limit = np.maximum(settings.odd_step * typical[:, None], _least_change(days))
        filled = smooth + np.clip(rest, -limit, limit)
    return held_out + centre, coming + centre


def _least_change(days: Days) -> Float[np.ndarray, "sources 1 1"]:
    """From the lowest value to the next, so that one rare event is no incident."""
    above = np.nan_to_num(days - np.where(np.isnan(days), np.inf, days).min(axis=(1, 2), keepdims=True))
    return np.where(above > 0, above, above.max() + 1).min(axis=(1, 2), keepdims=True)


def _parts(weekdays: Int[np.ndarray, " all"], settings: Settings) -> Float[np.ndarray, "parts all past"]:
    """Each part's correlation between the days."""
    apart = abs(np.arange(len(weekdays))[:, None] - np.arange(len(weekdays) - 7))
    kind, slow = (weekdays[:, None] >= 5) == (weekdays[:-7] >= 5), np.exp(-apart / settings.slow_days)
    return np.array([apart >= 0, kind, apart % 7 == 0, slow, slow * kind, np.exp(-apart / settings.spell_days)], float)


def _noise(sizes: np.ndarray, doubt: np.ndarray) -> Float[np.ndarray, "sources days"]:
    return sizes[:, -1:] * doubt + sizes[:, _SPELL, None] * (doubt - 1) + 1e-6 * sizes.sum(axis=1, keepdims=True)


def _sizes(
    weights: Days, parts: np.ndarray, doubt: np.ndarray, sizes: np.ndarray | None, first: int, settings: Settings
) -> tuple[Float[np.ndarray, "sources parts+1"], Float[np.ndarray, "sources days days"]]:
    """The likeliest variances of the parts and the noise, by multiplicative updates; and the inverse covariance."""
    count, smooth = weights.shape[1], max(1 / (1 + (first / settings.smooth_order) ** 2), 0.01)
    shares, is_level = np.array([1, *np.multiply(settings.shares, smooth), 1]), first == 0
    flat, products = parts[:, :count].reshape(len(parts), -1), weights @ weights.swapaxes(1, 2)
    spread = weights.var(axis=1).mean(axis=1) + 1e-12
    common = 10 * spread if is_level else np.mean(weights.mean(axis=1) ** 2, axis=1) - spread / count
    common = np.maximum(common, smooth * spread / 10)
    sizes = np.column_stack([common, np.outer(spread / 2, shares[1:])]) if sizes is None else sizes
    prior = settings.prior_weight * np.array([1e3 if is_level else 0.01, *[1] * len(settings.shares), 0])

    def inverted(sizes: np.ndarray) -> np.ndarray:
        shared = (sizes[:, :-1] @ flat).reshape(products.shape)
        return np.linalg.inv(shared + _noise(sizes, doubt)[..., None] * np.eye(count))

    def traces(matrices: np.ndarray) -> np.ndarray:
        return np.column_stack([matrices.reshape(len(doubt), -1) @ flat.T, np.einsum("sii,si->s", matrices, doubt)])

    for _ in range(_UPDATES):
        inverse, expected = inverted(sizes), np.column_stack([common, np.outer(sizes[:, -1], shares[1:])])
        up = traces(inverse @ products @ inverse) * sizes + prior * expected / (sizes + expected)
        down = traces(inverse) * weights.shape[2] * sizes + prior * sizes / (sizes + expected)
        sizes = np.maximum(sizes * ((np.maximum(up, 0) + 1e-9) / (np.maximum(down, 0) + 1e-9)) ** 0.8, 1e-18)
    return sizes, inverted(sizes)


def _predicted(
    weights: Days, parts: np.ndarray, doubt: np.ndarray, sizes: np.ndarray, inverse: np.ndarray, is_level: bool
) -> tuple[Days, Days, Days, Days]:
    """The lasting parts of each day from the others, and of the coming days; each day less its noise; and its miss.

    Spells are left to the pole bank, and so is slow change in the level.
    """
    lasting = ~np.isin(np.arange(len(parts)), [_SPELL, _SLOW] if is_level else [_SPELL])
    covariance, solved = np.tensordot(sizes[:, :-1] * lasting, parts, 1), inverse @ weights
    fitted, misses = covariance @ solved, solved / np.einsum("sii->si", inverse)[..., None]
    held_out = fitted[:, :-7] - np.einsum("sij,sij->si", covariance[:, :-7], inverse)[..., None] * misses
    return held_out, fitted[:, -7:], weights - solved * _noise(sizes, doubt)[..., None], misses
