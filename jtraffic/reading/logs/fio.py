"""fio's iolog. Version 3 stamps each line in microseconds; version 2 has no times but those of its `wait` lines."""

import re
from collections.abc import Iterator
from itertools import chain

import polars as pl

from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, Schema
from jtraffic.reading.text.lines import LINE, joined, records

_ACTION = r"(?P<file>\S.*?)\s+(?P<action>read|write|trim|wait)\s+(?P<offset>[0-9]{1,20})\s+(?P<length>[0-9]{1,18})\s*$"
_OTHER = r"^\s*(#|$|fio version)|\s(add|open|close|(data)?sync(_file_range)?(\s+[0-9]+)*)\s*$"


def matches(head: str) -> bool:
    return re.match(r"\s*fio version [23] iolog", head) is not None


def read(chunks: Iterator[str], options: Options) -> RawTable:
    opening = next(chunks)
    stamped = opening.lstrip().startswith("fio version 3")
    pattern = r"^\s*" + (r"(?P<time>[0-9]{1,18})\s+" if stamped else "") + _ACTION

    def parse(lines: pl.DataFrame) -> pl.DataFrame:
        fields = lines.select(LINE.str.extract_groups(pattern)).unnest("line")
        return fields.with_columns(pl.col("file", "action").cast(pl.Categorical)).cast({pl.String: pl.Float64})

    table = joined(records(chain([opening], chunks), parse, record="read, write or trim", ignored=_OTHER))
    waits = table.frame["action"] == "wait"
    if not stamped and waits.any():  # a wait's offset is microseconds since the wait before
        table.frame, stamped = table.frame.with_columns(time=(pl.col("offset") * waits).cum_sum()), True
    table.keep(~waits)
    table.notes.append("an event for each read, write and trim")
    table.schema = Schema(time="time" if stamped else None, unit="us", size="length")
    if table.frame["action"].n_unique() > 1:  # or an export would turn the writes and the trims into reads
        table.schema.group = "action"
        if not any(options.mentions("action", at) for at in range(1, 6)):  # the size stays the second channel
            table.frame = table.frame.select(pl.exclude("action"), "action")
    return table
