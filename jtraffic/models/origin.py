"""What a fitted model remembers of its trace, apart from its parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from jtraffic.engine.parameters import require
from jtraffic.trace import Trace


@dataclass(frozen=True)
class Origin:
    """How a model's trace was read, and how long it was. A model that was not fitted has the empty record.

    Attributes:
        reading: The keywords of `read_trace` that read the trace.
        events: The number of events in the trace, or in the longest of several recordings.
        seconds: The time that those events took, if the trace has gaps.
    """

    reading: Mapping[str, Any] = field(default_factory=dict)
    events: int | None = None
    seconds: float | None = None

    @classmethod
    def of(cls, recordings: Sequence[Trace]) -> Self:
        longest = max(recordings, key=len)
        seconds = float(longest["gap"].sum()) if "gap" in longest.channels else None
        return cls(dict(recordings[0].reading), len(longest), seconds)

    @classmethod
    def from_file(cls, document: Mapping[str, Any]) -> Self:
        """Read the record from the top level of a model file, in which each entry is optional."""
        reading, events, seconds = document.get("reading", {}), document.get("events"), document.get("seconds")
        require(isinstance(reading, dict), "its `reading` is no object")
        require(events is None or (type(events) is int and 0 < events < 2**53), "its `events` is no count")
        timed = type(seconds) in (int, float) and 0 <= seconds < math.inf  # type: ignore[operator]
        require(seconds is None or timed, "its `seconds` is no length of time")
        return cls(reading, events, seconds)

    def at_rate(self, factor: float | None) -> "Origin":
        """That of a what-if, which reads a trace in the same way, and is planned over as many events."""
        return Origin(self.reading, self.events, self.seconds / factor if self.seconds and factor else None)

    def for_file(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value}
