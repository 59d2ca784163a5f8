"""Find what stays with an object, and give each object the lane of its size and its labels."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jtraffic.models.entities.routing import MOST_LABEL_CHANNELS, Routing, cells_of
from jtraffic.stats.reuse import History

_MOST_LANES, _MOST_CELLS, _MOST_ROUTES = 96, 256, 64  # these bound the size of the model file
_OWN_SIZE_SHARE = 0.4  # of an object's requests, below which it has no size of its own


class Lanes(NamedTuple):
    """The routing, and each object's lane and usual size."""

    routing: Routing
    lanes: np.ndarray
    sizes: np.ndarray


class Habits:
    """The size and the labels that each object usually has."""

    def __init__(
        self, history: History, channels: Mapping[str, np.ndarray], texts: tuple[str, ...], on_disk: bool
    ) -> None:
        """On a disk every label counts, since writes may have zones of their own even if reads follow them there."""
        self._history, self._channels = history, channels
        self._labelled = tuple(name for name in texts if on_disk or stays(channels[name], history))[
            :MOST_LABEL_CHANNELS
        ]
        self._usual = {name: history.usual(channels[name]) for name in self._labelled}
        self._usual["size"] = np.zeros(len(history.counts))
        self._repeated = np.zeros(len(history), bool)
        if "size" in channels:
            sizes, returns = channels["size"], history.returns
            self._usual["size"] = history.usual(sizes)
            same = returns[sizes[returns] == sizes[history.previous[returns]]]
            self._repeated[same] = self._repeated[history.previous[same]] = True
            self._repeated |= sizes == self._usual["size"][history.keys]

    def lanes(self, bands: int, eligible: np.ndarray) -> Lanes:
        """With about this many bands of sizes. Objects whose size varies share a lane, as do those of rare labels.

        Only the `eligible` objects may have a size of their own.
        """
        keys, counts = self._history.keys, self._history.counts
        edges = _band_edges(self._channels["size"], bands) if "size" in self._channels else ()
        cells = cells_of(self._channels, edges, self._labelled, len(keys))
        homes = cells_of(self._usual, edges, self._labelled, len(counts))
        sized = self._repeated & (cells == homes[keys])
        kept = np.bincount(keys, sized)
        varies = (kept < _OWN_SIZE_SHARE * counts) | (kept < np.minimum(counts, 2)) | ~eligible
        homes = np.where(varies, -2 - cells_of(self._usual, (), self._labelled, len(counts)), homes)
        homes = np.where(np.isin(homes, _commonest(homes, counts, _MOST_LANES)), homes, -1)
        lanes = np.unique(homes, return_inverse=True)[1]
        routes = 2 * lanes[keys] + (sized & (homes >= 0)[keys])
        known = _commonest(cells, None, _MOST_CELLS)
        rows = np.where(np.isin(cells, known), np.searchsorted(known, cells), len(known))
        width = 2 * lanes.max() + 2
        weights = np.bincount(rows * width + routes, minlength=(len(known) + 1) * width).reshape(-1, width)
        if not weights[-1].any():
            weights[-1, ::2] = np.bincount(lanes, counts)
        routing = Routing(edges, self._labelled, tuple(known.tolist()), tuple(map(_routes, weights)))
        return Lanes(routing, lanes, self._usual["size"])


def stays(values: np.ndarray, history: History, share: float = 0.5) -> bool:
    """Whether a return changes the value under this share as often as chance would."""
    by_chance = 1 - np.sum((np.unique(values, return_counts=True)[1] / len(values)) ** 2)
    changes = np.count_nonzero(values[history.returns] != values[history.previous[history.returns]])
    return bool(by_chance > 0 and changes <= by_chance * share * len(history.returns))


def _band_edges(sizes: np.ndarray, bands: int) -> tuple[float, ...]:
    """Bands that are about equal in requests and bytes together. A size that fills a band has it alone."""
    known, times = np.unique(sizes, return_counts=True)
    mass = (times / times.sum() + times * known / max((times * known).sum(), 1e-300)) / 2
    middles = np.floor((np.cumsum(mass) - mass / 2) * bands)
    cuts = np.flatnonzero((np.diff(middles) > 0) | (np.maximum(mass[1:], mass[:-1]) * bands > 1))
    return tuple(sorted({float(f"{edge:.7g}") for edge in (known[cuts] + known[cuts + 1]) / 2}))


def _commonest(codes: np.ndarray, weights: np.ndarray | None, most: int) -> np.ndarray:
    known, numbers = np.unique(codes, return_inverse=True)
    return np.sort(known[np.argsort(-np.bincount(numbers, weights), kind="stable")[:most]])


def _routes(weights: np.ndarray) -> tuple[tuple[int, int, int], ...]:
    """The heaviest routes of a cell, from the number of its requests that took each."""
    order = np.argsort(-weights, kind="stable")[: min(np.count_nonzero(weights), _MOST_ROUTES)]
    return tuple((route // 2, route % 2, int(weights[route])) for route in order.tolist())
