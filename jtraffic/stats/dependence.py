"""How the channels of one event go together, counted on a fixed grid of ranks and labels.

The grid follows from each channel's own law alone. It knows nothing of the bands or the rules that a fit has chosen,
so it sees a dependence that the fit has missed.
"""

import itertools

import numpy as np
from jaxtyping import Float

from jtraffic.trace import Trace

_EVENTS = 2**15  # that are counted, evenly spread over a longer series
_ROUNDING = 1e-5  # values this close are ties

# The most cells along a numeric channel, beside another and beside a text channel. A label can have a narrow range
# of values, which a coarse grid would not see. Beside other labels, the rarer ones share a cell.
_COARSE, _FINE, _COMMON_LABELS = 6, 32, 16
_EVENTS_PER_CELL = 8


class Grid:
    """Cells for each pair of a trace's varying channels, which `pairs` lists."""

    def __init__(self, trace: Trace) -> None:
        sample = _spread(trace.values)
        self._columns = {name: column for column, name in enumerate(trace.channels) if np.ptp(sample[:, column]) > 0}
        self.pairs = list(itertools.combinations(self._columns, 2))
        self._text, self._scales = set(trace.labels), {}
        side = max(2, int((len(sample) / _EVENTS_PER_CELL) ** 0.5))
        for name, column in self._columns.items():
            if name in trace.labels:
                counts = np.bincount(sample[:, column].astype(int), minlength=len(trace.labels[name]) + 1)
                places = np.argsort(np.argsort(-counts, kind="stable"))
                edges = np.arange(len(counts) - 1) + 0.5
                self._scales[name] = {False: (edges, places), True: (edges, np.minimum(places, _COMMON_LABELS))}
            else:
                coarse, fine = (_rank_cells(sample[:, column], n) for n in (min(side, _COARSE), min(2 * side, _FINE)))
                self._scales[name] = {False: coarse, True: fine}

    def shares(self, values: Float[np.ndarray, "events channels"]) -> list[Float[np.ndarray, "cells cells"]]:
        """For each pair of channels, the share of the events in each cell."""
        sample, tables = _spread(values), []
        cells = {
            (name, beside_text): (places[np.searchsorted(edges, sample[:, self._columns[name]])], places.max() + 1)
            for name, scales in self._scales.items()
            for beside_text, (edges, places) in scales.items()
            if self.pairs and (self._text or not beside_text)
        }
        for first, second in self.pairs:
            (rows, height), (columns, width) = cells[first, second in self._text], cells[second, first in self._text]
            counts = np.bincount(rows * width + columns, minlength=height * width)
            tables.append((counts / len(sample)).astype(np.float32).reshape(height, width))
        return tables


def misplaced(shares: Float[np.ndarray, "series cells cells"]) -> Float[np.ndarray, " series"]:
    """The share of each series' events that would have to change cells to have the dependence of the usual series.

    The first series is the trace, and the usual one is the mean of the others. That is first scaled to each series'
    own row and column sums (iterative proportional fitting), so that an error in one channel's law does not count.
    """
    fitted = np.repeat(shares[1:].mean(axis=0, keepdims=True) + 1e-9, len(shares), axis=0)
    for axis in (1, 2) * 4:
        fitted *= shares.sum(axis=axis, keepdims=True) / np.maximum(fitted.sum(axis=axis, keepdims=True), 1e-30)
    return abs(shares - fitted).sum(axis=(1, 2)) / 2


def _spread(values: np.ndarray) -> np.ndarray:
    """At most `_EVENTS` rows, at uneven steps that no period can fall in with."""
    return values if len(values) <= _EVENTS else values[np.random.default_rng(0).choice(len(values), _EVENTS)]


def _rank_cells(values: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Edges at evenly spaced quantiles, and the cell between each two. A value that many rows share has its own."""
    quantiles = np.quantile(values, np.arange(1, cells) / cells, method="lower")
    shared = [value for value in quantiles if np.isclose(values, value, _ROUNDING, 0).mean() > 0.5 / cells]
    edges = np.unique([*(quantiles + abs(quantiles) * _ROUNDING), *(x - abs(x) * _ROUNDING - 1e-30 for x in shared)])
    return edges, np.arange(len(edges) + 1)
