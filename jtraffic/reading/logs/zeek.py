"""Zeek's logs, tab-separated or in JSON."""

import re
from collections.abc import Iterator
from itertools import chain

import polars as pl

from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, log_schema
from jtraffic.reading.text.json_lines import read_json_lines
from jtraffic.reading.text.lines import filled_lines
from jtraffic.reading.text.sections import read_sections

# A record's size is the sum of the first of these that its log has: conn twice, http, and files.
_SIZES = [("orig_ip_bytes", "resp_ip_bytes"), ("orig_bytes", "resp_bytes"), ("response_body_len",), ("seen_bytes",)]


def matches(head: str) -> bool:
    first = "".join(filled_lines(head, 1))
    if first.startswith("{"):
        return any(all(f'"{key}":' in first for key in keys) for keys in (("ts", "uid", "id.orig_h"), ("ts", "fuid")))
    return re.search(r"(?m)^#fields\W(.*\W)?ts\b", head) is not None


def read(chunks: Iterator[str], options: Options) -> RawTable:
    opening = next(chunks)
    chunks = chain([opening], chunks)
    if in_json := "".join(filled_lines(opening[:100_000], 1)).startswith("{"):
        table = read_json_lines(chunks, options)
    else:
        mark = next(iter(re.findall(r"(?m)^#fields(\W)", opening)), "\t")
        table = read_sections(chunks, options, r"#fields\W(.*)", mark)
    parts = next((found for names in _SIZES if (found := list(filter(table.first_numeric, names)))), [])
    size = "bytes" if parts and "bytes" not in table.frame.columns else None
    if size:
        table.frame = table.frame.with_columns(bytes=pl.sum_horizontal(pl.col(parts).cast(pl.Float64)))
        table.notes.append(f"'bytes' is {' + '.join(parts)}, and 0 where that is unset")
    # A connection is stamped when it starts, and written when it ends. In JSON the stamps may be set to milliseconds.
    table.schema = log_schema(time="ts", unit=None if in_json else "s", size=size)
    return table
