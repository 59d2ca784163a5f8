"""The table of logs that are a pattern over lines. To add one, give it a row here and a sample in the tests."""

import polars as pl

from jtraffic.reading.logs.patterns import databases
from jtraffic.reading.logs.patterns.line_pattern import QUOTED, LinePattern, of_request, of_url, seconds, sent
from jtraffic.reading.options import Options
from jtraffic.reading.table import Ends, RawTable, Schema, log_schema

_ISO = r"[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9:.]+Z?"
_BRACKETED = r"[0-9]{2}/[A-Za-z]{3}/[0-9]{4}:[^\]]+"
_REQUEST, _TIMED = of_request(pl.col("_request")), {"duration": seconds("_ms", 1e3)}
_SECTOR_BYTES = 512

# A line is written when its request ends, so the starts are out of order.
_STARTS = log_schema(time="time", size="bytes", zone="UTC")
_ENDS = log_schema(time="time", size="bytes", zone="UTC", ends=Ends("duration"))

# What Amazon's classic and application load balancers write after the time.
_BALANCER = (
    r"(?P<balancer>\S+) (?P<client>\S+):[0-9]+ (?P<target>\S+) (?P<_in>[-0-9.]+) (?P<_at>[-0-9.]+) (?P<_out>[-0-9.]+) "
    rf'(?P<status>\S+) \S+ (?P<received_bytes>[0-9]+) (?P<bytes>[0-9]+) "(?P<_request>{QUOTED})"'
    rf'(?: "(?P<agent>{QUOTED})")?'
)
_TAKEN = seconds("_in") + seconds("_at") + seconds("_out")  # a request that timed out has -1 for some, and so no sum
_BALANCED = _REQUEST | {"duration": _TAKEN}
_END, _START = (pl.col(name).str.to_datetime("%FT%T%.fZ", time_unit="us", strict=False) for name in ("end", "time"))
_MOVES_BYTES = r"^(p?(read|write)(v2?|64)?|(send|recv)(to|from|msg)?|sendfile(64)?|splice|copy_file_range)$"


def _only_clients(table: RawTable, options: Options) -> None:
    """S3 logs its own work too: each key of a batch delete, the source of a copy, and what a lifecycle rule does."""
    if not options.chosen("operation"):
        own = table.frame["operation"].cast(pl.String).str.contains(r"^(BATCH|S3)\.|^REST\.COPY\.\w+_GET$")
        table.drop(own, "line", "of batch deletes, copies and lifecycle rules, which no client sent")


def _one_stage(table: RawTable, options: Options) -> None:
    """blkparse has a line for each stage of an I/O. The first stage that the trace has is its arrival."""
    if table.schema and table.frame["action"].n_unique() > 1:
        table.schema.group = "action"
    if any(condition.column.casefold() == "event" for condition in options.conditions):
        return
    stages = table.frame["event"].cast(pl.String)
    first = next((stage for stage in "QGIDC" if (stages == stage).any()), stages[0])
    table.keep(stages == first)
    table.notes.append(f"an event for each line of the stage {first}; --where 'event=D' takes what the device got")


def _drop_scripts(table: RawTable, options: Options) -> None:
    table.drop(table.frame["client"].cast(pl.String) == "lua", "command", "that a script ran, and no client sent")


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


PATTERNS = {
    "HAProxy's log": LinePattern(
        sign=r":\d\d\.\d{3}\] \S+ [^ /]+/\S+ [-+\d]+/",
        line=rf'^(?:[^"]*\s)?(?P<client>\S+):[0-9]+ \[(?P<time>{_BRACKETED})\] (?P<frontend>\S+) '
        r"(?P<backend>[^ /]+)/(?P<server>\S+) (?:[-+0-9]+/){2,4}\+?(?P<_ms>-?[0-9]+) "
        r'(?:(?P<status>-?[0-9]+) )?\+?(?P<bytes>[0-9]+) (?:[^"{]*(?:\{.*\} )?"(?P<_request>[^"]*))?',
        ignored=r"^\s*(#|$)|\b(Proxy|Server|backend) \S+ (started|stopped|is |has )|\[(NOTICE|WARNING)\]",
        derived=_REQUEST | _TIMED,
        schema=log_schema(time="time", size="bytes"),
    ),
    "the log of an AWS application load balancer": LinePattern(
        sign=r"Z app/",
        line=rf'^(?P<type>\S+) (?P<end>{_ISO}) {_BALANCER}.*" ?\S+ (?P<time>{_ISO})(?: |$)',
        derived=_REQUEST | {"duration": _TAKEN.fill_null((_END - _START).dt.total_microseconds() / 1e6)},
        schema=_STARTS,
    ),
    "the log of an AWS application load balancer, with no request_creation_time": LinePattern(
        sign=r"Z app/", line=rf"^(?P<type>\S+) (?P<time>{_ISO}) {_BALANCER}", derived=_BALANCED, schema=_ENDS
    ),
    "the log of an AWS classic load balancer": LinePattern(
        sign=r"\dZ \S+ \S+:\d+ ", line=rf"^(?P<time>{_ISO}) {_BALANCER}", derived=_BALANCED, schema=_STARTS
    ),
    "the log of an AWS network load balancer": LinePattern(
        sign=r" net/",
        line=rf"^tls [0-9.]+ (?P<time>{_ISO}) (?P<balancer>net/\S+) \S+ (?P<client>\S+):[0-9]+ (?P<target>\S+) "
        r"(?P<_ms>\S+) \S+ (?P<received_bytes>[0-9]+) (?P<bytes>[0-9]+) ",
        record="connection",
        derived=_TIMED,
        schema=_ENDS,
    ),
    "an S3 access log": LinePattern(
        sign=r" (REST|WEBSITE|BATCH|SOAP|S3)\.[A-Z]",
        line=rf"^\S+ (?P<bucket>\S+) \[(?P<time>{_BRACKETED})\] (?P<client>\S+) (?P<requester>\S+) \S+ "
        r'(?P<operation>[A-Z0-9]+\.\S+) (?P<key>\S+) (?:"(?P<_request>.*?)"|-) (?P<status>[0-9]{3}|-) \S+ '
        r"(?P<bytes>[0-9]+|-) (?P<object_size>[0-9]+|-) (?P<_ms>[0-9]+|-) ",
        derived=_REQUEST | {"bytes": sent("bytes"), "object_size": sent("object_size")} | _TIMED,
        needs=("operation",),
        finish=_only_clients,
        schema=_STARTS,
    ),
    "Envoy's log": LinePattern(
        sign=r'Z\] "',
        line=rf'^\[(?P<time>{_ISO})\] "(?P<_request>[^"]*)" (?P<status>[0-9]+) (?P<flags>[-A-Z,]+) '
        r'(?:\S+ \S+ "[^"]*" |(?:"[^"]*" )*)(?P<received_bytes>[0-9]+) (?P<bytes>[0-9]+) (?P<_ms>[0-9]+) ',
        derived=_REQUEST | _TIMED,
        schema=_STARTS,
    ),
    "Squid's log": LinePattern(
        sign=r" [A-Z_]+/\d{3} ",
        line=r"^(?:[^\t,;]*: )?\s*(?P<time>[0-9]{9,10}\.[0-9]{3})\s+(?P<_ms>-?[0-9]+)\s+(?P<client>\S+)\s+"
        r"(?P<result>[A-Z_]+)/(?P<status>[0-9]{3})\s+(?P<bytes>[0-9]+)\s+(?P<method>\S+)\s+(?P<url>\S+)"
        r"(?:\s+(?P<user>\S+)\s+(?P<peer>\S+)\s+(?P<content_type>\S+))?",
        derived=of_url(pl.col("url")) | _TIMED,
        schema=log_schema(time="time", unit="s", size="bytes", ends=Ends("duration")),
    ),
    # Up to version 2.1 the scenario and the user come first, and a request has four times. They went by version 3.4.
    "Gatling's simulation.log": LinePattern(
        sign=r"REQUEST\t",
        line=r"^(?:[^\t]*\t){0,2}?REQUEST\t(?:[^\t]*\t)*?(?:(?P<user>[0-9]+)\t)?(?P<group>[^\t]*)\t(?P<name>[^\t]*)\t"
        r"(?P<time>[0-9]{13})\t(?:[0-9]{13}\t[0-9]{13}\t)?(?P<_end>[0-9]{13})\t(?P<status>OK|KO)",
        # A message that the server pushed has the lowest 64-bit number for its end.
        ignored=r"^\s*(#|$)|(^|\t)(RUN|USER|GROUP|ERROR|ASSERTION)\t|\t-9223372036854775808\t",
        derived={"duration": (pl.col("_end").cast(pl.Int64) - pl.col("time").cast(pl.Int64)) / 1e3},
        schema=Schema(time="time", unit="ms", in_order=False),
    ),
    "blkparse's text": LinePattern(
        sign=r"\.\d{9} +\d+ +[A-Z] +[A-Z]+ \d+ \+ ",
        line=r"^\s*(?P<device>[0-9]+,[0-9]+)\s+(?P<cpu>[0-9]+)\s+[0-9]+\s+(?P<time>[0-9]+\.[0-9]{9})\s+(?P<pid>[0-9]+)"
        r"\s+(?P<event>[A-Z]{1,2})\s+(?P<rwbs>[A-Z]+)\s+(?P<sector>[0-9]{1,15}) \+ (?P<sectors>[0-9]{1,9})\s"
        r"(?:[^\[]*\[(?P<process>.*)\])?",
        record="I/O",
        # Stages with no sectors, such as plugs and flushes, and the summary at the end.
        ignored=r"^\s*([^0-9\s]|$|[0-9]+,[0-9]+(\s+[0-9.]+){4}\s+([a-z]|[A-Z]+\s+[A-Z]+\s+([0-9]+ )?[\[(]))",
        derived={
            "bytes": pl.col("sectors").cast(pl.Int64) * _SECTOR_BYTES,
            "offset": pl.col("sector").cast(pl.Int64) * _SECTOR_BYTES,
            "action": pl.col("rwbs")
            .str.extract("([RWD])")
            .replace({"R": "read", "W": "write", "D": "trim"})
            .fill_null("other"),
        },
        needs=("event", "action"),
        finish=_one_stage,
        schema=Schema(time="time", unit="s", size="bytes", in_order=False),
    ),
    "GoReplay's recording": LinePattern(
        sign=r"\A[123] [0-9a-f]{16,} \d+( -?\d+)?\s*\n",
        opens=r"^1 [0-9a-f]{16,} [0-9]{19}\b",
        above=(r"^1 [0-9a-f]{16,} (?P<time>[0-9]{19})\b",),
        line=r"^(?P<method>[A-Z]+) (?P<url>\S+) HTTP/[0-9]",
        ignored="",
        derived=of_url(pl.col("url")),
        schema=Schema(time="time", unit="ns", in_order=False),
    ),
    "the output of Redis' MONITOR": LinePattern(
        sign=r'\.\d{6} (\[\d+ \S+\] |\(db \d+\) )"',
        line=r"^\+?(?P<time>[0-9]{9,10}\.[0-9]{6}) (?:\[|\(db )(?P<db>[0-9]+)(?: (?P<client>\S+?)(?::[0-9]+)?)?[\])] "
        rf'"(?P<_command>{QUOTED})"(?: "(?P<key>{QUOTED})")?',
        record="command",
        ignored=r"^\s*(#|$|\+?OK\s*$|\^C)|(?i)\bmonitor\s*$",
        derived={"command": pl.col("_command").str.to_uppercase()},
        needs=("client",),
        finish=_drop_scripts,
        schema=Schema(time="time", unit="s", in_order=False),
    ),
    # The line itself has whole seconds. Ruby's logger, where it is used, puts microseconds before it.
    "a Rails log": LinePattern(
        sign=r'Started [A-Z]+ "',
        line=r"^(?:.*?[A-Z], \[(?P<_logged>[0-9-]{10}T[0-9:.]+) )?.*?"
        r'Started (?P<method>[A-Z_-]+) "(?P<url>.*?)"(?: for (?P<client>\S*))? '
        r"at (?P<_at>[0-9-]{10}[ T][0-9:]{8})(?P<_zone> ?[+-][0-9:]{4,5})?",
        ignored="",
        derived=of_url(pl.col("url"))
        | {"time": pl.coalesce("_logged", "_at").str.replace("T", " ") + pl.col("_zone").fill_null(" +0000")},
        schema=log_schema(time="time"),
    ),
    "strace's output": LinePattern(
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
    ),
    "PostgreSQL's log": databases.POSTGRES,
    "MySQL's slow query log": databases.MYSQL_SLOW,
    "MySQL's general query log": databases.MYSQL_GENERAL,
}
