"""One stream as a frame trace for ns-3."""

from collections.abc import Iterable
from typing import IO

import numpy as np

from jtraffic.errors import InputError
from jtraffic.writing.events import Events, write_lines
from jtraffic.writing.packets import padded_sizes
from jtraffic.writing.settings import Settings

_HEADER = 12
_LAST_MILLISECOND = 2**32 - 1


def write(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """`UdpTraceClient` splits frames into packets itself, and three of its habits shape the file.

    It skips a first row numbered 0, sends a first row at 0 ms a second time at the end, and ignores the time of a
    B frame. So rows count from 1, times start at 1 ms, and B frames are written as P.
    """
    written = 0
    _check_end(1_000 * (settings.request.duration or 0))
    for events in batches:
        rows, sizes = padded_sizes(events, settings, _HEADER)
        stamps = np.maximum(settings.ticks(events.times[rows], 1_000_000), 1)
        _check_end(stamps.max(initial=0))
        types = np.full(len(rows), "P")
        for channel, labels in events.labels.items():
            types[np.isin(events.channels[channel][rows], np.flatnonzero(np.isin(labels, ["I", "IDR"])))] = "I"
        write_lines(file, index=written + 1 + np.arange(len(rows)), types=types, stamps=stamps, sizes=sizes)
        written += len(rows)
    if not written:
        raise InputError("the stream has no frame, and ns-3 refuses an empty trace; ask for a longer stream")


def _check_end(milliseconds: float) -> None:
    if milliseconds > _LAST_MILLISECOND:
        raise InputError("ns-3's trace client counts only 49 days of milliseconds; ask for a shorter stream")
