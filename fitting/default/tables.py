"""The default's law for each channel: a quantile table, on the trace's lattice if it has one."""

import numpy as np
import scipy.special
from jaxtyping import Float

from jtraffic.fitting.arma.bank import MAX_KNOTS, tables
from jtraffic.fitting.default.settings import DEFAULTS, Settings
from jtraffic.marginals.hermite import CELLS, CENTRES
from jtraffic.marginals.table import Table
from jtraffic.marginals.ticked import TickedTable
from jtraffic.stats.pairing import find_pairings
from jtraffic.trace import Trace

Knots = tuple[np.ndarray, np.ndarray]  # a table's cells, and its values there


def trace_tables(trace: Trace, settings: Settings = DEFAULTS) -> tuple[Table, ...]:
    """A table for each channel, with more knots for a longer trace."""
    own = settings.channels
    affordable = min(own.knots // len(trace.channels), len(trace) // own.events_per_knot)
    knots = int(np.clip(affordable, own.least_knots, MAX_KNOTS))
    cuts: dict[str, list[float]] = {name: [] for name in trace.channels}
    for pairing in find_pairings(trace):
        cuts[pairing.channel] += pairing.cuts.tolist()
    # A label between two others is another label, so each needs its own two knots.
    sizes = {name: max(knots, 2 * len(trace.labels.get(name, ()))) for name in cuts}
    return tuple(_table(trace[name], sizes[name], own.extremes, cuts[name]) for name in cuts)


def quantiles(table: Table) -> Float[np.ndarray, " cells"]:
    """An untrained table's value in each cell of the Gaussian's grid. This is in NumPy, and compiles nothing."""
    values = np.interp(np.arange(CELLS), np.asarray(table.cells), np.asarray(table.values))
    if isinstance(table, TickedTable):
        origin, tick = np.asarray(table.lattice, np.float64)
        return origin + np.round((values - origin) / tick) * tick if tick else values
    return np.round(values) if table.whole else values


def find_lattice(values: np.ndarray) -> tuple[float, float] | None:
    """The origin and the largest tick such that every value is the origin plus whole ticks, to rounding."""
    distinct = np.unique(values)
    rises = np.diff(distinct)
    rises = rises[rises > 1e-6 * abs(distinct[1:])]
    if not len(rises):
        return None
    spans = distinct - distinct[0]
    # A clock in frames or in 1/1024 s has no short decimal. Its tick is the least rise, made exact on the whole range.
    for unit in (*10.0 ** -np.arange(10), spans[-1] / np.round(spans[-1] / rises.min())):
        counts = np.round(spans / unit)
        slack = np.minimum(0.05, 1e-3 + 2e-7 * abs(distinct) / unit)
        is_fine = unit < 1.01 * rises.min() + 1e-6 * unit
        if is_fine and counts[-1] < 2**40 and np.all(abs(spans / unit - counts) < slack):
            tick = float(unit * np.gcd.reduce(counts.astype(np.int64)))
            origin = float(distinct[0] % tick)
            return 0.0 if min(origin, tick - origin) < 1e-3 * tick else origin, tick
    return None


def tick_of(values: np.ndarray) -> float:
    """The step of which all values are multiples, or 0 if there is none."""
    lattice = find_lattice(values)
    return lattice[1] if lattice and lattice[0] == 0 else 0.0


def ticked_tables(trace: Trace) -> tuple[Table, ...]:
    """The tables of the classical fits. One with atoms gets its ticks, or its likelihood would be in another unit."""

    def ticked(table: Table, values: np.ndarray) -> Table:
        has_atoms = np.any(np.diff(table.values)[1:-1] == 0) or np.mean(values == values.min()) > 0.01
        lattice = find_lattice(values) if has_atoms else None
        if lattice in (None, (0, 1)):
            return table
        return TickedTable(table.cells, table.values, table.whole, table.signed, lattice=lattice)

    return tuple(map(ticked, tables(list(trace.values.T)), trace.values.T))


def _table(values: np.ndarray, knots: int, extremes: int, cuts: list[float]) -> Table:
    """One channel's table. `cuts` are the borders between bands of values that go with different labels."""
    lattice = find_lattice(values)
    if lattice is not None:
        values = lattice[0] + np.round((values - lattice[0]) / lattice[1]) * lattice[1]
    table = Table.from_sample(values, knots=knots)
    cells, levels = _with_exact_extremes(np.asarray(table.cells), np.asarray(table.values), values, extremes)
    if cuts:
        cells, levels = _with_exact_bands(cells, levels, np.sort(values), cuts)
    if lattice in (None, (0, 1)):
        return Table(cells, levels, table.whole, table.signed)
    return TickedTable(cells, levels, table.whole, table.signed, lattice=lattice)


def _with_exact_extremes(cells: np.ndarray, levels: np.ndarray, values: np.ndarray, extremes: int) -> Knots:
    """Give each of the largest values a step of its own, since one can decide a queue. Short traces get none."""
    if len(values) < 100 * extremes:
        return cells, levels
    largest = np.sort(np.partition(values, -extremes - 1)[-extremes - 1 :])
    starts = np.searchsorted(CENTRES, -scipy.special.ndtri(np.arange(extremes, 0, -1) / len(values)))
    steps = np.stack([starts - 1, starts], axis=1).ravel()
    below = cells < steps[0]
    heights = np.stack([largest[:-1], largest[1:]], axis=1).ravel()
    levels = np.concatenate([np.minimum(levels[below], largest[0]), heights, largest[-1:]])
    return np.concatenate([cells[below], steps, [CELLS - 1]]), levels


def _with_exact_bands(cells: np.ndarray, levels: np.ndarray, ordered: np.ndarray, cuts: list[float]) -> Knots:
    """Add a step at each cut, so that each band of values, which has labels of its own, keeps its share."""
    rows = np.unique([0, *np.searchsorted(ordered, cuts), len(ordered)])
    starts = np.searchsorted(CENTRES, scipy.special.ndtri(rows[1:-1] / len(ordered)))
    knots = np.unique([*cells, *starts - 1, *starts])
    bands = np.searchsorted(starts, knots, "right")
    return knots, np.interp(knots, cells, levels).clip(ordered[rows[bands]], ordered[rows[bands + 1] - 1])
