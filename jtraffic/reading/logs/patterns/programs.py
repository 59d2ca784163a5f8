"""The rows of the table of patterns for Redis, Rails and strace."""

import polars as pl

from jtraffic.reading.logs.patterns.http import QUOTED, of_url
from jtraffic.reading.logs.patterns.line_pattern import LinePattern
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, Schema, log_schema

_MOVES_BYTES = r"^(p?(read|write)(v2?|64)?|(send|recv)(to|from|msg)?|sendfile(64)?|splice|copy_file_range)$"


def _drop_scripts(table: RawTable, options: Options) -> None:
    table.drop(table.frame["client"].cast(pl.String) == "lua", "command", "that a script ran, and no client sent")


REDIS = LinePattern(
    sign=r'\.\d{6} (\[\d+ \S+\] |\(db \d+\) )"',
    line=r"^\+?(?P<time>[0-9]{9,10}\.[0-9]{6}) (?:\[|\(db )(?P<db>[0-9]+)(?: (?P<client>\S+?)(?::[0-9]+)?)?[\])] "
    rf'"(?P<_command>{QUOTED})"(?: "(?P<key>{QUOTED})")?',
    record="command",
    ignored=r"^\s*(#|$|\+?OK\s*$|\^C)|(?i)\bmonitor\s*$",
    derived={"command": pl.col("_command").str.to_uppercase()},
    needs=("client",),
    finish=_drop_scripts,
    schema=Schema(time="time", unit="s", in_order=False),
)

# The line itself has whole seconds. Ruby's logger, where it is used, puts microseconds before it.
RAILS = LinePattern(
    sign=r'Started [A-Z]+ "',
    line=r"^(?:.*?[A-Z], \[(?P<_logged>[0-9-]{10}T[0-9:.]+) )?.*?"
    r'Started (?P<method>[A-Z_-]+) "(?P<url>.*?)"(?: for (?P<client>\S*))? '
    r"at (?P<_at>[0-9-]{10}[ T][0-9:]{8})(?P<_zone> ?[+-][0-9:]{4,5})?",
    ignored="",
    derived=of_url(pl.col("url"))
    | {"time": pl.coalesce("_logged", "_at").str.replace("T", " ") + pl.col("_zone").fill_null(" +0000")},
    schema=log_schema(time="time"),
)


def _whole_calls(table: RawTable, options: Options) -> None:
    """A call that another process interrupts has its result on a later line, where it is resumed."""
    frame, schema, resumed = table.frame, table.schema or Schema(), pl.col("resumed").is_not_null()
    if frame["time"].dtype.is_numeric():
        schema.unit = "s"
        if frame["time"][0] < 1e8:  # -r prints the time since the line before
            frame = frame.with_columns(pl.col("time").cast(float).cum_sum().round(9))
    for name in filter(table.first_of, ("result", "duration")):
        later = pl.when(resumed).then(name).shift(-1).over("pid")
        frame = frame.with_columns(pl.col(name).fill_null(later))
    moves = frame["call"].cast(pl.String).str.contains(_MOVES_BYTES)
    moved = pl.when(moves).then(pl.col("result").cast(float).clip(0)).fill_null(0)
    table.frame, schema.size = frame.with_columns(bytes=moved), "bytes" if moves.any() else None
    table.keep(frame["resumed"].is_null())


STRACE = LinePattern(
    sign=r"[\d\])] [a-z_0-9]+\(.*(\) += |<unfinished)",
    line=r"^(?:(?:\[pid +)?(?P<pid>[0-9]+)(?:<[^>]*>)?\]? )? *"
    r"(?P<time>[0-9]{2}:[0-9]{2}:[0-9]{2}(?:\.[0-9]+)?|[0-9]+\.[0-9]+) (?:\(\+ *[0-9.]+\) )?(?:\[[ 0-9a-f?]+\] )*"
    r"(?:(?P<call>[a-z_0-9]+)\(|(?P<resumed><\.\.\. |--- |\+\+\+ ))"
    r"(?:.*\) += (?:(?P<result>-?[0-9]+)\b)?(?:.* <(?P<duration>[0-9.]+)>$)?)?",
    record="call",
    ignored=r"^\s*($|strace:|[ |>*])",
    needs=("pid", "call", "resumed", "result"),
    finish=_whole_calls,
    schema=log_schema(time="time"),
)
