"""The binary simulation.log of Gatling 3.13 and later. The text of earlier versions is in the table of patterns."""

import struct
from collections.abc import Iterator
from typing import IO, Any

import polars as pl

from jtraffic import limits
from jtraffic.errors import InputError
from jtraffic.messages import warn
from jtraffic.reading.table import RawTable, Schema, check_length

MAGIC = rb"\x00\x00\x00\x00[\x05-\x20][3-9]\.\d+\.\d"  # the record of the run, and the text of Gatling's version
_REQUEST, _USER, _GROUP, _ERROR = 1, 2, 3, 4
_COLUMNS = {"time": pl.Int64, "duration": pl.Float64, "group": pl.String, "name": pl.String, "status": pl.String}
_DAMAGED = "Gatling's log is damaged, or of a version with another layout"


class _Fields:
    """Java's big-endian numbers, and strings that are written once and then referred to by a negative index."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._known = file, dict[int, str]()

    def take(self, count: int) -> bytes:
        if not 0 <= count <= limits.LINE_CHARACTERS:
            raise InputError(_DAMAGED)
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
        elif -index not in self._known:
            raise InputError(_DAMAGED)
        return self._known[abs(index)]

    def groups(self) -> str:
        return ",".join(self.cached_text() for _ in range(self.count()))


def read(file: IO[bytes]) -> RawTable:
    rows = []
    try:
        for row in _requests(file):
            rows.append(row)
            check_length(len(rows))
    except EOFError:
        warn("Gatling's log is cut off; read the whole requests that it holds")
    frame = pl.DataFrame(rows, _COLUMNS, orient="row")
    table = RawTable(frame, notes=["Gatling's simulation.log"], schema=Schema(time="time", unit="ms", in_order=False))
    table.drop(frame["duration"].is_null(), "message", "that the server pushed")
    return table


def _requests(file: IO[bytes]) -> Iterator[tuple[int, float | None, str, str, str]]:
    fields = _Fields(file)
    fields.take(1), fields.text(), fields.text()  # the kind of record, the version and the simulation
    (began,), _ = fields.numbers("q"), fields.text()
    if not 0 <= began < 2**42:
        raise InputError(_DAMAGED)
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
