"""The law of all streams together, which is wider than that of the one recording that was seen."""

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Float

from jtraffic.fitting.default.source.settings import SOURCE
from jtraffic.fitting.default.tables import quantiles, trace_tables
from jtraffic.marginals.hermite import CELLS, CENTRES, MASSES, REACH, WIDTH
from jtraffic.marginals.padded import PaddedTable
from jtraffic.marginals.table import Table
from jtraffic.marginals.ticked import TickedTable
from jtraffic.trace import Trace

Quantiles = Float[np.ndarray, " cells"]

_ABOVE = scipy.special.ndtr(-CENTRES)  # the chance of a larger score than each cell's
_TAIL_KNOTS = 24


def with_open_tail(known: Quantiles, sample: Float[np.ndarray, " values"], largest: int) -> Quantiles | None:
    """The quantiles with a generalised Pareto tail in place of the `largest` values, or None if the tail is closed.

    A tail is closed if values pile up at the top, as they do at a limit, or if they thin out as a bounded law's do. The
    new tail has the mean of the one that it replaces.
    """
    settings, largest = SOURCE.tails, min(largest, len(sample) // 4)
    top = np.sort(np.partition(sample, -largest - 1)[-largest - 1 :])
    excess = top[1:] - top[0]
    rounding = 1e-6 * abs(top[-1])
    if np.sum(top >= top[-1] - rounding) >= settings.ties_at_limit or np.mean(excess > rounding) < 0.5:
        return None
    if (shape := _tail_shape(excess[excess > rounding])) < settings.bounded_shape:
        return None
    shape = (largest * shape + settings.prior_values * settings.usual_shape) / (largest + settings.prior_values)
    share = (largest + 0.5) / len(sample)
    tail = share > _ABOVE
    rarity = np.minimum(share / _ABOVE[tail], largest * settings.reach)
    rises, start = scipy.special.boxcox(rarity, min(shape, settings.heaviest_shape)), known[~tail][-1]
    return np.append(known[~tail], start + rises * (MASSES[tail] @ (known[tail] - start)) / (MASSES[tail] @ rises))


def _tail_shape(excess: Float[np.ndarray, " values"]) -> float:
    """The shape of a generalised Pareto law for sorted excesses, as the mean over a grid weighted by the likelihood.

    Zhang and Stephens, "A New and Efficient Estimation Method for the Generalized Pareto Distribution".
    """
    points = 20 + int(len(excess) ** 0.5)
    ratios = (np.sqrt(points / (np.arange(points) + 0.5)) - 1) / (3 * excess[len(excess) // 4]) - 1 / excess[-1]
    ratios = ratios[ratios != 0]  # of the shape to the scale
    shapes = np.log1p(ratios[:, None] * excess).mean(axis=1)
    chances = scipy.special.softmax(len(excess) * (np.log(ratios / shapes) - shapes))
    return float(np.log1p(chances @ ratios * excess).mean())


def source_tables(trace: Trace) -> tuple[PaddedTable, ...]:
    """The trace's tables, each with an open tail if its channel is numeric and shows one."""
    pairs = zip(trace.channels, trace_tables(trace), strict=True)
    return tuple(_opened(table, None if name in trace.labels else trace[name]) for name, table in pairs)


def _opened(table: Table, sample: Float[np.ndarray, " events"] | None) -> PaddedTable:
    cells, values = np.asarray(table.cells, np.float64), np.asarray(table.values, np.float64)
    lattice = np.asarray(table.lattice) if isinstance(table, TickedTable) else (0, float(table.whole))
    if sample is not None:
        largest = int(np.clip(SOURCE.tails.values_per_root * len(sample) ** 0.5, *SOURCE.tails.value_range))
        known = np.interp(np.arange(CELLS), cells, values)
        if (opened := with_open_tail(known, sample, largest)) is not None:
            first, last = np.argmax(opened != known) - 1, np.argmax(opened == opened[-1])
            cells = np.unique([*cells[cells < first], *np.linspace(first, last, _TAIL_KNOTS).round(), CELLS - 1])
            values = opened[cells.astype(int)]
    return PaddedTable(cells, values, False, table.signed, lattice=lattice)


def widened(table: PaddedTable, factor: float, mean: float) -> PaddedTable:
    """The table with the Gaussian scores of its body spread out by `factor`, and shifted to give this mean.

    Only the knots move, so atoms and limits stay. Rare values keep their chances, whatever the level of a stream.
    """
    cells, values = (table.saved_fields()[name].astype(np.float64) for name in ("cells", "values"))
    scores, body = cells * WIDTH + WIDTH / 2 - REACH, np.exp(-(CENTRES**2) / (2 * SOURCE.tails.body_width**2))
    order = np.arange(len(cells))

    def shifted(shift: float) -> PaddedTable:
        warped = CENTRES + ((factor - 1) * CENTRES + shift) * body
        moved = np.round(np.interp(scores, warped, np.arange(CELLS)))
        moved = np.minimum(np.maximum.accumulate(moved - order), CELLS - len(cells)) + order  # knots stay apart
        return PaddedTable(moved, values, False, table.signed, lattice=table.lattice)

    def error(shift: float) -> float:
        return float(MASSES @ quantiles(shifted(shift)) - mean)

    limit = SOURCE.tails.most_shift
    if error(-limit) >= 0 or error(limit) <= 0:
        return shifted(min((0.0, -limit, limit), key=lambda shift: abs(error(shift))))
    return shifted(scipy.optimize.brentq(error, -limit, limit, xtol=WIDTH / 16))
