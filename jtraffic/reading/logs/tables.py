"""Logs that are known by the names of their columns.

Most come as an ordinary table, in CSV, JSON or Parquet. The W3C extended format, as IIS, CloudFront and many proxies
write it, and Zeek's have their names in a directive, which may come again with other names after a restart.
"""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from jtraffic.errors import require
from jtraffic.messages import warn
from jtraffic.naming import vocabulary
from jtraffic.reading.options import Options
from jtraffic.reading.table import Ends, RawTable, Schema, column_names, is_whole, log_schema, numbers
from jtraffic.reading.text.cells import typed_table
from jtraffic.reading.text.decoding import Text
from jtraffic.reading.text.json_lines import read_json_lines
from jtraffic.reading.text.lines import filled_lines, records

_NGINX_VARIABLES = {"remote_addr", "body_bytes_sent", "bytes_sent", "http_user_agent", "http_referer", "request_uri"}
_NGINX_VARIABLES |= {"upstream_response_time", "upstream_addr", "time_local", "time_iso8601", "msec"}
_W3C_FIELDS = r"(?m)^#Fields:[ \t]*(.*)$"
# A record's size is the sum of the first of these that its log has: conn twice, http, and files.
_ZEEK_SIZES = ["orig_ip_bytes resp_ip_bytes", "orig_bytes resp_bytes", "response_body_len", "seen_bytes"]
_WHOLE = " whole"  # no column's name starts with a space


def recognise(table: RawTable, options: Options) -> None:
    """Give the table a schema if a known program wrote it."""
    if table.schema is not None or table.frame.columns[:1] == ["stream"]:
        return
    for title, schema_of in _TABLES.items():
        if schema := schema_of(table, options):
            table.schema = schema
            table.notes.insert(0, title)
            return


def _w3c_schema(table: RawTable) -> Schema:
    """IIS and CloudFront stamp a request's end. `time-taken` is in seconds, but IIS writes whole milliseconds."""
    taken = table.first_numeric("time-taken")
    in_seconds = taken is None or not is_whole(table.frame[taken]) or "x-edge-location" in table.frame.columns
    ends = Ends(taken, "s" if in_seconds else "ms", advice="log the field time-taken too")
    size = table.first_of("sc-bytes", "bytes", "size")
    return log_schema(time="time", size=size, ends=ends, keeps_others=True, zone="UTC")


def _w3c(table: RawTable, options: Options) -> Schema | None:
    return _w3c_schema(table) if table.first_of("time") and table.first_numeric("time-taken") else None


def _traefik(table: RawTable, options: Options) -> Schema | None:
    time, size = table.first_of("StartUTC", "StartLocal"), table.first_numeric("DownstreamContentSize")
    return log_schema(time=time, size=size) if time and size else None


def _nginx(table: RawTable, options: Options) -> Schema | None:
    written = table.first_of("time_iso8601", "time_local", "@timestamp", "timestamp", "time")
    time = table.first_numeric("msec") or written
    if not (time and table.first_numeric("request_time") and _NGINX_VARIABLES & set(table.frame.columns)):
        return None
    if np.median(np.append(numbers(table.frame["request_time"]), 0)) > 1e6:  # a stamp, and no duration
        return None
    unit, size = "s" if time == "msec" else None, table.first_numeric("body_bytes_sent", "bytes_sent")
    return Schema(time=time, unit=unit, size=size, ends=Ends("request_time"), in_order=False, keeps_others=True)


def _caddy(table: RawTable, options: Options) -> Schema | None:
    if not ({"ts", "request.method", "request.uri"} <= set(table.frame.columns) and table.first_numeric("duration")):
        return None
    return log_schema(time="ts", size=table.first_numeric("size"), ends=Ends("duration"))


def _cloud_logging(table: RawTable, options: Options) -> Schema | None:
    """An export of Google's Cloud Logging has whatever the services printed between the entries of requests."""
    fields = [name for name in table.frame.columns if re.match(r"http_?[rR]equest\.", name) and table.first_of(name)]
    if not (fields and table.first_of("timestamp")):
        return None
    table.drop(table.frame.select(pl.all_horizontal(pl.col(fields).is_null())).to_series(), "row", "with no request")
    if size := table.first_numeric("httpRequest.responseSize", "http_request.response_size"):
        table.frame = table.frame.with_columns(pl.col(size).fill_null(0))  # a 0 is left out
    return log_schema(time="timestamp", size=size, keeps_others=True)


def _docker(table: RawTable, options: Options) -> Schema | None:
    """Docker's records after a tool has made a table of them. `containers.py` reads the file that Docker writes."""
    if not (table.first_of("stream") and table.first_of("time") and "log" in table.frame.columns):
        return None
    errors = table.frame["stream"].cast(pl.String) == "stderr"
    if options.mentions("stream") or options.mentions("log") or errors.all() or not errors.any():
        return None
    table.drop(errors, "line", "of stderr; --where 'stream=stderr' takes those")
    return Schema(time="time", keeps_others=True)


def _locust(table: RawTable, options: Options) -> Schema | None:
    """Each row holds the totals so far, for one name or for all."""
    spelled = {" ".join(vocabulary.words(name)): name for name in table.frame.columns if table.first_of(name)}
    time, count = (table.first_numeric(spelled.get(name, "")) for name in ("timestamp", "total request count"))
    if not (time and count):
        return None
    names = [spelled[name] for name in ("name", "type") if name in spelled]
    if "name" in spelled and not options.mentions(names[0]):
        everything = table.frame[names[0]].cast(pl.String).str.to_lowercase() == "aggregated"
        table.drop(~everything & everything.any(), "row", "of single names, which the aggregated rows include")
    total = pl.col(count).cast(pl.Float64)
    step = (total - total.shift(fill_value=0)).over(names or pl.lit(0))
    table.frame = table.frame.with_columns(requests=pl.when(step < 0).then(total).otherwise(step))  # after a reset
    warn(
        "Locust's history has a row for each interval, and none for a request, so the size is the interval's count of "
        "requests; to replay its load, give the file to --schedule"
    )
    return Schema(time=time, size="requests")


_TABLES = {
    "Traefik's access log": _traefik,
    "nginx's access log": _nginx,
    "Caddy's access log": _caddy,
    "the fields of a W3C extended log": _w3c,
    "the records of a container's log": _docker,
    "the requests in an export of Cloud Logging": _cloud_logging,
    "Locust's history": _locust,
}


def is_w3c(head: str) -> bool:
    names = set(fields[1].split()) if (fields := re.search(_W3C_FIELDS, head)) else set()
    return "time" in names and bool(names & {"date", "c-ip", "cs-uri", "cs-method"})


def read_w3c(chunks: Iterator[str], options: Options) -> RawTable:
    table = _read_sections(chunks, options, _W3C_FIELDS)
    table.schema = _w3c_schema(table)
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
    parts = next((found for names in _ZEEK_SIZES if (found := list(filter(table.first_numeric, names.split())))), [])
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
            picked = [_cell(layout, name).alias(name) for name in columns]
            parts.append(split.select(pl.when(whole).then(True).alias(_WHOLE), *picked))
        return pl.concat(parts)

    rows = ((frame.drop(_WHOLE), lines) for frame, lines in records(chunks, parse, record="record"))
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
