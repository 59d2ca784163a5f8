"""Turn what a user calls a distribution into a marginal, which holds numbers only."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jtraffic.engine.parameters import count, require
from jtraffic.marginals import scipy_laws
from jtraffic.marginals.base import Marginal
from jtraffic.marginals.discrete import Discrete
from jtraffic.marginals.hermite import CELLS, CENTRES, REACH
from jtraffic.marginals.table import Table

KNOTS = 1536
_FIRST_KNOTS = 65


def marginal(distribution: Any, *, knots: int = KNOTS) -> Marginal:
    """The map F⁻¹(Φ(y)) of a SciPy distribution, frozen or new-style, or of the empirical law of a sample.

    A discrete law of up to `knots` values is exact. Any other is tabulated at that many knots, out to 8 standard
    deviations of the Gaussian each way. A marginal is returned as it is.

    In float32 Φ(y) rounds to 1 from about y = 5.4, so quantiles are worked out once, in float64, and tabulated against
    y. Common laws are right to 0.1% out to 7 standard deviations. Moments that come from beyond the table, such as the
    variance of a lognormal with σ over 2.5, come out too low, and an infinite one finite. Values are cut off at ±1e37.
    Where SciPy has no formula for a quantile it searches, which can take minutes; if that fails far out, the table
    keeps its last good value.

    Args:
        distribution: A SciPy distribution, a sample, or a marginal.
        knots: The most knots of a table.

    Returns:
        A marginal, for `TransformedGaussian`.

    Raises:
        InputError: If the distribution is none of those, or has invalid parameters.
    """
    knots = count("knots", knots, 2 * _FIRST_KNOTS, CELLS)
    if isinstance(distribution, Marginal):
        return distribution
    if not scipy_laws.is_law(distribution):
        listed = np.ndim(distribution) > 0
        require(listed, f"expected a SciPy distribution such as scipy.stats.expon(), or a sample, not {distribution!r}")
        return Table.from_sample(distribution, knots=knots)
    scipy_laws.check_law(distribution)
    if not scipy_laws.is_discrete(distribution):
        return _tabulate(lambda scores: scipy_laws.quantiles(distribution, scores), knots, whole=False)
    edges, values = scipy_laws.atoms(distribution)
    first, last = np.searchsorted(edges, [-REACH, REACH])
    if last - first < knots:
        return Discrete(edges[first:last], values[first : last + 1])
    if hasattr(getattr(distribution, "dist", distribution), "xk") or np.any(values % 1):
        return _tabulate(lambda scores: values[np.searchsorted(edges, scores)], knots, whole=False)
    # A line that passes k + 1/2 just where the law leaves k is smooth, and rounds to the law.
    scores, passed = np.r_[edges[0] - 1, edges, edges[-1] + 1], np.r_[values[0], values[:-1] + 0.5, values[-1]]
    return _tabulate(lambda at: np.interp(at, scores, passed), knots, whole=True)


def _tabulate(quantile: Callable[[np.ndarray], np.ndarray], knots: int, *, whole: bool) -> Table:
    """Halve the pieces that bend most. Errors are judged in the score, which gives a far tail its due."""
    cells = np.linspace(0, CELLS - 1, _FIRST_KNOTS).round().astype(int)
    found = quantile(CENTRES[cells])
    while len(cells) < knots:
        values, widths = _rising(found), np.diff(cells)
        slopes = np.diff(values) / widths
        bends = np.pad(abs(np.diff(slopes)) / (slopes[1:] + slopes[:-1] + 1e-300), 1)
        visible = np.diff(values) > 2e-7 * abs(values[1:]) + 1e-37
        errors = np.maximum(bends[1:], bends[:-1]) * widths * (visible & (widths > 1))
        worst = np.argsort(-errors)[: min(len(cells) // 6, knots - len(cells))]
        worst = worst[errors[worst] > 1e-4]
        if not len(worst):
            break
        halves = cells[worst] + widths[worst] // 2
        cells, found = np.insert(cells, worst + 1, halves), np.insert(found, worst + 1, quantile(CENTRES[halves]))
    values = _rising(found)
    return Table(cells, values, whole, bool(values[0] < 0))


def _rising(found: np.ndarray) -> np.ndarray:
    """Outward from the middle, hold the last good value wherever a quantile is missing or turns back."""
    known = np.flatnonzero(np.isfinite(found))
    require(len(known) > 1, "SciPy cannot compute this distribution's quantiles; pass a large sample of it instead")
    middle = known[len(known) // 2]
    return np.concatenate([np.fmin.accumulate(found[middle::-1])[:0:-1], np.fmax.accumulate(found[middle:])])


def knots_each(laws: int) -> int:
    """As many knots as leave a model of so many laws under 64 kB."""
    return int(np.clip(2400 // laws, 2 * _FIRST_KNOTS, KNOTS))
