"""The law of all streams together, which is wider than one recording's: its tails are open, and its level varies."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Float

from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.settings import DEFAULTS, LevelSettings, Settings, TailSettings
from jtraffic.fitting.default.tables import quantiles, trace_tables
from jtraffic.latent.banked.curves import KNOTS
from jtraffic.latent.banked.level import MIDDLES, Level, balanced
from jtraffic.latent.textured.reference import BLOCK
from jtraffic.marginals.hermite import CELLS, CENTRES, MASSES, REACH, WIDTH
from jtraffic.marginals.table import Table
from jtraffic.marginals.ticked import PaddedTable, TickedTable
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
    def of(cls, sample: np.ndarray, largest: int, usual: float, prior: int, settings: TailSettings) -> "Tail | None":
        """The tail of the `largest` values, or None if it is closed.

        A tail is closed if values pile up at the top, as they do at a limit, or thin out as a bounded law's do. Its
        shape is drawn towards the `usual` one, which counts as `prior` values.
        """
        largest, (closed, _, heaviest) = min(largest, len(sample) // 4), settings.shapes
        top = np.sort(np.partition(sample, -largest - 1)[-largest - 1 :])
        excess, rounding = top[1:] - top[0], 1e-6 * abs(top[-1])
        if np.sum(top >= top[-1] - rounding) >= settings.ties_at_limit or np.mean(excess > rounding) < 0.5:
            return None
        if (shape := _tail_shape(excess[excess > rounding])) < closed:
            return None
        shape = min((largest * shape + prior * usual) / (largest + prior), heaviest)
        return cls(shape, (largest + 0.5) / len(sample), 1 / (settings.reach * len(sample)))

    @classmethod
    def of_channel(cls, sample: Float[np.ndarray, " events"], settings: TailSettings) -> "Tail | None":
        largest = max(int(settings.values_per_root * len(sample) ** 0.5), settings.prior_values // 2)
        return cls.of(sample, largest, settings.shapes[1], settings.prior_values, settings)

    def joined_to(self, known: Quantiles) -> Quantiles:
        """The quantiles with this tail in place of their own, whose mean it keeps."""
        tail = self.share > _ABOVE
        rises = scipy.special.boxcox(self.share / np.maximum(_ABOVE[tail], self.rarest), self.shape)
        start = known[~tail][-1]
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


def source_tables(trace: Trace, settings: Settings = DEFAULTS) -> tuple[PaddedTable, ...]:
    """The trace's tables, each with an open tail if its channel is numeric and shows one."""
    pairs = zip(trace.channels, trace_tables(trace, settings), strict=True)
    tails = {name: Tail.of_channel(trace[name], settings.source.tails) for name in {*trace.channels} - {*trace.labels}}
    return tuple(_opened(table, tails.get(name)) for name, table in pairs)


def _opened(table: Table, tail: Tail | None) -> PaddedTable:
    cells, values = np.asarray(table.cells, np.float64), np.asarray(table.values, np.float64)
    lattice = np.asarray(table.lattice) if isinstance(table, TickedTable) else (0, float(table.whole))
    if tail is not None:
        opened = tail.joined_to(np.interp(np.arange(CELLS), cells, values))
        first, last = np.argmax(tail.share > _ABOVE) - 1, np.argmax(opened == opened[-1])
        cells = np.unique([*cells[cells < first], *np.linspace(first, last, _TAIL_KNOTS).round(), CELLS - 1])
        values = opened[cells.astype(int)]
    return PaddedTable(cells, values, False, table.signed, lattice=lattice)


def pooled(table: Table, to_pooled: Float[np.ndarray, " knots"], mean: float) -> PaddedTable:
    """The law of streams at all levels, from that at the median one, with a small shift that gives it this mean.

    Only the knots move, so atoms and limits stay.
    """
    assert isinstance(table, PaddedTable)
    cells, values = (table.saved_fields()[name].astype(np.float64) for name in ("cells", "values"))
    scores, order = cells * WIDTH + WIDTH / 2 - REACH, np.arange(len(cells))
    scores += np.interp(scores, KNOTS, to_pooled)

    def shifted(shift: float) -> PaddedTable:
        moved = np.floor((scores + shift + REACH) / WIDTH).clip(0)
        moved = np.minimum(np.maximum.accumulate(moved - order), CELLS - len(cells)) + order  # knots stay apart
        return PaddedTable(moved, values, False, table.signed, lattice=table.lattice)

    def error(shift: float) -> float:
        return float(MASSES @ quantiles(shifted(shift)) - mean)

    return shifted(scipy.optimize.brentq(error, -1, 1, xtol=WIDTH / 16) if error(-1) > 0 > error(1) else 0.0)


def guessed_level(rates: list[np.ndarray], data: Quantities, settings: LevelSettings, recordings: int = 1) -> Level:
    """How far the level of another recording may lie, from the `rates` of each recording's blocks.

    Between the halves of real traces the level seldom changes much, but now and then by far more than anything within a
    half suggests. So a channel that varies slowly at all gets a level with heavy tails, which is wider if it wanders
    more. Several recordings show their differences directly, so the guess then counts as only one of them.
    """
    has_total = np.isin(np.arange(len(data.laws)), data.totals)
    widths = has_total * _widths(rates, data, settings) / recordings**0.5
    law = np.sign(MIDDLES) * abs(MIDDLES / scipy.special.ndtri(0.95)) ** settings.power
    log_means = np.array([_log_means(each.quantiles) for each in data.laws]).round(3) * has_total[:, None]
    shifts = balanced(widths[:, None] * law, log_means).round(3)

    # The chance of a score beyond each knot, in all streams together. Each tail is added up from its own end.
    sides = np.where(KNOTS > 0, -1, 1)
    beyond = scipy.special.ndtr(sides * (KNOTS - shifts[..., None])).mean(axis=1)
    return Level(shifts, (sides * scipy.special.ndtri(beyond) - KNOTS).round(3), log_means)


def _widths(rates: list[np.ndarray], data: Quantities, settings: LevelSettings) -> Float[np.ndarray, " channels"]:
    """The shift that one stream in twenty passes, from how much the mean rank differs between parts of a recording."""
    ranks = max(rates, key=np.size)[len(data.totals) :, :, 0]
    means = [part.mean(axis=1) for part in np.array_split(ranks, settings.parts, axis=1)]
    seen = np.var(means, axis=0, ddof=1) / (data.amounts[len(data.totals) :].var(axis=1, dtype=np.float64) + 1)
    by_chance, free = settings.parts / (ranks.shape[1] * BLOCK), settings.parts - 1
    wanders = seen > by_chance * scipy.special.chdtri(free, settings.false_alarms) / free
    return wanders * (settings.floor + settings.share * np.sqrt(np.maximum(seen - by_chance, 0)))


def _log_means(known: Quantiles) -> Float[np.ndarray, " knots"]:
    """The field of a `Level`, for the mean above the channel's least value."""
    means = np.array([MASSES @ np.interp(CENTRES + shift, CENTRES, known - known[0]) for shift in KNOTS])
    return np.log(means / (means[len(KNOTS) // 2] + 1e-300) + 1e-9) if means.any() else means
