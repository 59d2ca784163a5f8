"""Logs that come as an ordinary table, in CSV, JSON or Parquet, and are known by the names of their columns."""

import re

import numpy as np
import polars as pl

from jtraffic.messages import warn
from jtraffic.naming import vocabulary
from jtraffic.reading.options import Options
from jtraffic.reading.table import Ends, RawTable, Schema, is_whole, log_schema, numbers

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
    taken = table.first_numeric("time-taken")
    in_seconds = taken is None or not is_whole(table.frame[taken]) or "x-edge-location" in table.frame.columns
    ends = Ends(taken, "s" if in_seconds else "ms", advice="log the field time-taken too")
    size = table.first_of("sc-bytes", "bytes", "size")
    return log_schema(time="time", size=size, ends=ends, keeps_others=True, zone="UTC")


def _w3c(table: RawTable, options: Options) -> Schema | None:
    return w3c_schema(table) if table.first_of("time") and table.first_numeric("time-taken") else None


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
