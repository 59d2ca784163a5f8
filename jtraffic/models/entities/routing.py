"""Which lane of a population serves a request, given the request's size and labels.

An object keeps its size and its labels, but the inner model decides those of each request. So a request is given an
object from the lane that has its labels and about its size, and only the last adjustment of the size is the object's.
"""

import functools
from collections.abc import Mapping
from itertools import pairwise

import equinox as eqx
import numpy as np

from jtraffic import limits
from jtraffic.engine.parameters import Part, count, require
from jtraffic.models.entities.population import MOST_LANES

MOST_LABEL_CHANNELS = 4
_WINDOWS, _LEAST_WINDOW = 64, 256  # in an epoch, and the fewest events in one
_MOST_OWED, _MOST_LOG_ODDS = 16, 4  # windows of requests that a stream may make up for, and how hard it tries


class Routing(Part):
    """A request's cell is a number made of its band of sizes and its labels.

    Attributes:
        edges: The sizes between the bands.
        labelled: The text channels whose labels stay with an object.
        cells: The cells that the trace had, in rising order.
        routes: For each cell, and last for any other, triples of a lane, 1 if the request takes its object's size or 0
            if it keeps its own, and a weight. The heaviest is first.
    """

    edges: tuple[float, ...] = eqx.field(static=True)
    labelled: tuple[str, ...] = eqx.field(static=True)
    cells: tuple[int, ...] = eqx.field(static=True)
    routes: tuple[tuple[tuple[int, int, int], ...], ...] = eqx.field(static=True)

    def usual_cells(self) -> np.ndarray:
        """For each lane, the cell that most of its requests are in."""
        cells = np.zeros(MOST_LANES, np.int64)
        pairs = zip(self.cells, self.routes, strict=False)
        for _, lane, cell in sorted((weight, lane, cell) for cell, routes in pairs for lane, _, weight in routes):
            cells[lane] = cell
        return cells

    def check(self) -> None:
        rising = all(list(numbers) == sorted(set(numbers)) for numbers in (self.edges, self.cells))
        require(rising and len(self.edges) < 2**16, "the bands of sizes and the cells must rise")
        require(len(self.labelled) <= MOST_LABEL_CHANNELS, "too many text channels stay with objects")
        require(len(self.routes) == len(self.cells) + 1 and all(self.routes), "each cell needs a route")
        for cell in self.cells:
            count("a cell", cell, 0, 2**62)
        for lane, sized, weight in (route for routes in self.routes for route in routes):
            count("a route's lane", lane, 0), count("a route's switch", sized, 0, 1), count("a weight", weight)


def cells_of(
    channels: Mapping[str, np.ndarray], edges: tuple[float, ...], labelled: tuple[str, ...], events: int
) -> np.ndarray:
    cells = bands_of(channels["size"], edges) if edges else np.zeros(events, np.int64)
    for name in labelled:
        cells = cells * limits.LABELS + channels[name].astype(np.int64)
    return cells


def bands_of(sizes: np.ndarray, edges: tuple[float, ...]) -> np.ndarray:
    """`np.searchsorted(edges, sizes)`, which is slow for sizes in no order. Most are settled by their first 16 bits."""
    if sizes.dtype != np.float32:
        return np.searchsorted(edges, sizes)
    bands = _bands_by_bits(edges)[sizes.view(np.uint32) >> 16].astype(np.int64)
    doubtful = np.flatnonzero(bands < 0)
    bands[doubtful] = np.searchsorted(edges, sizes[doubtful])
    return bands


@functools.lru_cache(64)
def _bands_by_bits(edges: tuple[float, ...]) -> np.ndarray:
    """The band of all float32 numbers that start with each 16 bits, or -1 if they are not in one."""
    firsts = np.arange(2**16, dtype=np.uint32) << 16
    with np.errstate(invalid="ignore"):  # some are NaN
        low, high = (np.searchsorted(edges, (firsts | rest).view(np.float32)) for rest in (0, 2**16 - 1))
    return np.where(low == high, low, -1).astype(np.int32)


class Router:
    """A `Routing` as arrays. `sized_lanes` marks the lanes whose objects have sizes of their own."""

    def __init__(self, routing: Routing) -> None:
        self._routing, self._cells = routing, np.array([*routing.cells, -1])
        self._lanes, self._sized, self._weights = np.array([x for routes in routing.routes for x in routes]).T.copy()
        lengths = np.array([len(routes) for routes in routing.routes])
        self._firsts, self._owners = np.cumsum(lengths) - lengths, np.repeat(np.arange(len(lengths)), lengths)
        self.sized_lanes = np.bincount(self._lanes, self._sized, MOST_LANES) > 0
        self._plain_bounds = self._bounds(np.ones(MOST_LANES))
        self._rows_of_bands = None if routing.labelled else self._rows(np.arange(len(routing.edges) + 1))

    def route(
        self, channels: Mapping[str, np.ndarray], chances: np.ndarray, odds: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each request's lane, and whether it takes its object's size.

        `chances` are uniform between 0 and 1. `odds` has a factor on the weights of the routes to each lane.
        """
        cells = cells_of(channels, self._routing.edges, self._routing.labelled, len(chances))
        rows = self._rows(cells) if self._rows_of_bands is None else self._rows_of_bands[cells]
        bounds, routes = self._plain_bounds if odds is None else self._bounds(odds), self._firsts[rows]
        rare = np.flatnonzero(rows + chances > bounds[routes])
        routes[rare] = np.minimum(np.searchsorted(bounds, rows[rare] + chances[rare]), len(bounds) - 1)
        return self._lanes[routes], self._sized[routes] > 0

    def _bounds(self, odds: np.ndarray) -> np.ndarray:
        """The routes of row r divide the numbers from r to r + 1 among them. These are their upper ends."""
        weights = self._weights * odds[self._lanes]
        return np.cumsum(weights / np.add.reduceat(weights, self._firsts)[self._owners])

    def _rows(self, cells: np.ndarray) -> np.ndarray:
        rows = np.searchsorted(self._cells[:-1], cells)
        return np.where(self._cells[rows] == cells, rows, len(self._cells) - 1)


class SteadyRouter:
    """Routes one stream so that each lane with sizes of its own gets its share, whatever its mix of sizes.

    On a disk those lanes hold the runs that are read again. Without this, a stream with few large requests would have
    few such runs, and so fewer hits and sequential requests than the trace.
    """

    def __init__(self, router: Router, periods: np.ndarray) -> None:
        self._router, self._window = router, max(_LEAST_WINDOW, int(periods.sum()) // _WINDOWS)
        self._due = self._window * periods / periods.sum()  # each lane's requests in a window
        self._gains = router.sized_lanes[: len(periods)] / np.maximum(self._due, 1)
        self._events, self._served, self._owed = 0, np.zeros(len(periods)), np.zeros(len(periods))

    def route(self, channels: Mapping[str, np.ndarray], chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The odds change only between windows of the stream, so they do not depend on how it is cut into calls."""
        cuts, parts = range(self._window - self._events, len(chances), self._window), []
        for start, stop in pairwise((0, *cuts, len(chances))):
            odds = np.exp(np.clip(self._gains * self._owed, -_MOST_LOG_ODDS, _MOST_LOG_ODDS))
            own = {name: values[start:stop] for name, values in channels.items()}
            parts.append(self._router.route(own, chances[start:stop], odds))
            self._events += stop - start
            self._served += np.bincount(parts[-1][0], minlength=len(self._served))
            if self._events == self._window:
                most = _MOST_OWED * np.maximum(self._due, 1)
                self._owed = np.clip(self._owed + self._due - self._served, -most, most)
                self._events, self._served[:] = 0, 0
        lanes, sized = zip(*parts, strict=True)
        return np.concatenate(lanes), np.concatenate(sized)
