"""The law of all streams together, which is wider than that of the one recording that was seen."""

from typing import NamedTuple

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


class Tail(NamedTuple):
    """A generalised Pareto tail of this shape stands in for this share of a law."""

    shape: float
    share: float
    rarest: float  # the chance beyond which it is flat

    @classmethod
    def of(cls, sample: Float[np.ndarray, " values"], largest: int, usual: float, prior: int) -> "Tail | None":
        """The tail of the `largest` values, or None if it is closed.

        A tail is closed if values pile up at the top, as they do at a limit, or thin out as a bounded law's do. Its
        shape is drawn towards the `usual` one, which counts as `prior` values.
        """
        settings, largest = SOURCE.tails, min(largest, len(sample) // 4)
        top = np.sort(np.partition(sample, -largest - 1)[-largest - 1 :])
        excess, rounding = top[1:] - top[0], 1e-6 * abs(top[-1])
        if np.sum(top >= top[-1] - rounding) >= settings.ties_at_limit or np.mean(excess > rounding) < 0.5:
            return None
        if (shape := _tail_shape(excess[excess > rounding])) < settings.bounded_shape:
            return None
        shape = min((largest * shape + prior * usual) / (largest + prior), settings.heaviest_shape)
        return cls(shape, (largest + 0.5) / len(sample), 1 / (settings.reach * len(sample)))

    @classmethod
    def of_channel(cls, sample: Float[np.ndarray, " events"]) -> "Tail | None":
        settings = SOURCE.tails
        largest = int(np.clip(settings.values_per_root * len(sample) ** 0.5, *settings.value_range))
        return cls.of(sample, largest, settings.usual_shape, settings.prior_values)

    def joined_to(self, known: Quantiles) -> Quantiles:
        """The quantiles with this tail in place of their own, whose mean it keeps."""
        tail = self.share > _ABOVE
        rises, start = (
            scipy.special.boxcox(self.share / np.maximum(_ABOVE[tail], self.rarest), self.shape),
            known[~tail][-1],
        )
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
    if sample is not None and (tail := Tail.of_channel(sample)):
        opened = tail.joined_to(np.interp(np.arange(CELLS), cells, values))
        first, last = np.argmax(tail.share > _ABOVE) - 1, np.argmax(opened == opened[-1])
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
