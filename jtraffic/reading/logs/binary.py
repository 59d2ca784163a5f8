"""Binary logs: libCacheSim's oracleGeneral, and the simulation.log of Gatling 3.13 and later."""

import struct
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.errors import InputError, require
from jtraffic.messages import warn
from jtraffic.reading.table import RawTable, Schema, check_length

_RECORD = np.dtype([("time", "<u4"), ("object", "<u8"), ("size", "<u4"), ("next", "<i8")])  # of oracleGeneral
GATLING_MAGIC = rb"\x00\x00\x00\x00[\x05-\x20][3-9]\.\d+\.\d"  # the record of the run, and the version
_REQUEST, _USER, _GROUP, _ERROR = 1, 2, 3, 4
_COLUMNS = {"time": pl.Int64, "duration": pl.Float64, "group": pl.String, "name": pl.String, "status": pl.String}
_DAMAGED = "Gatling's log is damaged, or of a version with another layout"


def is_oracle_general(head: bytes) -> bool:
    """Times rise, and each request has the number of a later one for the same object, or a mark that there is none."""
    records = np.frombuffer(head, _RECORD, len(head) // _RECORD.itemsize)
    following, times = records["next"], records["time"]
    later = np.isin(following, [-1, 2**63 - 1]) | ((following > np.arange(len(records))) & (following < 2**36))
    return len(records) > 2 and bool(later.all() and np.mean(times[1:] >= times[:-1]) > 0.9 and records["size"].any())


def read_oracle_general(file: IO[bytes]) -> RawTable:
    data = bytearray()
    while len(data) <= limits.EVENTS * _RECORD.itemsize and (more := file.read(2**24)):
        data += more
    count, rest = divmod(len(data), _RECORD.itemsize)
    check_length(count)
    if rest:
        warn(f"the trace is cut off: its last {rest} bytes are no whole request and are left out")
    records = np.frombuffer(data, _RECORD, count)
    frame = pl.DataFrame({name: records[name].copy() for name in ("time", "object", "size")})
    table = RawTable(frame, schema=Schema(time="time", unit="s", size="size"))
    table.drop(frame["size"] == 0, "request", "of size 0, as libCacheSim does")
    return table


class _Fields:
    """Java's big-endian numbers, and strings that are written once and then referred to by a negative index."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._known = file, dict[int, str]()

    def take(self, count: int) -> bytes:
        require(0 <= count <= limits.LINE_CHARACTERS, _DAMAGED)
        if len(data := self._file.read(count)) < count:
            raise EOFError
        return data

    def numbers(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(">" + layout, self.take(struct.calcsize(">" + layout)))

    def count(self) -> int:
        return self.numbers("i")[0]

    def text(self) -> str:
        if not (length := self.count()):
            return ""
        data = self.take(length)
        return data.decode("utf-16-le" if self.take(1)[0] else "latin-1", errors="replace")

    def cached_text(self) -> str:
        if (index := self.count()) >= 0:
            self._known[index] = self.text()
        require(abs(index) in self._known, _DAMAGED)
        return self._known[abs(index)]

    def groups(self) -> str:
        return ",".join(self.cached_text() for _ in range(self.count()))


def read_gatling(file: IO[bytes]) -> RawTable:
    rows = []
    try:
        for row in _requests(file):
            rows.append(row)
            check_length(len(rows))
    except EOFError:
        warn("Gatling's log is cut off; read the whole requests that it holds")
    frame = pl.DataFrame(rows, _COLUMNS, orient="row")
    table = RawTable(frame, schema=Schema(time="time", unit="ms", in_order=False))
    table.drop(frame["duration"].is_null(), "message", "that the server pushed")
    return table


def _requests(file: IO[bytes]) -> Iterator[tuple[int, float | None, str, str, str]]:
    fields = _Fields(file)
    fields.take(1), fields.text(), fields.text()  # the kind of record, the version and the simulation
    (began,), _ = fields.numbers("q"), fields.text()
    require(0 <= began < 2**42, _DAMAGED)
    for _scenario in range(fields.count()):
        fields.text()
    for _assertion in range(fields.count()):
        fields.take(fields.count())
    for (kind,) in iter(lambda: file.read(1), b""):
        if kind == _REQUEST:
            group, name, (start, end, passed) = fields.groups(), fields.cached_text(), fields.numbers("ii?")
            fields.cached_text()
            # A message that the server pushed ends at the lowest 64-bit number, of which the low half is written.
            pushed = (began + end) % 2**32 == 0
            yield began + start, None if pushed else (end - start) / 1e3, group, name, "OK" if passed else "KO"
        elif kind == _USER:
            fields.numbers("i?i")
        elif kind == _GROUP:
            fields.groups(), fields.numbers("iii?")
        elif kind == _ERROR:
            fields.cached_text(), fields.count()
        else:
            raise InputError(_DAMAGED)
