"""Logs whose columns are named by a directive, which may come again with other names after a restart.

These are the W3C extended format, as IIS, CloudFront and many proxies write it, and Zeek's, which may also be JSON.
"""

import re
from collections.abc import Iterator

import polars as pl

from jtraffic.errors import require
from jtraffic.reading.logs.tables import w3c_schema
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, column_names, log_schema
from jtraffic.reading.text.cells import typed_table
from jtraffic.reading.text.decoding import Text
from jtraffic.reading.text.json_lines import read_json_lines
from jtraffic.reading.text.lines import filled_lines, records

_W3C_FIELDS = r"(?m)^#Fields:[ \t]*(.*)$"
# A record's size is the sum of the first of these that its log has: conn twice, http, and files.
_ZEEK_SIZES = [
    ("orig_ip_bytes", "resp_ip_bytes"),
    ("orig_bytes", "resp_bytes"),
    ("response_body_len",),
    ("seen_bytes",),
]


def is_w3c(head: str) -> bool:
    names = set(fields[1].split()) if (fields := re.search(_W3C_FIELDS, head)) else set()
    return "time" in names and bool(names & {"date", "c-ip", "cs-uri", "cs-method"})


def read_w3c(chunks: Iterator[str], options: Options) -> RawTable:
    table = _read_sections(chunks, options, _W3C_FIELDS)
    table.schema = w3c_schema(table)
    if size := table.first_numeric(table.schema.size or ""):
        table.frame = table.frame.with_columns(pl.col(size).fill_null(0))
    return table


def is_zeek(head: str) -> bool:
    first = "".join(filled_lines(head, 1))
    if first.startswith("{"):
        return any(all(f'"{key}":' in first for key in keys) for keys in (("ts", "uid", "id.orig_h"), ("ts", "fuid")))
    return re.search(r"(?m)^#fields\W(.*\W)?ts\b", head) is not None


def read_zeek(text: Text, options: Options) -> RawTable:
    if in_json := "".join(filled_lines(text.opening[:100_000], 1)).startswith("{"):
        table = read_json_lines(text, options)
    else:
        mark = next(iter(re.findall(r"(?m)^#fields(\W)", text.opening)), "\t")
        table = _read_sections(text, options, r"#fields\W(.*)", mark)
    parts = next((found for names in _ZEEK_SIZES if (found := list(filter(table.first_numeric, names)))), [])
    size = "bytes" if parts and "bytes" not in table.frame.columns else None
    if size:
        table.frame = table.frame.with_columns(bytes=pl.sum_horizontal(pl.col(parts).cast(pl.Float64)))
        table.notes.append(f"'bytes' is {' + '.join(parts)}, and 0 where that is unset")
    # A connection is stamped when it starts, and written when it ends. In JSON the stamps may be set to milliseconds.
    table.schema = log_schema(time="ts", unit=None if in_json else "s", size=size)
    return table


def _read_sections(chunks: Iterator[str], options: Options, heading: str, mark: str | None = None) -> RawTable:
    """The pattern `heading` captures the names. With no `mark`, tabs or spaces set cells apart. A `-` is no value.

    The columns are those that the first chunk's directives name.
    """
    current: list[str] = []
    columns: list[str] = []

    def parse(frame: pl.DataFrame) -> pl.DataFrame:
        nonlocal current, columns
        lines = frame.to_series()
        remarks = lines.str.starts_with("#")
        starts, layouts = [0], [current]
        for row in remarks.arg_true():
            match = re.match(heading, lines[row])
            if match and (named := column_names(match[1].split(mark))) != layouts[-1]:
                starts, layouts = [*starts, row], [*layouts, named]
            require(len(layouts) <= 1_000, "the log changes its fields over 1,000 times; split it")
        current = layouts[-1]
        columns = columns or column_names(list(dict.fromkeys(name for layout in layouts for name in layout)))
        parts = []
        for start, stop, layout in zip(starts, [*starts[1:], len(lines)], layouts, strict=True):
            split = pl.DataFrame({"cells": _split(lines[start:stop], mark), "remark": remarks[start:stop]})
            whole = (pl.col("cells").list.len() >= max(len(layout), 1)) & ~pl.col("remark") & bool(layout)
            picked = [_cell(layout, name).alias(str(at)) for at, name in enumerate(columns)]
            parts.append(split.select(pl.when(whole).then(True).alias("whole"), *picked))
        return pl.concat(parts)

    def named(frame: pl.DataFrame) -> pl.DataFrame:
        return frame.drop("whole").rename({str(at): name for at, name in enumerate(columns)})

    rows = ((named(frame), lines) for frame, lines in records(chunks, parse, record="record"))
    return typed_table(rows, ".", needed=options.mentions)


def _split(lines: pl.Series, mark: str | None) -> pl.Series:
    if mark or lines.head(100).str.contains("\t", literal=True).any():
        return lines.str.split(mark or "\t")
    quoted = lines.str.contains(' "', literal=True).any()
    return lines.str.extract_all(r'"(?:[^"]|"")*"|\S+') if quoted else lines.str.strip_chars().str.split(" ")


def _cell(layout: list[str], name: str) -> pl.Expr:
    if name not in layout:
        return pl.lit(None, pl.String)
    cell = pl.col("cells").list.get(layout.index(name), null_on_oob=True).str.strip_chars('" ')
    return pl.when(~cell.is_in(["-", "", "(empty)"])).then(cell)
