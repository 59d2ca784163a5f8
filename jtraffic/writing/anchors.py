"""Hold the events of a long schedule between their rows.

A sum of float32 gaps drifts by up to two parts in ten million, which is half a second in a month. A schedule keeps its
events that far from each row, but it cannot where rows are close together, or once it has started again. There an
export takes the time of each segment's first event from the schedule itself, and adds up the gaps from that event on.
Where the plain sum is good enough, it is left as it is.
"""

import numpy as np
from jaxtyping import Float, Int

from jtraffic import limits
from jtraffic.models.base import Model
from jtraffic.models.wrappers.scheduled import DRIFT, Scheduled

# Room for drift may leave so much of a segment empty at each end. Past that, the events are spread over it again.
_MOST_EMPTY = 0.02


class Rows:
    """A schedule's segments in float64 seconds."""

    def __init__(self, model: Scheduled) -> None:
        times = np.asarray(model.times, np.float64).sum(axis=0)
        self.starts, self.spans, self.duration = times[:-1], np.diff(times), times[-1]
        self.counts = self.spans * abs(np.asarray(model.rates, np.float64)).mean(axis=1)
        self.clearances = model.clearances(self.spans, self.counts, times[1:])
        needed = model.clearances(self.spans, self.counts, 0)
        # A sparse segment has no events to speak of in that room.
        crowded = (self.clearances - needed) * np.minimum(self.counts, 1 / _MOST_EMPTY) > self.spans
        self.wanted_clearances = np.where(crowded, needed, self.clearances)

    @classmethod
    def needing_anchors(cls, model: Model, seconds: float) -> "Rows | None":
        """The rows of a scheduled model whose plain sums could go astray within so many seconds, or else None."""
        if not isinstance(model, Scheduled):
            return None
        rows = cls(model)
        # The event after a stream's last must stay beyond its end too.
        latest = rows.starts + rows.spans if seconds < rows.duration else seconds
        exposed = (rows.clearances < DRIFT * latest) | (rows.wanted_clearances < rows.clearances)
        return rows if (exposed & (rows.counts > 0)).any() else None


class Anchors:
    """Corrects the times of some streams of a `Marked` model, block after block."""

    def __init__(self, rows: Rows, gap_column: int) -> None:
        self._rows, self._gap_column = rows, gap_column
        self._segment: np.ndarray | int = -1  # of each stream's latest event
        self._drift: np.ndarray | int = 0  # the nanoseconds that were taken off that event's time

    def correct(
        self, marked: Float[np.ndarray, "streams length marked"], sums: Int[np.ndarray, "streams length"]
    ) -> tuple[Float[np.ndarray, "streams length channels"], Int[np.ndarray, "streams length"]]:
        """The values without their marks, and the times in nanoseconds, given the plain `sums` of the gaps."""
        rows, values, begun = self._rows, marked[..., :-2].copy(), marked[..., -2].astype(np.int64)
        segments = self._segment + begun.cumsum(axis=1)
        laps, row = np.divmod(segments, len(rows.spans))
        starts, spans = _nanoseconds(laps * rows.duration + rows.starts[row]), _nanoseconds(rows.spans)[row]
        clear, wanted = _nanoseconds(rows.clearances)[row], _nanoseconds(rows.wanted_clearances)[row]

        found = sums - starts - _nanoseconds(marked[..., -1])
        found[(abs(found) < clear - _nanoseconds(DRIFT * rows.spans)[row]) & (wanted == clear)] = 0
        opener = np.maximum.accumulate(np.where(begun > 0, np.arange(begun.shape[1]), -1), axis=1)
        drift = np.where(opener < 0, self._drift, np.take_along_axis(found, opener, axis=1))
        before = np.broadcast_to(self._drift, (len(drift), 1))
        gaps = values[..., self._gap_column] - np.diff(drift, axis=1, prepend=before) / 1e9
        values[..., self._gap_column] = np.maximum(gaps, 0)
        self._segment, self._drift = segments[:, -1:], drift[:, -1:]

        within = sums - drift - starts
        spread = wanted + np.rint((within - clear) * ((spans - 2 * wanted) / np.maximum(spans - 2 * clear, 1)))
        within = np.where(wanted < clear, spread.astype(np.int64), within)
        return values, starts + np.clip(within, 1, np.maximum(spans - 1, 1))


def _nanoseconds(seconds: np.ndarray) -> np.ndarray:
    return np.rint(np.minimum(seconds.astype(np.float64), 2 * limits.OUTPUT_SECONDS) * 1e9).astype(np.int64)
