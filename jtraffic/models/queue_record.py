"""The delays that a fitted trace had at a link, in a few numbers that hold no times and no order of events."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from jtraffic.engine.parameters import require

# Model files hold figures at these loads and quantiles, so neither can change. A bursty trace is planned at a low load.
LOADS = np.array([0.002, 0.01, 0.03, 0.07, 0.13, 0.22, 0.35, 0.5, 0.65, 0.8, 0.9, 1.0, 1.3])
QUANTILES = np.array([0.9, 0.99, 0.999])


@dataclass(frozen=True)
class QueueRecord:
    """What a trace met at a first-in, first-out link.

    Attributes:
        gap: The trace's mean gap.
        work: Its mean work.
        delays: For each of `LOADS`, the logarithms of the mean delay and of its `QUANTILES`, in mean gaps.
        scaled: Whether the gap or the work has since been multiplied, along with the model's.
    """

    gap: float
    work: float
    delays: tuple[tuple[float, ...], ...]
    scaled: bool = False

    @classmethod
    def from_file(cls, entry: Any) -> Self:
        fault = "its `queue` is no record of a trace's delays"
        require(isinstance(entry, Mapping) and entry.keys() == {"gap", "work", "delays", "scaled"}, fault)
        rows = entry["delays"] if isinstance(entry["delays"], list) else []
        shaped = [isinstance(row, list) and len(row) for row in rows] == [1 + len(QUANTILES)] * len(LOADS)
        require(shaped and isinstance(entry["scaled"], bool), fault)
        require(all(type(x) in (int, float) and abs(x) < 100 for row in rows for x in row), fault)
        require(all(type(entry[name]) in (int, float) and 0 < entry[name] < np.inf for name in ("gap", "work")), fault)
        return cls(entry["gap"], entry["work"], tuple(map(tuple, rows)), entry["scaled"])

    def times(self, *, rate: float, size: float) -> Self:
        """That of the trace with `rate` times the events a second and `size` times the work. The delays scale too."""
        return replace(self, gap=self.gap / rate, work=self.work * size, scaled=self.scaled or (rate, size) != (1, 1))
