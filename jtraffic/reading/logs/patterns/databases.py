"""The rows of the table of patterns for PostgreSQL and MySQL, whose stamps depend on the version and the settings."""

import re

import polars as pl

from jtraffic.messages import warn
from jtraffic.reading.logs.patterns.line_pattern import LinePattern, seconds
from jtraffic.reading.options import Options
from jtraffic.reading.table import Ends, RawTable, Schema, log_schema

_COMMAND = pl.col("_text").str.extract(r"^\W*([A-Za-z]+)").str.to_uppercase().fill_null("-")
_STEP_SECONDS = 0.0015  # between the steps of a statement: one tick of the log's clock, and some slack
# The first releases of MariaDB that stamp a slow query's start (MDEV-11628). Those from 11.4 on all do.
_MARIADB_STARTS = {(10, 4): 33, (10, 5): 24, (10, 6): 17, (10, 11): 7, (11, 0): 5, (11, 1): 4, (11, 2): 3, (11, 3): 2}
_ISO = r"[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9:.]+(?:Z|[+-][0-9:]+)?"


def _once_each(table: RawTable, options: Options) -> None:
    """`log_statement` writes a line at the start of some or all statements, and `log_duration` at the end of each step.

    Those steps are a simple statement, or the parse, bind and execute of a prepared one, and their lines look alike.
    """
    kind, bare = pl.col("kind").cast(pl.String), pl.col("kind").is_null()
    begun = ~bare & pl.col("duration").is_null()
    everything = (begun & pl.col("command").cast(pl.String).is_in(["SELECT", "BEGIN", "COMMIT", "END", "SHOW"])).any()
    executes = (kind.shift(-1) == "execute") | (bare.shift(-1) & (kind.shift(-2) == "execute"))
    known = table.frame.select(bare & (everything | (begun.shift() | executes).over("pid"))).to_series()
    table.drop(known, "line", "with only the duration of a statement that has its own line")
    _drop_early_steps(table)
    if table.schema and not (table.frame["duration"].is_not_null()).any():
        table.schema.ends = None


def _drop_early_steps(table: RawTable) -> None:
    """A session's steps follow each other at once, so bare durations that come in threes or twos are such steps."""
    clock = pl.col("time").cast(pl.String).str.extract(r" ([0-9:]{8}(?:\.[0-9]+)?)")
    end, bare = clock.str.to_time("%T%.f", strict=False).cast(pl.Int64) / 1e9, pl.col("kind").is_null()
    follows = bare & (bare.shift() & (end.diff().abs() - pl.col("duration").cast(float) < _STEP_SECONDS)).over("pid")
    runs = table.frame.select("pid", bare=bare, opens=~follows.fill_null(False))
    runs = runs.with_columns(run=pl.col("opens").cum_sum().over("pid"))
    runs = runs.with_columns(length=pl.len().over("pid", "run"), place=pl.int_range(pl.len()).over("pid", "run"))
    lengths = runs.filter("bare", "opens")["length"]
    if 10 * (lengths > 1).sum() <= len(lengths):
        return
    steps = next((steps for steps in (3, 2) if (lengths % steps == 0).sum() > max(0.8 * len(lengths), 4)), 1)
    early = runs["bare"] & ((runs["length"] - runs["place"] - 1) % steps > 0)
    table.drop(early, "line", "taken for the parse or bind step of a statement")
    found = f"they come {steps} at a time, so only the last of those counts" if steps > 1 else "each line counts"
    warn(
        f"log_duration writes the same line for a statement's parse, bind and execute, and {found}; "
        "log_min_duration_statement=0 tells the steps apart"
    )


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
    needs=("kind", "command", "pid"),
    finish=_once_each,
    schema=log_schema(time="time", ends=Ends("duration")),
)


def _choose_stamp(table: RawTable, options: Options) -> None:
    """Since 5.7, MySQL writes each query's end in microseconds. Otherwise there is `SET timestamp`, in whole seconds.

    That is the end, but in MariaDB since 2024 the start, and only the log's banner tells them apart.
    """
    schema = table.schema or Schema()
    if not options.mentions("admin"):
        table.drop(table.frame["admin"].is_not_null(), "administrator command", "such as Ping, Prepare or Quit")
    if table.first_of("time") is None or table.frame["time"].has_nulls():
        schema.time, schema.unit = "timestamp", "s"
        if not any(map(_stamps_ends, table.frame["server"].drop_nulls().unique().cast(pl.String))):
            schema.ends = None
            table.notes.append(
                "`SET timestamp` is taken as the start; for MySQL up to 5.6, or MariaDB before 2024, give "
                "--time-taken duration"
            )


def _stamps_ends(server: str) -> bool:
    major, minor, patch = [*map(int, re.findall("[0-9]{1,4}", server)), 0, 0, 0][:3]
    if "MariaDB" not in server:
        return (0, 0) < (major, minor) <= (5, 6)
    return (major, minor) < (11, 4) and patch < _MARIADB_STARTS.get((major, minor), 10_000)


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
    below=r"^# administrator command: (?P<admin>[^;]*)",
    record="query",
    ignored="",
    needs=("timestamp", "server", "admin"),
    finish=_choose_stamp,
    schema=log_schema(time="time", ends=Ends("duration")),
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
    schema=log_schema(time="time"),
)
