"""Read a SciPy distribution, frozen or new-style, in Gaussian scores, where both tails keep their digits."""

import warnings
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Float

from jtraffic.engine.parameters import require
from jtraffic.errors import InputError

_LARGEST = 1e37
_NEAR = 4096
"""A discrete law is read at every point this near its median, and in ever wider blocks beyond."""


def is_law(given: Any) -> bool:
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def check_law(law: Any) -> None:
    try:
        median = np.asarray(law.median())
    except (TypeError, AttributeError):
        raise InputError("the distribution lacks its parameters: write scipy.stats.gamma(2.0), not gamma") from None
    require(median.ndim == 0, f"expected one distribution, but its parameters have shape {median.shape}")
    require(np.isfinite(median), "the distribution's parameters are outside its domain: its median is not a number")


def is_discrete(law: Any) -> bool:
    """By class name: SciPy does not export the new style's base, and `pmf` never returns for its transformed laws."""
    bases = type(getattr(law, "dist", law)).mro()
    return any(base.__name__ in ("rv_discrete", "DiscreteDistribution") for base in bases)


def quantiles(law: Any, scores: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
    """F⁻¹(Φ(score)), or NaN where SciPy fails. The upper half comes from the survival function."""
    if is_discrete(law):
        edges, values = atoms(law)
        return values[np.searchsorted(edges, scores)]
    lower, upper = (law.ppf, law.isf) if hasattr(law, "ppf") else (law.icdf, law.iccdf)
    tails, found = scipy.special.ndtr(-abs(scores)), np.empty(len(scores))
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for inverse, half in ((lower, scores <= 0), (upper, scores > 0)):
            found[half] = _where_possible(inverse, tails[half])
    return np.where(np.isfinite(found), np.clip(found, -_LARGEST, _LARGEST), np.nan)


def _where_possible(inverse: Any, tails: np.ndarray) -> np.ndarray:
    """The quantiles, with NaN where SciPy's search for one fails, as it can far out in a tail."""
    try:
        return inverse(tails) if len(tails) else tails
    except (ValueError, RuntimeError, OverflowError):
        if len(tails) == 1:
            return np.array([np.nan])
        return np.concatenate([_where_possible(inverse, half) for half in np.array_split(tails, 2)])


def atoms(law: Any) -> tuple[Float[np.ndarray, " atoms-1"], Float[np.ndarray, " atoms"]]:
    """The scores at which a discrete law steps up, and its values. Far from the median, one value stands for a block.

    Only the mass function is used: for some laws SciPy sums the CDF term by term, which never ends in a heavy tail.
    """
    listed = getattr(law, "dist", law)
    if hasattr(listed, "xk"):
        values, masses = listed.xk + (law.support()[0] - listed.xk[0]), listed.pk
    else:
        below, above = _outward(law, -1), _outward(law, 1)
        values, masses = np.concatenate([below[:, :0:-1], above], axis=1)
    kept = masses > 1e-24
    values, masses = np.asarray(values[kept], float), masses[kept] / masses.sum()
    under, over = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[-2::-1]
    return np.where(under < over, scipy.special.ndtri(under), -scipy.special.ndtri(over)), values


def _outward(law: Any, direction: int) -> Float[np.ndarray, "2 blocks"]:
    """The last value and the mass of each block, from the median to where the mass runs out."""
    median = float(law.median())
    end = min(abs(float(law.support()[direction > 0]) - median) + 1, 1e18)
    bounds, found = np.arange(min(_NEAR, end) + 1), []
    while True:
        widths = np.diff(bounds)
        with np.errstate(all="ignore"):
            centre = bounds[:-1] + (widths - 1) / 2
            pair = law.pmf(median + direction * np.stack([np.floor(centre), np.ceil(centre)]))
        masses = np.nan_to_num(pair).mean(axis=0) * widths
        found.append([median + (bounds[1:] - 1 if direction > 0 else -bounds[:-1]), masses])
        if bounds[-1] >= end or masses[len(masses) // 2 :].sum() < 1e-18:
            return np.concatenate(found, axis=1)
        bounds = np.unique(np.minimum(np.round(bounds[-1] * np.geomspace(1, 2, 1025)), end))
