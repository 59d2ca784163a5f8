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
    names = set(fields[1].split()) if (fields := re.search(_FIELDS, head)) else set()
    return "time" in names and bool(names & {"date", "c-ip", "cs-uri", "cs-method"})


def read(chunks: Iterator[str], options: Options) -> RawTable:

    table = read_sections(chunks, options, _FIELDS)
    table.schema = w3c_schema(table)
    if size := table.first_numeric(table.schema.size or ""):
        table.frame = table.frame.with_columns(pl.col(size).fill_null(0))
    return table
