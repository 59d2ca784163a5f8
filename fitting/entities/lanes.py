"""Give each object the lane of its size and its labels."""

from collections.abc import Iterable

import numpy as np

from jtraffic.fitting.entities.lives import stays
from jtraffic.fitting.entities.steps import Channels
from jtraffic.models.entities.routing import MOST_LABEL_CHANNELS, Routing, cells_of
from jtraffic.stats.reuse import History

_MOST_LANES, _MOST_CELLS, _MOST_ROUTES = 96, 256, 64  # these bound the size of the model file
_OWN_SIZE_SHARE = 0.4  # of an object's requests, below which it has no size of its own


def fit_lanes(
    history: History, channels: Channels, texts: Iterable[str], bands: int, eligible: np.ndarray, on_disk: bool
) -> tuple[Routing, np.ndarray, np.ndarray]:
    """The routing with about this many bands of sizes, and each object's lane and usual size.

    Objects whose size varies share a lane, as do those of rare labels. Only the `eligible` may have a size of their
    own. On a disk every label counts, since writes may have zones of their own even if reads follow them there.
    """
    keys, counts, returns = history.keys, history.counts, history.returns
    labelled = tuple(name for name in texts if on_disk or stays(channels[name], history))[:MOST_LABEL_CHANNELS]
    usual = {name: history.usual(channels[name]) for name in (*labelled, "size") if name in channels}
    repeated, edges = np.zeros(len(keys), bool), tuple[float, ...]()
    if (sizes := channels.get("size")) is not None:
        same, repeated = returns[sizes[returns] == sizes[history.previous[returns]]], sizes == usual["size"][keys]
        repeated[same] = repeated[history.previous[same]] = True
        edges = _band_edges(sizes, bands)
    cells, homes = cells_of(channels, edges, labelled, len(keys)), cells_of(usual, edges, labelled, len(counts))
    sized = repeated & (cells == homes[keys])
    kept = np.bincount(keys, sized)
    varies = (kept < _OWN_SIZE_SHARE * counts) | (kept < np.minimum(counts, 2)) | ~eligible
    homes = np.where(varies, -2 - cells_of(usual, (), labelled, len(counts)), homes)
    homes = np.where(np.isin(homes, _commonest(homes, counts, _MOST_LANES)), homes, -1)
    lanes, known = np.unique(homes, return_inverse=True)[1], _commonest(cells, None, _MOST_CELLS)
    routes, width = 2 * lanes[keys] + (sized & (homes >= 0)[keys]), 2 * lanes.max() + 2
    rows = np.where(np.isin(cells, known), np.searchsorted(known, cells), len(known))
    weights = np.bincount(rows * width + routes, minlength=(len(known) + 1) * width).reshape(-1, width)
    if not weights[-1].any():
        weights[-1, ::2] = np.bincount(lanes, counts)
    routing = Routing(edges, labelled, tuple(known.tolist()), tuple(map(_routes, weights)))
    return routing, lanes, usual.get("size", np.zeros(len(counts)))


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
