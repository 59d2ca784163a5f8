"""A dated series on an even grid of steps, with its holes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jtraffic.recordings import MAX_CHANNELS
from jtraffic.trace import SERIES_SECONDS, Trace, even_step

_MOST_STEPS = 2**23
_SPARSEST = 20  # steps for each row


class Grid(NamedTuple):
    """`times` are seconds since 1970, and a missing load is NaN."""

    names: tuple[str, ...]
    loads: Float[np.ndarray, "steps sources"]
    times: Float[np.ndarray, " steps"]
    step: float
    zone: str

    @property
    def seconds(self) -> float:
        return len(self.times) * self.step

    def last(self, steps: int) -> "Grid":
        return self._replace(loads=self.loads[-steps:], times=self.times[-steps:])


def grid_of(recordings: Sequence[Trace], names: Sequence[str] | None = None) -> Grid | None:
    """None unless all recordings are dated series of numbers in the same steps. Of repeated stamps the last counts."""
    names = tuple(name for name in names or recordings[0].channels if name != "gap")
    if not names or any(part.start is None or part.labels or part.entities is not None for part in recordings):
        return None
    times = np.concatenate([part.times for part in recordings])
    order = np.argsort(times, kind="stable")
    if (step := even_step(gaps := np.diff(times[order]))) is None:
        return None
    places = np.append(0, np.cumsum(np.rint(gaps / step))).astype(int)
    kept = places > places[-1] - min(_MOST_STEPS, _SPARSEST * len(places))  # a stray stamp may lie years back
    order, places = order[kept], places[kept] - places[kept][0]
    loads = np.full((places[-1] + 1, len(names)), np.nan)
    loads[places] = np.concatenate([part.known(names) for part in recordings])[order]
    return Grid(names, loads, np.interp(np.arange(len(loads)), places, times[order]), step, recordings[0].zone)


def series_in(recordings: Sequence[Trace]) -> Grid | None:
    """The series, if it is long enough for a calendar, or has more sources than any other family takes."""
    grid = grid_of(recordings)
    return grid if grid and (grid.seconds >= SERIES_SECONDS or len(grid.names) >= MAX_CHANNELS) else None
