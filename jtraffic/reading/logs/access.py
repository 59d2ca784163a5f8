"""Web access logs in the common and combined formats of Apache and nginx, with any fields before or after."""

import re

import polars as pl

from jtraffic.reading.logs.patterns.line_pattern import QUOTED
from jtraffic.reading.options import Options
from jtraffic.reading.table import Ends, RawTable, log_schema
from jtraffic.reading.text.decoding import Text
from jtraffic.reading.text.lines import LINE, filled_lines, joined, records, split_lines

_STAMP = r"(?:[0-9]{1,2}/[A-Za-z]{3}/[0-9]{4}[: ]|[0-9]{4}-[0-9]{2}-[0-9]{2}[T ])[0-9]{2}:[0-9]{2}[^\]]*"
_AFTER = r"(?P<status>[0-9]{3}|-)\"? +\"?(?P<bytes>[0-9]{1,18}|-)\"?(?:[ \t]|$)"
# Servers escape a quotation mark in a request, but old ones did not, and some logs have no quotation marks at all.
_STRICT = rf'^[^\[]*\[(?P<time>{_STAMP})\] "(?P<request>{QUOTED})" {_AFTER}'
_LOOSE = [
    rf'\[(?P<time>{_STAMP})\][^"]*"+(?P<request>.*?)"+[ \t]+{_AFTER}',
    rf"\[(?P<time>{_STAMP})\] (?P<request>.*?) {_AFTER}",
]
# These cost time or memory, so they are made only when an option names them.
_ON_DEMAND = {
    "client": LINE.str.extract(r'^"?(?:\S+ )*?(\S+) \S+ \S+ \[').fill_null(LINE.str.extract(r"^([^\s\[]+)")),
    "method": pl.col("request").str.extract(r"^([A-Z]+) ").fill_null("-"),
    "path": pl.col("request").str.extract(r"^[A-Z]+ +([^ ?]*)").fill_null("-"),
    "query": pl.col("request").str.extract(r"^[A-Z]+ +[^ ?]*\?([^ ]*)"),
    "referer": LINE.str.extract(rf'" [0-9]{{3}} \S+ "({QUOTED})'),
    "agent": LINE.str.extract(rf'" [0-9]{{3}} \S+ "{QUOTED}" "({QUOTED})'),
}
# Where a duration stands after the standard fields, and how many of its units make a second.
_REST = r'" [0-9]{3} \S+(?: +(?:"(?:[^"\\]|\\.)*"|[^\s"]+))*?'
_NGINX_DURATIONS = {
    r'\b(?:rt|request_time|req_time|reqtime)[=:] ?"?([0-9]{1,6}\.[0-9]+)': 1.0,
    _REST + r' +"?([0-9]{1,5}\.[0-9]{3})"?(?:[ ,]|$)': 1.0,
}
# Traefik's, and Apache's %D.
_OTHER_DURATIONS = {r" ([0-9]{1,9})ms$": 1e3, r'" [0-9]{3} \S+(?: ".*")? ([0-9]{1,12})$': 1e6}


def matches(head: str) -> bool:
    """A server in a container first prints some dozens of lines about its start."""
    return _are_requests(filled_lines(head)) or ("] " in head and _are_requests(filled_lines(head, 200)))


def _are_requests(lines: list[str]) -> bool:
    line = re.compile(rf'"?(?:[^\[\t;"{{]* )?\[{_STAMP}\] (?:[^"]*".*"|.*[A-Z]{{3,7}} /.*|.*) "?[1-5]\d\d"? "?(\d+|-)')
    requests = sum(bool(re.search(r'[" ][A-Z]{3,7} (/|\*|http)', text)) for text in lines)
    return 2 * sum(bool(line.match(text)) for text in lines) > len(lines) and requests > 0


def read(text: Text, options: Options) -> RawTable:
    sample = split_lines(text.opening[:200_000]).to_frame().filter(LINE.str.contains(_STAMP))
    by_nginx, by_others = _duration(sample, _NGINX_DURATIONS), _duration(sample, _OTHER_DURATIONS)
    offered = _ON_DEMAND | dict.fromkeys(["duration", "request_time"], by_others if by_nginx is None else by_nginx)
    offered = {name: column for name, column in offered.items() if column is not None}
    asked = {name: column for name, column in offered.items() if options.mentions(name) or name in options.modelled}
    asked |= {} if by_nginx is None else {"duration": by_nginx}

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

    table = joined(records(text, parse, record="request"))
    sized = table.frame["bytes"].count() > 0
    table.frame = table.frame.with_columns(pl.col("bytes").fill_null(0))
    offer = f"--group keeps any of {', '.join(_ON_DEMAND)}, and --where selects by them; a path has no query"
    if not options.keys:
        offer += "; --object path and --session client keep who asks for what"
    table.notes.append(("a `-` for bytes is 0; " if sized else "") + offer)
    if by_nginx is None and by_others is not None:
        table.notes.append("'duration' is the last field in seconds; a bare number is taken as Apache's %D")
    # A line is written when its response ends. nginx stamps that moment, and Apache the one at which the request came.
    advice = "log $request_time too, or name the fields with --log-format"
    ends = Ends(None if by_nginx is None else "duration", certain=False, advice=advice)
    table.schema = log_schema(time="time", size="bytes" if sized else None, ends=ends)
    return table


def _duration(sample: pl.DataFrame, patterns: dict[str, float]) -> pl.Expr | None:
    """The seconds that each request took, by the first of these patterns that most lines match."""
    for pattern, per_second in patterns.items():
        if 2 * sample["line"].str.contains(pattern).sum() > len(sample):
            return LINE.str.extract(pattern).cast(pl.Float64) / per_second
    return None
