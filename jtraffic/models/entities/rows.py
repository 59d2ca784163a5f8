"""Events on their way from the inner model to a file."""

from collections.abc import Sequence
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
        now: The time of the inner model's latest event.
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


def joined_rows(parts: Sequence[Rows]) -> Rows:
    keys = joined([{"": part.times} | part.keys for part in parts])
    return Rows(keys.pop(""), joined([part.channels for part in parts]), keys, parts[-1].now)
