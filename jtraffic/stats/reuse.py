"""How keys come back: to a cache, within a session, and along a disk."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

_RETURNS = 1024  # whose stack distances are counted; the hit rates that follow are within about 0.005 of the exact ones
SEVERAL = 3  # sessions, of which a model may hold a move or a law. What fewer did is pooled.
_LARGE_AUDIENCE = 8  # sessions; for fewer, draws by chance would often leave an object with one request or none
RUN_WINDOW = 8  # a request is sequential if it starts where one of so many before it ended


class History:
    """The requests of a trace. Its `keys` are numbered from 0 in order of first appearance, at the rows `firsts`."""

    def __init__(self, keys: np.ndarray) -> None:
        self.previous = previous_requests(keys)
        self.firsts = np.flatnonzero(self.previous < 0)
        by_value = np.argsort(keys[self.firsts])
        self.keys = by_value[np.searchsorted(keys[self.firsts][by_value], keys)]
        self.counts = np.bincount(self.keys)
        self.returns = np.flatnonzero(self.previous >= 0)

    def __len__(self) -> int:
        return len(self.keys)

    def usual(self, values: np.ndarray) -> np.ndarray:
        """Each key's commonest value, and of those that are as common the largest."""
        known, codes = np.unique(values, return_inverse=True)
        pairs, times = np.unique(self.keys * len(known) + codes, return_counts=True)
        best = np.zeros(len(self.counts), np.int64)
        np.maximum.at(best, pairs // len(known), times * len(known) + pairs % len(known))
        return known[best % len(known)]


def numbered(columns: list[np.ndarray], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The different rows of these columns, the commonest first, and the number among them of each row."""
    codes = np.zeros(rows, np.int64)
    for column in columns:
        known, own = np.unique(column, return_inverse=True)
        codes = np.unique(codes * len(known) + own, return_inverse=True)[1]
    _, firsts, counts = np.unique(codes, return_index=True, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    return np.array([column[firsts[order]] for column in columns]).reshape(-1, len(order)).T, np.argsort(order)[codes]


def previous_requests(keys: Int[np.ndarray, " events"]) -> Int[np.ndarray, " events"]:
    """For each request, the row of the last one before it with the same key, or -1."""
    order = np.argsort(keys, kind="stable")
    previous = np.full(len(keys), -1)
    previous[order[1:]] = np.where(keys[order[1:]] == keys[order[:-1]], order[:-1], -1)
    return previous


def stack_distances(previous: Int[np.ndarray, " events"]) -> Int[np.ndarray, " sample"]:
    """For an even sample of the returns, how many other keys were asked for since the key's last request. Sorted.

    A request between the two brings another key if its own previous request came before both. One histogram of the
    requests by row and by previous row counts those for the whole sample.
    """
    returns = np.flatnonzero(previous >= 0)
    if len(returns) > _RETURNS:
        by_lag = np.argsort(returns - previous[returns], kind="stable")
        returns = np.sort(returns[by_lag[((np.arange(_RETURNS) + 0.5) * len(returns) / _RETURNS).astype(int)]])
    starts, side = np.sort(previous[returns]), len(returns) + 1
    rows = np.repeat(np.arange(side), np.diff(returns, prepend=0, append=len(previous)))
    columns = np.repeat(np.arange(side), np.diff(starts, prepend=-1, append=len(previous)))[previous + 1]
    below = np.bincount(rows * side + columns, minlength=side**2).reshape(side, side).cumsum(axis=1).cumsum(axis=0)
    return np.sort(below[np.arange(len(returns)), np.searchsorted(starts, previous[returns])] - previous[returns] - 1)


def hit_rates(previous: Int[np.ndarray, " events"], rooms: np.ndarray) -> Float[np.ndarray, " rooms"]:
    """The share of requests that an LRU cache of each number of keys serves, if it starts empty."""
    distances = stack_distances(previous)
    return np.searchsorted(distances, rooms) / max(len(distances), 1) * np.mean(previous >= 0)


def cache_sizes(keys: int) -> Int[np.ndarray, " rooms"]:
    """From a cache of one key in 500 to one that holds them all."""
    return np.unique(np.ceil(np.geomspace(keys / 500, keys, 16)).astype(int))


def pauses(previous: Int[np.ndarray, " events"], gaps: Float[np.ndarray, " events"]) -> Float[np.ndarray, " returns"]:
    """The seconds between each two consecutive events of one key, to the microsecond."""
    times, returns = np.cumsum(gaps, dtype=np.float64), np.flatnonzero(previous >= 0)
    return np.round(times[returns] - times[previous[returns]], 6)


def sequential_lags(starts: Int[np.ndarray, " events"], lengths: np.ndarray) -> Int[np.ndarray, " events"]:
    """How many requests ago the nearest one ended at each request's address, or 0 if none within `RUN_WINDOW` did."""
    ends, lags = starts + np.maximum(lengths, 1).astype(np.int64), np.zeros(len(starts), np.int8)
    for lag in range(min(RUN_WINDOW, len(starts) - 1), 0, -1):
        lags[lag:][starts[lag:] == ends[:-lag]] = lag
    return lags


class Audiences:
    """How the sessions of a trace share its objects.

    Attributes:
        is_return: For each request, whether its session has had its object.
        sizes: For each object, how many sessions ask for it.
        ranked: The objects. The `common` ones come first, and each part is in order of audience and then of requests.
            A model knows its common objects by this order alone, and gets their names back by it.
        common: How many objects have a large audience, or in `SEVERAL` sessions vary in `labels` or neighbour another.
    """

    def __init__(self, objects: History, sessions: np.ndarray, labels: Sequence[np.ndarray]) -> None:
        keys, known = objects.keys, len(objects.counts)
        self.is_return = previous_requests(sessions * known + keys) >= 0
        self.sizes, news = np.bincount(keys, ~self.is_return), np.flatnonzero(~self.is_return)
        before = previous_requests(sessions[news])
        pairs, times = np.unique((keys[news[before]] * known + keys[news])[before >= 0], return_counts=True)
        is_common = self.sizes >= _LARGE_AUDIENCE
        for own in labels:
            is_common |= (self.sizes >= SEVERAL) & (np.bincount(keys, own != own[objects.firsts][keys]) > 0)
        is_common[np.concatenate(np.divmod(pairs[times >= SEVERAL], known))] = True
        self.ranked, self.common = np.lexsort((-objects.counts, -self.sizes, ~is_common)), int(is_common.sum())
