"""libCacheSim's oracleGeneral: 24 bytes for each request, and no header."""

from typing import IO

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.messages import warn
from jtraffic.reading.table import RawTable, Schema, check_length

_RECORD = np.dtype([("time", "<u4"), ("object", "<u8"), ("size", "<u4"), ("next", "<i8")])


def matches(head: bytes) -> bool:
    """Times rise, and each request has the number of a later one for the same object, or a mark that there is none."""
    records = np.frombuffer(head, _RECORD, len(head) // _RECORD.itemsize)
    following, times = records["next"], records["time"]
    later = np.isin(following, [-1, 2**63 - 1]) | ((following > np.arange(len(records))) & (following < 2**36))
    return len(records) > 2 and bool(later.all() and np.mean(times[1:] >= times[:-1]) > 0.9 and records["size"].any())


def read(file: IO[bytes]) -> RawTable:
    data = bytearray()
    while len(data) <= limits.EVENTS * _RECORD.itemsize and (more := file.read(2**24)):
        data += more
    count, rest = divmod(len(data), _RECORD.itemsize)
    check_length(count)
    if rest:
        warn(f"the trace is cut off: its last {rest} bytes are no whole request and are left out")
    records = np.frombuffer(data, _RECORD, count)
    frame = pl.DataFrame({name: records[name].copy() for name in ("time", "object", "size")})
    table = RawTable(frame, notes=["libCacheSim's oracleGeneral"], schema=Schema(time="time", unit="s", size="size"))
    table.drop(frame["size"] == 0, "request", "of size 0, as libCacheSim does")
    return table
