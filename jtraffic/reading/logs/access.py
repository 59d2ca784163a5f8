"""Web access logs in the common and combined formats of Apache and nginx, with any fields before or after."""

import re
from collections.abc import Iterator

import polars as pl

from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, Schema
from jtraffic.reading.text.lines import LINE, filled_lines, joined, records

_STAMP = r"(?:[0-9]{1,2}/[A-Za-z]{3}/[0-9]{4}[: ]|[0-9]{4}-[0-9]{2}-[0-9]{2}[T ])[0-9]{2}:[0-9]{2}[^\]]*"
_AFTER = r"(?P<status>[0-9]{3}|-)\"? +\"?(?P<bytes>[0-9]{1,18}|-)\"?(?:[ \t]|$)"
# Servers escape a quotation mark in a request, but old ones did not, and some logs have no quotation marks at all.
_STRICT = rf'^[^\[]*\[(?P<time>{_STAMP})\] "(?P<request>(?:[^"\\]|\\.)*)" {_AFTER}'
_LOOSE = [
    rf'\[(?P<time>{_STAMP})\][^"]*"+(?P<request>.*?)"+[ \t]+{_AFTER}',
    rf"\[(?P<time>{_STAMP})\] (?P<request>.*?) {_AFTER}",
]
_QUOTED = r'"((?:[^"\\]|\\.)*)'
# These cost time or memory, so they are made only when an option names them.
_ON_DEMAND = {
    "client": LINE.str.extract(r'^"?(?:\S+ )*?(\S+) \S+ \S+ \[').fill_null(LINE.str.extract(r"^([^\s\[]+)")),
    "method": pl.col("request").str.extract(r"^([A-Z]+) ").fill_null("-"),
    "path": pl.col("request").str.extract(r"^[A-Z]+ +([^ ?]*)").fill_null("-"),
    "referer": LINE.str.extract(rf'" [0-9]{{3}} \S+ {_QUOTED}'),
    "agent": LINE.str.extract(rf'" [0-9]{{3}} \S+ "(?:[^"\\]|\\.)*" {_QUOTED}'),
}


def matches(head: str) -> bool:
    lines = filled_lines(head)
    line = re.compile(rf'"?(?:[^\[\t;"{{]* )?\[{_STAMP}\] (?:[^"]*".*"|.*[A-Z]{{3,7}} /.*|.*) "?[1-5]\d\d"? "?(\d+|-)')
    requests = sum(bool(re.search(r'[" ][A-Z]{3,7} (/|\*|http)', text)) for text in lines)
    return 2 * sum(bool(line.match(text)) for text in lines) > len(lines) and requests > 0


def read(chunks: Iterator[str], options: Options) -> RawTable:
    asked = {name: column for name, column in _ON_DEMAND.items() if options.mentions(name)}

    def parse(lines: pl.DataFrame) -> pl.DataFrame:
        fields = lines["line"].str.extract_groups(_STRICT).struct.unnest()
        for pattern in _LOOSE:
            if len(rows := fields["time"].is_null().arg_true()):
                again = lines["line"].gather(rows).str.extract_groups(pattern).struct.unnest()
                fields = pl.DataFrame([column.scatter(rows, again[column.name]) for column in fields])
        return fields.with_columns(lines).select(
            pl.col("time") + "",  # a copy, which lets go of the lines
            pl.col("bytes").cast(pl.Int64, strict=False),
            pl.col("status").cast(pl.Int16, strict=False),
            **asked,
        )

    table = joined(records(chunks, parse, record="request"))
    sized = table.frame["bytes"].count() > 0
    table.frame = table.frame.with_columns(pl.col("bytes").fill_null(0))
    offer = f"--group keeps one of {', '.join(_ON_DEMAND)}, and --where selects by them; a path has no query"
    table.notes.append("a `-` for bytes is 0; " * sized + offer)
    # A line is written when its response ends, and stamped when its request came.
    table.schema = Schema(time="time", size="bytes" if sized else None, in_order=False, skips_bad_rows=True)
    return table
