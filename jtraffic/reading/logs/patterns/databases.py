"""The rows of the table of patterns for PostgreSQL and MySQL, whose stamps depend on the version and the settings."""

import polars as pl

from jtraffic.reading.logs.patterns.http import seconds
from jtraffic.reading.logs.patterns.line_pattern import LinePattern
from jtraffic.reading.options import Options
from jtraffic.reading.table import Ends, RawTable, Schema

_COMMAND = pl.col("_text").str.extract(r"^\W*([A-Za-z]+)").str.to_uppercase().fill_null("-")
_ISO = r"[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9:.]+(?:Z|[+-][0-9:]+)?"


def _once_each(table: RawTable, options: Options) -> None:
    """`log_statement` writes a line at a statement's start, and `log_duration` another at its end."""
    worded, timed = table.frame["kind"].is_not_null(), table.frame["duration"].is_not_null()
    if (worded & ~timed).any():
        table.drop(~worded, "line", "with only the duration of a statement that has its own line")
    if table.schema and not (table.frame["duration"].is_not_null()).any():
        table.schema.ends = None


# The prefix is the user's choice. The same pattern reads the destinations stderr, csvlog and jsonlog.
POSTGRES = LinePattern(
    sign=r'(LOG: +(00000: )?|,LOG,00000,"|"message":")(duration: |statement: |execute )',
    line=r"^(?:.{0,80}?[^0-9])??(?P<time>[0-9]{4}-[0-9]{2}-[0-9]{2} [0-9:]{8}(?:\.[0-9]+)?"
    r"(?: [A-Z]{3,5}\b| ?[+-][0-9]{2,4})?)"
    r'(?P<_prefix>.*?)(?:LOG: +(?:00000: )?|,LOG,00000,"|"error_severity":"LOG","message":")'
    r'(?:duration: (?P<_ms>[0-9.]+) ms(?:\s*$|"|  (?P<_timed>statement|execute)(?: [^:]*)?: ?)'
    r"|(?P<_plain>statement|execute)(?: [^:]*)?: ?)(?P<_text>.{0,40})",
    record="statement",
    ignored="",
    derived={
        "kind": pl.coalesce("_timed", "_plain"),
        "duration": seconds("_ms", 1e3),
        "command": _COMMAND,
        "pid": pl.col("_prefix").str.extract(r'(?:\[|"pid":|,)([0-9]+)[\],-]'),
        "user": pl.col("_prefix")
        .str.extract(r'(?:user=|"user":"|^,")([\w.-]+)')
        .fill_null(pl.col("_prefix").str.extract(r"([\w.-]+)@")),
        "database": pl.col("_prefix").str.extract(r'(?:db=|@|"dbname":"|^,"[^"]*",")([\w.-]+)'),
    },
    needs=("kind",),
    finish=_once_each,
    schema=Schema(time="time", in_order=False, skips_bad_rows=True, ends=Ends("duration")),
)


def _choose_stamp(table: RawTable, options: Options) -> None:
    """Since 5.7, MySQL writes each query's end in microseconds. Otherwise there is `SET timestamp`, in whole seconds.

    That is the start in MariaDB and the end in MySQL up to 5.6, and only the log's banner tells the two apart.
    """
    schema = table.schema or Schema()
    if table.first_of("time") is None or table.frame["time"].has_nulls():
        schema.time, schema.unit = "timestamp", "s"
        if not table.frame["server"].cast(pl.String).str.contains(r"^[45]\.[0-6]\.[0-9]+(-[^M]|$)").any():
            schema.ends = None
            table.notes.append("`SET timestamp` is taken as the start; for MySQL up to 5.6 give --time-taken duration")


MYSQL_SLOW = LinePattern(
    sign=r"# Query_time: ",
    opens=r"^# Query_time: ",
    above=(
        r", Version: (?P<server>v?\S+) .*started with:",
        rf"^# Time: (?P<time>{_ISO})",
        r"^# User@Host: (?P<user>[^\[]*)\[[^\]]*\] @ +\[?(?P<client>[^\s\[\]]*)",
        r"^# Query_time: (?P<duration>[0-9.]+)\s+Lock_time: (?P<lock_time>[0-9.]+)\s+Rows_sent: (?P<rows_sent>[0-9]+)"
        r"\s+Rows_examined: (?P<rows_examined>[0-9]+)",
        r"^#.* Bytes_sent: (?P<bytes_sent>[0-9]+)",
    ),
    line=r"^SET (?:\w+=[0-9]+,)*timestamp=(?P<timestamp>[0-9]+(?:\.[0-9]+)?);",
    record="query",
    ignored="",
    needs=("timestamp", "server"),
    finish=_choose_stamp,
    schema=Schema(time="time", in_order=False, skips_bad_rows=True, ends=Ends("duration")),
)

# MariaDB and older versions of MySQL write the time only on the first line of each second.
MYSQL_GENERAL = LinePattern(
    sign=r"\t *\d+ (Query|Execute)\t",
    above=(rf"^(?P<_stamp>{_ISO}|[0-9]{{6}} [ 0-9][0-9]:[0-9]{{2}}:[0-9]{{2}})\t",),
    line=rf"^(?:{_ISO}|[0-9]{{6}} [ 0-9:]{{8}}|\t)\t *(?P<connection>[0-9]+) (?:Query|Execute)\t(?P<_text>.{{0,40}})",
    record="query",
    ignored="",
    derived={
        "time": pl.col("_stamp")
        .str.replace("  ", " 0", literal=True)
        .str.replace(r"^([0-9]{2})([0-9]{2})([0-9]{2}) ", "20${1}-${2}-${3} "),
        "command": _COMMAND,
    },
    schema=Schema(time="time", in_order=False, skips_bad_rows=True),
)
