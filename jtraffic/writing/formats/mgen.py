"""One stream as an MGEN script that lists its packets."""

import shlex
from collections.abc import Iterable
from typing import IO

import polars as pl

from jtraffic.writing.background import from_polars
from jtraffic.writing.events import Events
from jtraffic.writing.packets import ETHERNET_MTU, IP_UDP_HEADERS, packets, source_ports
from jtraffic.writing.settings import Settings

_SMALLEST_MESSAGE, _LARGEST_MESSAGE = 28, 8192


def write(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """Each line is a flow that sends its few packets a microsecond apart and ends.

    MGEN never restarts a flow that has ended, so numbers are not reused. It holds a socket open until a flow's next
    packet would be due, and a low rate would use them up.
    """
    flows, largest = 0, min((settings.mtu or ETHERNET_MTU) - IP_UDP_HEADERS, _LARGEST_MESSAGE)
    for events in batches:
        ports = source_ports(events)
        for rows, sizes in packets(events, settings, _SMALLEST_MESSAGE, largest):
            runs = pl.DataFrame({"us": settings.ticks(events.times[rows], 1_000), "port": ports[rows], "size": sizes})
            runs = runs.select(pl.struct("us", "port", "size").rle())
            runs = runs.to_series().struct.unnest().unnest("value").with_row_index("flow", flows + 1)
            flows += len(runs)
            line = pl.format(
                f"{{}}.{{}} ON {{}} UDP SRC {{}} DST {settings.address}/{settings.port} "
                "PERIODIC [1000000 {}] COUNT {}",
                pl.col("us") // 10**6,
                (pl.col("us") % 10**6).cast(pl.String).str.zfill(6),
                "flow",
                "port",
                "size",
                "len",
            )
            from_polars(file, runs.select(line).write_csv, include_header=False, quote_style="never")


def replay(path: str, settings: Settings) -> list[str]:
    return [f"mgen input {shlex.quote(path)}"]
