"""One stream for a simulator of networks: a link for Mahimahi, frames for ns-3, or gaps in seconds for OMNeT++."""

import shlex
from collections.abc import Iterable
from typing import IO

import numpy as np

from jtraffic.errors import require
from jtraffic.limits import MAHIMAHI_BYTES
from jtraffic.writing.events import Events, Settings, write_lines
from jtraffic.writing.formats.packets import expand, padded_sizes, sizes_of

_NS3_HEADER = 12
_LAST_MILLISECOND = 2**32 - 1


def write_mahimahi(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """A line is a chance to deliver 1500 bytes, so one is written whenever the stream has brought 1500 more."""
    left_over, last = 0, 0
    for events in batches:
        brought = np.concatenate([[left_over], sizes_of(events, settings, MAHIMAHI_BYTES)]).cumsum()
        left_over = int(brought[-1]) % MAHIMAHI_BYTES
        for rows, _ in expand(np.diff(brought // MAHIMAHI_BYTES)):
            stamps = settings.ticks(events.times[rows], 1_000_000)
            write_lines(file, stamps=stamps)
            last = int(stamps[-1])
    require(last, "Mahimahi refuses a trace with under 1500 bytes or under 1 ms; ask for a longer stream")


def replay_mahimahi(path: str, settings: Settings) -> list[str]:
    return [f"mm-link {shlex.quote(path)} {shlex.quote(path)}"]


def write_ns3(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """`UdpTraceClient` splits frames into packets itself, and three of its habits shape the file.

    It skips a first row numbered 0, sends a first row at 0 ms a second time at the end, and ignores the time of a
    B frame. So rows count from 1, times start at 1 ms, and B frames are written as P.
    """
    written, too_long = 0, "ns-3's trace client counts only 49 days of milliseconds; ask for a shorter stream"
    require(1_000 * (settings.request.duration or 0) <= _LAST_MILLISECOND, too_long)
    for events in batches:
        rows, sizes = padded_sizes(events, settings, _NS3_HEADER)
        stamps = np.maximum(settings.ticks(events.times[rows], 1_000_000), 1)
        require(stamps.max(initial=0) <= _LAST_MILLISECOND, too_long)
        types = np.full(len(rows), "P")
        for channel, labels in events.labels.items():
            types[np.isin(events.channels[channel][rows], np.flatnonzero(np.isin(labels, ["I", "IDR"])))] = "I"
        write_lines(file, index=written + 1 + np.arange(len(rows)), types=types, stamps=stamps, sizes=sizes)
        written += len(rows)
    require(written, "the stream has no frame, and ns-3 refuses an empty trace; ask for a longer stream")


def write_omnet(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    for events in batches:
        write_lines(file, gap=events.channels["gap"])
