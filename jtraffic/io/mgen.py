"""MGEN scripts that list their packets: writing one, and reading it back."""

import re
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
import polars as pl

from jtraffic.errors import InputError
from jtraffic.io.table import Table, check_length
from jtraffic.io.wire import IP_UDP_HEADERS, Events, Wire

OPENING = re.compile(r"[\d.]+ +ON +\d+ +(UDP|TCP|SINK) ")
_LINE = r"^(\d{1,10})\.(\d{6}) ON \d+ UDP (?:SRC \d+ )?DST \S+ PERIODIC \[1000000 (\d{1,9})\] COUNT (\d{1,9})$"
_SMALLEST_MESSAGE, _LARGEST_MESSAGE = 28, 8192


def write_mgen(file: IO[bytes], batches: Iterable[Events], wire: Wire) -> None:
    """Each line is a flow that sends its few packets a microsecond apart and ends.

    MGEN never restarts a flow that has ended, so numbers are not reused. It holds a socket open until a flow's next
    packet would be due, and a low rate would use them up.
    """
    flows = 0
    for events in batches:
        for times, sizes in wire.packets(events, _SMALLEST_MESSAGE, min(wire.mtu - IP_UDP_HEADERS, _LARGEST_MESSAGE)):
            runs = pl.DataFrame({"us": (times + 500) // 1_000, "size": sizes}).select(pl.struct("us", "size").rle())
            runs = runs.to_series().struct.unnest().unnest("value").with_row_index("flow", flows + 1)
            flows += len(runs)
            line = pl.format(
                f"{{}}.{{}} ON {{}} UDP SRC {wire.source_port(events.stream)} DST {wire.address}/{wire.port} "
                "PERIODIC [1000000 {}] COUNT {}",
                pl.col("us") // 10**6,
                (pl.col("us") % 10**6).cast(pl.String).str.zfill(6),
                "flow",
                "size",
                "len",
            )
            file.write(runs.select(line).write_csv(include_header=False, quote_style="never").encode())


def read_mgen(chunks: Iterator[str]) -> Table:
    parts, packets = [], 0
    for chunk in chunks:
        lines = pl.Series([line.strip() for line in chunk.split("\n") if line.strip()], dtype=pl.String)
        if (other := ~lines.str.contains(_LINE)).any():
            raise InputError(
                f"the MGEN script has the line {lines.filter(other)[0][:80]!r}, but only scripts that jtraffic wrote "
                "can be read; run it and read a capture of its packets"
            )
        seconds, micros, sizes, counts = lines.str.extract_groups(_LINE).struct.unnest().cast(pl.Int64).to_numpy().T
        check_length(packets := packets + int(counts.sum()))
        times = np.repeat(seconds * 10**6 + micros, counts)
        parts.append(pl.DataFrame({"time_us": times, "size": np.repeat(sizes, counts)}))
    return Table(pl.concat(parts), notes=["an MGEN script; sizes are UDP payloads"])
