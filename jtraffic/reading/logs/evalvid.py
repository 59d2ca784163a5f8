"""The video traces of EvalVid's mp4trace: frame number, type, bytes, packets, and the time of sending in seconds."""

import re
from collections.abc import Iterator

from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, Schema
from jtraffic.reading.text.delimited import read_delimited
from jtraffic.reading.text.lines import filled_lines

_ROW = r"\d{1,9}\s+[HIPBS]\s+(\d{1,9})\s+(\d{1,9})\s+\d+[.,]\d+"


def matches(head: str) -> bool:
    rows = [re.fullmatch(_ROW, line) for line in filled_lines(head)]
    frames = sum(row is not None and int(row[2]) <= int(row[1]) // 50 + 2 for row in rows)
    return bool(rows and rows[0]) and frames >= 0.8 * len(rows)


def read(chunks: Iterator[str], options: Options) -> RawTable:
    names = ["frame", "type", "bytes", "packets", "time"]
    table = read_delimited(chunks, options, lambda layout: (names + [""] * layout.width)[: layout.width])
    table.schema = Schema(time="time", unit="s", size=table.first_of("bytes"), group="type")
    return table
