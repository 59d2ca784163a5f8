"""One stream's way through a catalogue, epoch after epoch."""

import numpy as np

from jtraffic.models.entities.catalogue import GOLDEN, Catalogue


class Walk:
    """Hands out the keys of one stream. All that it remembers is how many requests each lane has had."""

    def __init__(self, catalogue: Catalogue, stream: int) -> None:
        self._catalogue, self._taken = catalogue, np.zeros(len(catalogue.periods), np.int64)
        self.random = np.random.default_rng([*catalogue.seed, stream, 0, 1])
        self._salts = self.random.integers(2**63, size=len(self._taken), dtype=np.uint64)

    def take(self, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the next requests, which are in these lanes: each one's slot, and how many keys that slot had before."""
        catalogue = self._catalogue
        wanted = np.bincount(lanes, minlength=len(self._taken))
        lane, epoch, start, length = self._stretches(wanted)
        self._taken += wanted
        chance, periods = scrambled(self._salts[lane] + epoch.astype(np.uint64)), catalogue.periods[lane]
        order, start = (chance >> 40) % len(catalogue.orders), (start + chance % 2**40) % periods
        catalogue.prepare(order, lane)
        # A stretch that passes the end of its circle is read in two parts.
        first, ahead = order * catalogue.orders.shape[1] + catalogue.starts[lane], np.minimum(length, periods - start)
        entries = ranges(np.stack([first + start, first], 1).ravel(), np.stack([ahead, length - ahead], 1).ravel())
        slots = catalogue.orders.ravel()[entries].astype(np.int64)
        generations = np.zeros(len(slots), np.int64)
        if epoch.any():
            phases = catalogue.leaders[slots] * GOLDEN
            phases -= np.floor(phases)
            generations = (np.repeat(epoch, length) * catalogue.turnover[slots] + phases).astype(np.int64)
        if len(self._taken) == 1:
            return slots, generations
        rows = np.empty(len(lanes), np.int64)
        rows[np.argsort(lanes.astype(np.uint8), kind="stable")] = np.arange(len(lanes))
        return slots[rows], generations[rows]

    def _stretches(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Cut each lane's next requests at the ends of epochs: the lane, epoch, start and length of each stretch."""
        periods, begin, end = self._catalogue.periods, self._taken, self._taken + wanted
        epochs = np.where(wanted > 0, (end - 1) // periods - begin // periods + 1, 0)
        lane, epoch = np.repeat(np.arange(len(wanted)), epochs), ranges(begin // periods, epochs)
        opening = epoch * periods[lane]
        start = np.maximum(begin[lane] - opening, 0)
        return lane, epoch, start, np.minimum(end[lane] - opening, periods[lane]) - start


def scrambled(numbers: np.ndarray) -> np.ndarray:
    """Numbers under 2^63 that look random, by the mixing function of Steele, Lea and Flood's SplitMix64."""
    mixed = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(multiplier)
    return ((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(1)).astype(np.int64)


def sorted_rows(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows in order of group, and their groups: a stable `argsort` of numbers under 2^31, but quicker."""
    packed = np.sort(groups << 32 | np.arange(len(groups)))
    return packed & (2**32 - 1), packed >> 32


def running_totals(groups: np.ndarray, amounts: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """For each row, the sum of its group's amounts before it, going on from `totals`, which are brought up to date."""
    order, groups = sorted_rows(groups)
    firsts, amounts = np.flatnonzero(np.diff(groups, prepend=-1)), amounts[order]
    before, found = np.cumsum(amounts) - amounts, np.empty(len(groups), np.int64)
    found[order] = before + np.repeat(totals[groups[firsts]] - before[firsts], np.diff(firsts, append=len(groups)))
    if len(groups):
        totals[groups[firsts]] += np.add.reduceat(amounts, firsts)
    return found


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`range(start, start + length)` for each pair, one after the other."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def sums_within(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Running sums that start again wherever `steps`, which counts the rows of each group, is 0."""
    sums = np.cumsum(values)
    return sums - (sums - values)[np.arange(len(steps)) - steps]
