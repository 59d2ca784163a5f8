"""Read a log whose columns are named by a directive, which may come again with other names after a restart."""

import re
from collections.abc import Iterator

import polars as pl

from jtraffic.errors import InputError
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, column_names
from jtraffic.reading.text.cells import typed_table
from jtraffic.reading.text.lines import records


def read_sections(chunks: Iterator[str], options: Options, heading: str, mark: str | None = None) -> RawTable:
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
            if (match := re.match(heading, lines[row])) and (named := column_names(match[1].split(mark))) != layouts[
                -1
            ]:
                starts, layouts = [*starts, row], [*layouts, named]
            if len(layouts) > 1_000:
                raise InputError("the log changes its fields over 1,000 times; split it")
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
