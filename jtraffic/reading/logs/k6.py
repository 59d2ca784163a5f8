"""k6's results in JSON or CSV. They have a row for each value of each metric, and so a dozen for one request."""

import re
from collections.abc import Iterator
from itertools import chain

import polars as pl

from jtraffic.errors import InputError
from jtraffic.reading.options import Options
from jtraffic.reading.table import Ends, RawTable, log_schema
from jtraffic.reading.text.delimited import read_delimited
from jtraffic.reading.text.json_lines import read_json_lines
from jtraffic.reading.text.lines import filled_lines, split_lines

# The metrics that have one value for each event, the most wanted first.
_EVENTS = ["http_reqs", "http_req_duration", "grpc_req_duration", "ws_sessions", "iterations"]
_DURATION = "http_req_duration"
_HEADER = r"(?im)^.*\bmetric[_ ]?name\b.*$"


def matches(head: str) -> bool:
    lines = [line.casefold() for line in filled_lines(head, 8)]
    if lines and lines[0].startswith("{"):
        return re.search(r'"type":\s*"(metric|point)"', lines[0]) is not None and '"metric"' in lines[0]
    headed = any(all(re.search(name, x) for name in ("metric.?name", "metric.?value", "timestamp")) for x in lines)
    return headed and bool(re.search(_pattern([*_EVENTS, "vus"], in_json=False), head))


def read(chunks: Iterator[str], options: Options) -> RawTable:
    opening = next(chunks)
    in_json = filled_lines(opening[:100_000], 1)[0].startswith("{")
    metric = "metric" if in_json else "metric_name"
    chosen = options.chosen(metric)
    event = next((name for name in chosen or _EVENTS if re.search(_pattern([name], in_json), opening)), None)
    if event is None and not chosen:
        raise InputError(f"k6's results hold no requests; choose a metric with --where '{metric}=NAME'")
    event = event or chosen[0]
    metrics = [event, _DURATION] if event == "http_reqs" else [event]
    wanted = _pattern(metrics, in_json) + ("" if in_json else f"|{_HEADER}")
    kept = (_only(chunk, wanted, in_json) for chunk in chain([opening], chunks))
    table = read_json_lines(kept, options) if in_json else read_delimited(kept, options)
    table.notes.clear()
    short = {name: re.sub(r"^data\.(tags\.)?", "", name) for name in table.frame.columns}
    short = {name: re.sub(r"^metric[ _]?(?=name|value)", "metric_", new.casefold()) for name, new in short.items()}
    if len(set(short.values())) == len(short):
        short = {name: new for name, new in short.items() if not (in_json and options.mentions(name))}
        table.frame = table.frame.rename(short)
        table.unusable = {short.get(name, name): reason for name, reason in table.unusable.items()}
    time = table.first_of("time", "data.time", "timestamp")
    value = table.first_numeric("value", "data.value", "metric_value")
    if time is None or value is None or table.first_of(metric) is None:
        raise InputError(f"k6's results hold no time and value of the metric {event!r}")
    is_event = table.frame[metric].cast(pl.String) == event
    if event == "http_reqs" and not is_event.all():  # k6 writes the metrics of a request together
        follows = ~is_event.shift(-1).fill_null(True)
        table.frame = table.frame.with_columns(pl.when(follows).then(pl.col(value).shift(-1)).alias(_DURATION))
    table.keep(is_event)
    table.notes.append(f"an event for each value of {event}")
    taken = value if event.endswith("_duration") else table.first_of(_DURATION)
    if not in_json and table.frame[time].dtype.is_numeric() and table.frame[time].cast(pl.Float64).lt(1e10).all():
        table.notes.append("the times are whole seconds; K6_CSV_TIME_FORMAT=unix_micro, or JSON, keeps more")
    sized = event in ("data_sent", "data_received")
    table.schema = log_schema(time=time, size=value if sized else None, ends=Ends(taken, "ms"))
    return table


def _pattern(metrics: list[str], in_json: bool) -> str:
    names = "|".join(re.sub(r"\W", ".", name) for name in metrics)
    return rf'"metric":\s*"({names})"' if in_json else rf'(?m)(^|[,;\t])[ "]*({names})[ "]*([,;\t]|$)'


def _only(chunk: str, wanted: str, in_json: bool) -> str:
    """Other lines become blank, which keeps the line numbers."""
    lines = split_lines(chunk)
    keep = lines.str.contains(wanted)
    if in_json:
        keep &= lines.str.contains('"Point"', literal=True)
    return pl.select(pl.when(keep).then(lines).otherwise(pl.lit("")).str.join("\n")).item() + "\n"
