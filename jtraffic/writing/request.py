"""A request for streams, a piece of them, and the clock that gives a piece its times."""

import functools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Float, Int, Key

from jtraffic import limits
from jtraffic.errors import InputError, require
from jtraffic.models.base import Model
from jtraffic.models.entities.source import KeySource
from jtraffic.models.wrappers.base import Annotation, unwrap
from jtraffic.models.wrappers.scheduled import DRIFT, Marked, Scheduled
from jtraffic.models.wrappers.structure import scheduled_duration
from jtraffic.slots.instant import from_instant

if TYPE_CHECKING:  # a plan makes requests too, and need not wait for Polars
    from jtraffic.writing.keyed.names import Names

TOO_LONG = f"a stream lasts over {limits.OUTPUT_SECONDS:,} s, which is the limit; ask for fewer events"
_ROUNDING = 2**-22  # of a float32 gap that has been scaled
# Room for drift may leave so much of a segment empty at each end. Past that, the events are spread over it again.
_MOST_EMPTY = 0.02


@dataclass(frozen=True)
class Request:
    """Streams `first` to `first + streams - 1`, each of `length` events or of `duration` seconds.

    `changes` counts the events that could not be written as they were, by what was done to them. `keys` is there if the
    model has any, and `names` if its objects are to have a trace's.
    """

    model: Model
    key: Key[Array, ""]
    streams: int
    first: int
    length: int | None
    duration: float | None
    max_tokens: int | None = None
    changes: Counter[str] = field(default_factory=Counter)
    keys: KeySource | None = None
    names: "Names | None" = None

    @property
    def retimed(self) -> bool:
        """Whether sessions give the events other times than the inner model has."""
        return self.keys is not None and self.keys.retimed

    @functools.cached_property
    def scheduled(self) -> bool:
        return scheduled_duration(self.model) is not None

    @functools.cached_property
    def anchored_rows(self) -> "Rows | None":
        """The rows of the model's schedule, if its times need them."""
        if not isinstance(self.model, Scheduled) or self.retimed:
            return None
        rows, whole = Rows(self.model), scheduled_duration(self.model) or 0
        return rows if rows.need_anchors(self.duration or max(whole, self.expected_length * self.mean_gap)) else None

    @functools.cached_property
    def drawn_model(self) -> Model:
        """Annotations change no value, and without them the program that a fit or a verdict compiled serves again."""
        if self.anchored_rows is not None:
            return Marked(self.model)
        bare = unwrap(self.model, Annotation)
        return bare if self.duration is None else from_instant(bare)

    @functools.cached_property
    def mean_gap(self) -> float:
        return float(np.asarray(self.model.mean())[self.model.channels.index("gap")])

    @functools.cached_property
    def expected_length(self) -> float:
        if self.duration is None:
            return float(self.length or 0)
        complaint = f"the model's mean gap is {self.mean_gap:g} s, so a duration gives no length; use --length"
        require(0 < self.mean_gap < math.inf, complaint)
        return self.duration / self.mean_gap


@dataclass(frozen=True)
class Piece:
    """Several whole streams from `first` on, or a part of one. Only the first `counts[s]` events of a row count.

    `times` are nanoseconds since each stream began. `keys` holds, by role, those of the events that count, one stream
    after the other.
    """

    first: int
    values: Float[np.ndarray, "streams length channels"]
    times: Int[np.ndarray, "streams length"] | None
    counts: Int[np.ndarray, " streams"]
    keys: Mapping[str, np.ndarray] = field(default_factory=dict)

    def rows(self, start: int, stop: int) -> "Piece":
        times = None if self.times is None else self.times[start:stop]
        return Piece(self.first + start, self.values[start:stop], times, self.counts[start:stop])


class Clock:
    """Adds up gaps. Whole nanoseconds are carried as an integer, so precision does not fall as a stream goes on."""

    def __init__(self, request: Request) -> None:
        self._channel = request.model.channels.index("gap")
        self._end = None if request.duration is None else round(request.duration * 1e9)
        # Rounding must not push the last of some even slots past the end. A schedule keeps clear of its own.
        even = request.duration is not None and not request.scheduled
        self._grace = round((self._end or 0) * min(_ROUNDING, 0.5 / request.expected_length)) if even else 0
        self._whole, self._fraction = 0, 0.0
        self._anchors = request.anchored_rows and Anchors(request.anchored_rows, self._channel)

    def stamp(self, first: int, values: np.ndarray) -> Piece:
        gaps = values[:, :, self._channel]
        if not (fine := gaps >= 0).all():
            raise InputError(
                f"the model gave a gap of {gaps[~fine][0]:g} s, so its events have no times; write .npz with --length, "
                "or give the gap a marginal that is never negative"
            )
        ticks, beyond = np.multiply(gaps, 1e9, dtype=np.float64), np.False_
        if self._whole + ticks.sum(axis=1).max() > limits.OUTPUT_SECONDS * 1e9:
            require(self._end is not None, TOO_LONG)
            beyond = self._whole + np.cumsum(ticks, axis=1) > limits.OUTPUT_SECONDS * 1e9
            ticks[beyond] = 0
        times = self._added(ticks)
        if self._anchors:
            values, times = self._anchors.correct(values, times)
        if (times[:, 1:] < times[:, :-1]).any():
            times = np.maximum.accumulate(times, axis=1)
        if self._end is None:
            return Piece(first, values, times, np.full(len(values), values.shape[1]))
        return Piece(first, values, np.minimum(times, self._end), ((times <= self._end + self._grace) & ~beyond).sum(1))

    def _added(self, ticks: np.ndarray) -> np.ndarray:
        """The running sums, to the nanosecond. It overwrites `ticks`, since fresh arrays would cost more than the sums.

        Whole nanoseconds add up exactly, and what is left of each gap is too small to lose anything in a float.
        """
        times = np.rint(ticks, out=np.empty(ticks.shape, np.int64), casting="unsafe")
        ticks -= times
        times[:, 0] += self._whole
        np.cumsum(times, axis=1, out=times)
        np.cumsum(ticks, axis=1, out=ticks)
        ticks += self._fraction
        last = float(ticks[0, -1])
        np.add(times, np.rint(ticks, out=ticks), out=times, dtype=np.int64, casting="unsafe")
        self._whole, self._fraction = int(times[0, -1]), last - round(last)
        return times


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

    def need_anchors(self, seconds: float) -> bool:
        """Whether plain sums could go astray within so many seconds."""
        # The event after a stream's last must stay beyond its end too.
        latest = self.starts + self.spans if seconds < self.duration else seconds
        exposed = (self.clearances < DRIFT * latest) | (self.wanted_clearances < self.clearances)
        return bool((exposed & (self.counts > 0)).any())


class Anchors:
    """Holds the events of some streams of a `Marked` model between their rows, block after block.

    A sum of float32 gaps drifts by up to two parts in ten million, which is half a second in a month. A schedule keeps
    its events that far from each row, but it cannot where rows are close together, or once it has started again. There
    the time of each segment's first event is taken from the schedule itself, and the gaps are added up from that event
    on. Where the plain sum is good enough, it is left as it is.
    """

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
