"""Logs that come as an ordinary table, in CSV, JSON or Parquet, and are known by the names of their columns."""

import re

import numpy as np
import polars as pl

from jtraffic.messages import warn
from jtraffic.naming import vocabulary
from jtraffic.reading.options import Options
from jtraffic.reading.table import Ends, RawTable, Schema, is_whole, numbers

_NGINX_VARIABLES = {"remote_addr", "body_bytes_sent", "bytes_sent", "http_user_agent", "http_referer", "request_uri"}
_NGINX_VARIABLES |= {"upstream_response_time", "upstream_addr", "time_local", "time_iso8601", "msec"}


def recognise(table: RawTable, options: Options) -> None:
    """Give the table a schema if a known program wrote it."""
    if table.schema is not None or table.frame.columns[:1] == ["stream"]:
        return
    for title, schema_of in _TABLES.items():
        if schema := schema_of(table, options):
            table.schema = schema
            table.notes.insert(0, title)
            return


def w3c_schema(table: RawTable) -> Schema:
    """IIS and CloudFront stamp a request's end. `time-taken` is in seconds, but IIS writes whole milliseconds."""
    taken = _numeric(table, "time-taken")
    in_seconds = taken is None or not is_whole(table.frame[taken]) or "x-edge-location" in table.frame.columns
    ends = Ends(taken, "s" if in_seconds else "ms", advice="log the field time-taken too")
    size = table.first_of("sc-bytes", "bytes", "size")
    return Schema(time="time", size=size, ends=ends, in_order=False, keeps_others=True, skips_bad_rows=True, zone="UTC")


def _numeric(table: RawTable, *names: str) -> str | None:
    return next((name for name in names if table.first_of(name) and table.frame[name].dtype.is_numeric()), None)


def _w3c(table: RawTable, options: Options) -> Schema | None:
    return w3c_schema(table) if table.first_of("time") and _numeric(table, "time-taken") else None


def _traefik(table: RawTable, options: Options) -> Schema | None:
    time, size = table.first_of("StartUTC", "StartLocal"), _numeric(table, "DownstreamContentSize")
    return Schema(time=time, size=size, in_order=False, skips_bad_rows=True) if time and size else None


def _nginx(table: RawTable, options: Options) -> Schema | None:
    time = _numeric(table, "msec") or table.first_of("time_iso8601", "time_local", "@timestamp", "timestamp", "time")
    if not (time and _numeric(table, "request_time") and _NGINX_VARIABLES & set(table.frame.columns)):
        return None
    if np.median(np.append(numbers(table.frame["request_time"]), 0)) > 1e6:  # a stamp, and no duration
        return None
    return Schema(
        time=time,
        unit="s" if time == "msec" else None,
        size=_numeric(table, "body_bytes_sent", "bytes_sent"),
        ends=Ends("request_time"),
        in_order=False,
        keeps_others=True,
    )


def _caddy(table: RawTable, options: Options) -> Schema | None:
    if not ({"ts", "request.method", "request.uri"} <= set(table.frame.columns) and _numeric(table, "duration")):
        return None
    ends = Ends("duration")
    return Schema(time="ts", size=_numeric(table, "size"), ends=ends, in_order=False, skips_bad_rows=True)


def _cloud_logging(table: RawTable, options: Options) -> Schema | None:
    """An export of Google's Cloud Logging has whatever the services printed between the entries of requests."""
    fields = [name for name in table.frame.columns if re.match(r"http_?[rR]equest\.", name) and table.first_of(name)]
    if not (fields and table.first_of("timestamp")):
        return None
    table.drop(table.frame.select(pl.all_horizontal(pl.col(fields).is_null())).to_series(), "row", "with no request")
    if size := _numeric(table, "httpRequest.responseSize", "http_request.response_size"):
        table.frame = table.frame.with_columns(pl.col(size).fill_null(0))  # a 0 is left out
    return Schema(time="timestamp", size=size, in_order=False, keeps_others=True, skips_bad_rows=True)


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
    time, count = (_numeric(table, spelled.get(name, "")) for name in ("timestamp", "total request count"))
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
