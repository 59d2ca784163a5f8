"""Events on their way from the inner model to a file, and arithmetic on rows that come in groups."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

NO_KEY = -1  # for the events of a mix's source that has none

Columns = dict[str, np.ndarray]


class Rows(NamedTuple):
    """Consecutive events of one stream.

    Attributes:
        times: Nanoseconds since the stream began or, where no session keeps its own time, the events' numbers.
        channels: By name.
        keys: By role, such as `object`.
        now: No row that is still to come has an earlier time.
    """

    times: np.ndarray
    channels: Columns
    keys: Columns
    now: int

    def take(self, rows: np.ndarray | slice) -> "Rows":
        channels, keys = ({name: values[rows] for name, values in own.items()} for own in (self.channels, self.keys))
        return Rows(self.times[rows], channels, keys, self.now)


def joined(parts: Sequence[Columns]) -> Columns:
    """One after the other. A part has `NO_KEY` in the columns that it lacks."""
    if len(parts) == 1:
        return parts[0]
    lengths = [len(next(iter(part.values()), ())) for part in parts]
    return {
        name: np.concatenate(
            [x[name] if name in x else np.full(n, NO_KEY) for x, n in zip(parts, lengths, strict=True)]
        )
        for name in dict.fromkeys(name for part in parts for name in part)
    }


def joined_rows(parts: Sequence[Rows], now: int = 0) -> Rows:
    keys = joined([{"": part.times} | part.keys for part in parts])
    return Rows(keys.pop(""), joined([part.channels for part in parts]), keys, now)


class Split:
    """Hands each event to the stage that `owners` names, and merges what the stages give in order of time."""

    def __init__(
        self, stages: Sequence[Callable[[Rows], Rows]], owners: Callable[[Columns], np.ndarray], retimed: bool
    ) -> None:
        self._stages, self._owners, self._retimed, self._held = stages, owners, retimed, [list[Rows]() for _ in stages]

    def add(self, events: Rows) -> Rows:
        own, ready = self._owners(events.channels), []
        made = [stage(events.take(own == number)) for number, stage in enumerate(self._stages)]
        now = min(rows.now for rows in made)
        for held, rows in zip(self._held, made, strict=True):
            rows = joined_rows([*held, rows])
            # The stages may still have events for the present, or for a time at which one of them is held up.
            sure = np.searchsorted(rows.times, now) if self._retimed else len(rows.times)
            ready.append(rows.take(slice(sure)))
            held[:] = [rows.take(slice(sure, None))]
        rows = joined_rows(ready, now)
        return rows.take(np.argsort(rows.times, kind="stable"))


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
    before, found = starts_of(amounts), np.empty(len(groups), np.int64)
    found[order] = before + np.repeat(totals[groups[firsts]] - before[firsts], np.diff(firsts, append=len(groups)))
    if len(groups):
        totals[groups[firsts]] += np.add.reduceat(amounts, firsts)
    return found


def starts_of(lengths: np.ndarray) -> np.ndarray:
    return np.cumsum(lengths) - lengths


def ranges(starts: np.ndarray | int, lengths: np.ndarray) -> np.ndarray:
    """`range(start, start + length)` for each pair, one after the other."""
    return np.repeat(starts - starts_of(lengths), lengths) + np.arange(lengths.sum())


def sums_within(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Running sums that start again wherever `steps`, which counts the rows of each group, is 0."""
    sums = np.cumsum(values)
    return sums - (sums - values)[np.arange(len(steps)) - steps]
