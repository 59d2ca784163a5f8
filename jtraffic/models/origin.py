"""What a fitted model remembers of its trace, apart from its parameters. It holds no times and no order of events."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

from jtraffic.engine.parameters import require
from jtraffic.trace import ONE_EACH, Trace

# Model files hold figures at these loads and quantiles, so neither can change. A bursty trace is planned at a low load.
LOADS = np.array([0.002, 0.01, 0.03, 0.07, 0.13, 0.22, 0.35, 0.5, 0.65, 0.8, 0.9, 1.0, 1.3])
QUANTILES = np.array([0.9, 0.99, 0.999])


@dataclass(frozen=True)
class QueueRecord:
    """The delays that a trace met at a first-in, first-out link, in a few numbers.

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


@dataclass(frozen=True)
class Origin:
    """How a model's trace was read, its length and its delays. It is empty if the model was not fitted.

    Attributes:
        reading: The keywords of `read_trace` that read the trace.
        events: The number of events in the trace, or in the longest of several recordings.
        seconds: The time that those events took, if the trace has gaps.
        queue: Their delays at a link, from which `dimension` tells about what they need.
        start: The seconds since 1970 and the zone at which `place` has put its streams. No file holds this or the next.
        has_events: Whether its user has said that each row is one event, and no count.
    """

    reading: Mapping[str, Any] = field(default_factory=dict)
    events: int | None = None
    seconds: float | None = None
    queue: QueueRecord | None = None
    start: tuple[float, str] | None = None
    has_events: bool = False

    @classmethod
    def of(cls, recordings: Sequence[Trace]) -> Self:
        longest = max(recordings, key=len)
        seconds = float(longest["gap"].sum()) if "gap" in longest.channels else None
        return cls(dict(recordings[0].reading), len(longest), seconds, has_events=ONE_EACH in longest.notes)

    @classmethod
    def from_file(cls, document: Mapping[str, Any]) -> Self:
        """Read the record from the top level of a model file, in which each entry is optional."""
        reading, events, seconds = document.get("reading", {}), document.get("events"), document.get("seconds")
        require(isinstance(reading, dict), "its `reading` is no object")
        require(events is None or (type(events) is int and 0 < events < 2**53), "its `events` is no count")
        timed = type(seconds) in (int, float) and 0 <= seconds < math.inf  # type: ignore[operator]
        require(seconds is None or timed, "its `seconds` is no length of time")
        return cls(reading, events, seconds, QueueRecord.from_file(document["queue"]) if "queue" in document else None)

    def scaled(self, rate: float | None, size: float | None) -> "Origin":
        """That of a what-if, which reads a trace in the same way, and is planned over as many events.

        A factor is None where the change is unknown, or is no factor on the trace. The delays are then forgotten.
        """
        queue = self.queue.times(rate=rate, size=size) if self.queue and rate and size else None
        return replace(self, seconds=self.seconds / rate if self.seconds and rate else None, queue=queue)

    def for_file(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(replace(self, start=None, has_events=False)).items() if value}
