"""Which labels go with which values of a numeric channel, such as the paths of a web log with its sizes."""

import heapq
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import xlogy

from jtraffic.trace import Trace

_ROWS = 2**17
# The budget of pairs of a band and a label that occur, for all text channels together, with up to 8 channels and with
# 16. Each takes about 8 bytes of a model file, in which more channels leave less room.
_CHANNELS, _PAIRS = (8, 16), (2000, 320)
_ROUNDING = 1e-5  # values this close are not cut apart

Shares = Float[np.ndarray, "bands labels"]


class Pairing(NamedTuple):
    """A text channel with so many `labels`, and the `cuts` that divide a numeric channel into bands."""

    text: str
    labels: int
    channel: str
    cuts: Float[np.ndarray, " cuts"]

    def bands(self, columns: Mapping[str, np.ndarray]) -> Int[np.ndarray, "..."]:
        return np.searchsorted(self.cuts, columns[self.channel])

    def shares(self, columns: Mapping[str, np.ndarray]) -> Shares:
        """Of all events. One with an unknown label counts for none."""
        codes = np.rint(columns[self.text]).astype(np.int64)
        pairs = (self.bands(columns) * self.labels + codes)[(codes >= 0) & (codes < self.labels)]
        return np.bincount(pairs, minlength=(len(self.cuts) + 1) * self.labels).reshape(-1, self.labels) / codes.size


def within_bands(shares: Shares) -> Shares:
    """Each label's share of its band. An empty band stays 0."""
    return shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-30)


def find_pairings(trace: Trace) -> list[Pairing]:
    """For each text channel, the numeric one that says most about it, if any says more than chance.

    The text channels share one budget. The one that its bands say most about takes what it needs first, so that a
    method or a status never costs a path its sizes.
    """
    rows = np.random.default_rng(0).choice(len(trace), _ROWS) if len(trace) > _ROWS else slice(None)
    numeric = {name: trace[name][rows] for name in trace.channels if name not in trace.labels}
    codes = {text: trace[text][rows].astype(np.int16) for text in trace.labels}
    room, found = int(np.interp(len(trace.channels), _CHANNELS, _PAIRS)), {}
    tried = [(_bands(numeric[name], codes[text], room), text, name) for text in codes for name in numeric]
    for bands, text, name in sorted(tried, key=lambda each: -each[0].information):
        if text in found:
            continue
        if bands.pairs > room:
            bands = _bands(numeric[name], codes[text], room)
        if bands.information:
            found[text], room = Pairing(text, len(trace.labels[text]), name, bands.cuts), room - bands.pairs
    return [found[text] for text in trace.labels if text in found]


class _Bands(NamedTuple):
    information: float  # nats that the band gives about the label, over all rows
    pairs: int
    cuts: Float[np.ndarray, " cuts"]


def _bands(values: np.ndarray, codes: np.ndarray, most_pairs: int) -> _Bands:
    """Cut the values into bands, the most telling cut first, for as long as the pairs stay within their budget."""
    order = np.argsort(values, kind="stable")
    values, codes = values[order], codes[order]
    apart = np.diff(values) > _ROUNDING * abs(values[1:])
    waiting: list[tuple[float, int, int, int, int]] = []

    def consider(low: int, high: int) -> None:
        if cut := _best_cut(codes[low:high], apart[low : high - 1]):
            rows, gain, new_pairs = cut
            heapq.heappush(waiting, (-gain, low, low + rows, high, new_pairs))

    consider(0, len(codes))
    information, pairs, cuts = 0.0, len(np.unique(codes)), []
    while waiting:
        loss, low, middle, high, new_pairs = heapq.heappop(waiting)
        if pairs + new_pairs <= most_pairs:
            information, pairs = information - loss, pairs + new_pairs
            cuts.append((values[middle - 1] + values[middle]) / 2)
            consider(low, middle)
            consider(middle, high)
    return _Bands(information, pairs, np.sort(cuts))


def _best_cut(codes: np.ndarray, allowed: np.ndarray) -> tuple[int, float, int] | None:
    """The rows below it, its gain in nats and the pairs that it adds. None unless it saves more than its own cost.

    Fayyad and Irani, "Multi-Interval Discretization of Continuous-Valued Attributes for Classification Learning".
    """
    if not allowed.any():
        return None
    (below, kinds_below), (above, kinds_above) = _running_entropy(codes), _running_entropy(codes[::-1])
    at = int(np.where(allowed, below[:-1] + above[-2::-1], np.inf).argmin())
    rows = np.array([len(codes), at + 1, len(codes) - at - 1])
    entropies = np.array([below[-1], below[at], above[rows[2] - 1]])
    kinds = np.array([kinds_below[-1], kinds_below[at], kinds_above[rows[2] - 1]])
    whole_less_parts = np.array([1, -1, -1])
    gain = float(whole_less_parts @ entropies)
    cost = np.log((rows[0] - 1) * (3.0 ** kinds[0] - 2)) - whole_less_parts @ (kinds * entropies / rows)
    return (at + 1, gain, -int(whole_less_parts @ kinds)) if gain > max(cost, 1e-6) else None


def _running_entropy(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the first 1, 2, ... rows: their entropy times their number, and how many labels they have."""
    order, rows = np.argsort(codes, kind="stable"), np.arange(1, len(codes) + 1)
    seen = np.empty(len(codes))  # how often each row's label has occurred, up to that row
    seen[order] = rows - np.searchsorted(codes[order], codes[order])
    return xlogy(rows, rows) - np.cumsum(xlogy(seen, seen) - xlogy(seen - 1, seen - 1)), np.cumsum(seen == 1)
