"""Which lane of a population serves a request, given the request's size and labels.

An object keeps its size and its labels, but the inner model decides those of each request. So a request is given an
object from the lane that has its labels and about its size, and only the last adjustment of the size is the object's.
"""

from collections.abc import Mapping

import equinox as eqx
import numpy as np

from jtraffic import limits
from jtraffic.engine.parameters import Part, count, require
from jtraffic.models.entities.population import MOST_LANES

MOST_LABEL_CHANNELS = 4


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
    cells = np.searchsorted(edges, channels["size"]) if edges else np.zeros(events, np.int64)
    for name in labelled:
        cells = cells * limits.LABELS + channels[name].astype(np.int64)
    return cells


class Router:
    """A `Routing` as arrays."""

    def __init__(self, routing: Routing) -> None:
        self._routing, self._cells = routing, np.array([*routing.cells, -1])
        tables = [np.array(routes) for routes in routing.routes]
        shares = [np.cumsum(table[:, 2]) / table[:, 2].sum() for table in tables]
        self._lanes, self._sized = np.concatenate(tables).T[:2].copy()
        self._firsts = np.cumsum([0, *map(len, tables)])[:-1]
        self._usual = np.array([own[0] for own in shares])
        self._bounds = np.concatenate([row + own for row, own in enumerate(shares)])
        self._rows_of_bands = None if routing.labelled else self._rows(np.arange(len(routing.edges) + 1))

    def route(self, channels: Mapping[str, np.ndarray], chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each request's lane, and whether it takes its object's size. `chances` are uniform between 0 and 1."""
        cells = cells_of(channels, self._routing.edges, self._routing.labelled, len(chances))
        rows = self._rows(cells) if self._rows_of_bands is None else self._rows_of_bands[cells]
        routes, rare = self._firsts[rows], np.flatnonzero(chances > self._usual[rows])
        routes[rare] = np.searchsorted(self._bounds, rows[rare] + chances[rare])
        return self._lanes[routes], self._sized[routes] > 0

    def _rows(self, cells: np.ndarray) -> np.ndarray:
        rows = np.searchsorted(self._cells[:-1], cells)
        return np.where(self._cells[rows] == cells, rows, len(self._cells) - 1)
