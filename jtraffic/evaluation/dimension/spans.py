"""The traffic of a horizon, in batches: a model's streams or a trace's windows, of so many events or so much time."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jtraffic.engine import small
from jtraffic.engine.parameters import require
from jtraffic.messages import for_caller
from jtraffic.models.base import Model
from jtraffic.reading.schedule.counts import counts_of_trace, step_of_trace
from jtraffic.stats.slots import MAX_ROWS
from jtraffic.trace import Trace
from jtraffic.writing.pieces import pieces
from jtraffic.writing.request import Request

AS_EVENTS = "Its counts were taken for so many events, at random times within each step."

_AT_ONCE = 2**23  # events in memory

Batch = tuple[Float[np.ndarray, "streams events channels"], Int[np.ndarray, " streams"]]
"""Values, and how many events of each stream count. The others are zeros."""


def streams_of(model: Model, key: Any, streams: int, length: int, duration: float | None) -> Iterator[Batch]:
    """With a `duration`, `length` is only the number of events that is expected in it."""
    batch = min(streams, max(_AT_ONCE // length, 1))
    draw = small.runner(model, streams, length)
    for first in range(0, streams, batch):
        if duration is None:
            values = np.asarray(draw(model, key, streams=batch, length=length, first=first))[: streams - first]
            yield values, np.full(len(values), length)
            continue
        drawn = pieces(Request(model, key, min(batch, streams - first), first, None, duration), timed=True)
        parts = ((part.first + row, part.values[row, :kept]) for part in drawn for row, kept in enumerate(part.counts))
        yield _padded([np.concatenate([x for _, x in same]) for _, same in groupby(parts, lambda pair: pair[0])])


def windows_of(trace: Trace, length: int, duration: float | None) -> Batch:
    """The whole windows of so many events, or else seconds."""
    if duration is None:
        windows = len(trace) // length
        return trace.values[: windows * length].reshape(windows, length, -1), np.full(windows, length)
    times = trace["gap"].cumsum()
    require(duration <= times[-1], for_caller(f"the trace lasts {times[-1]:,.6g} s, which is less than --duration"))
    require(times[-1] / duration <= len(trace), for_caller("most windows would be empty; give a longer --duration"))
    ends = np.searchsorted(times, np.arange(1, times[-1] // duration + 1) * duration, "right")
    return _padded(np.split(trace.values, ends)[:-1])


def _padded(rows: Sequence[np.ndarray]) -> Batch:
    """To one of a few lengths, since each compiles the queue again."""
    counts = np.array([len(row) for row in rows])
    longest = max(int(counts.max()), 8)
    width = longest + -longest % (1 << longest.bit_length() - 3)
    return np.stack([np.pad(row, ((0, width - len(row)), (0, 0))) for row in rows]), counts


def events_in(trace: Trace) -> Trace:
    """A series of counts as events at random times within each step, and any other trace as it is."""
    if (counts := counts_of_trace(trace)) is None:
        return trace
    require(
        1 < counts.sum() <= MAX_ROWS, f"the counts add up to {counts.sum():.3g} events; select from 2 to {MAX_ROWS:,}"
    )
    rng = np.random.default_rng(0)
    ends = np.repeat(trace["gap"].cumsum(), np.floor(counts + rng.random(len(counts))).astype(int))
    times = np.sort(ends - (step_of_trace(trace) or 0) * rng.random(len(ends))).clip(0)
    return Trace(("gap",), np.diff(times, prepend=0)[:, None], notes=(AS_EVENTS,))
