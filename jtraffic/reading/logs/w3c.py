"""The W3C extended log format, as IIS, CloudFront and many proxies write it."""

import re
from collections.abc import Iterator

import polars as pl

from jtraffic.reading.logs.tables import w3c_schema
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable
from jtraffic.reading.text.sections import read_sections

_FIELDS = r"(?m)^#Fields:[ \t]*(.*)$"


def matches(head: str) -> bool:
    fields = re.search(_FIELDS, head)
    return (
        fields is not None
        and "time" in (names := fields[1].split())
        and bool({"date", "c-ip", "cs-uri", "cs-method"} & set(names))
    )


def read(chunks: Iterator[str], options: Options) -> RawTable:
    def cells(lines: pl.Series) -> pl.Series:
        if lines.head(100).str.contains("\t", literal=True).any():
            return lines.str.split("\t")
        quoted = lines.str.contains(' "', literal=True).any()
        return lines.str.extract_all(r'"(?:[^"]|"")*"|\S+') if quoted else lines.str.strip_chars().str.split(" ")

    table = read_sections(chunks, options, heading=_FIELDS, names=str.split, cells=cells)
    table.schema = w3c_schema(table)
    if (size := table.schema.size) is not None and table.frame[size].dtype.is_numeric():
        table.frame = table.frame.with_columns(pl.col(size).fill_null(0))
    return table
