"""One stream as a link for Mahimahi."""

import shlex
from collections.abc import Iterable
from typing import IO

import numpy as np

from jtraffic.errors import InputError
from jtraffic.limits import MAHIMAHI_BYTES
from jtraffic.writing.events import Events, write_lines
from jtraffic.writing.packets import expand, sizes_of
from jtraffic.writing.settings import Settings


def write(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """A line is a chance to deliver 1500 bytes, so one is written whenever the stream has brought 1500 more."""
    left_over, last = 0, 0
    for events in batches:
        brought = np.concatenate([[left_over], sizes_of(events, settings, MAHIMAHI_BYTES)]).cumsum()
        left_over = int(brought[-1]) % MAHIMAHI_BYTES
        for rows, _ in expand(np.diff(brought // MAHIMAHI_BYTES)):
            stamps = settings.ticks(events.times[rows], 1_000_000)
            write_lines(file, stamps=stamps)
            last = int(stamps[-1])
    if not last:
        raise InputError("Mahimahi refuses a trace with under 1500 bytes or under 1 ms; ask for a longer stream")


def replay(path: str, settings: Settings) -> list[str]:
    return [f"mm-link {shlex.quote(path)} {shlex.quote(path)}"]
