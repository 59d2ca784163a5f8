"""The results of load tests: JMeter's in CSV, with or without their header, and k6's in JSON or CSV."""

import re

import polars as pl

from jtraffic.errors import InputError, require
from jtraffic.messages import warn
from jtraffic.reading.options import Options
from jtraffic.reading.table import Ends, RawTable, Schema, log_schema
from jtraffic.reading.text.cells import is_number
from jtraffic.reading.text.decoding import Text
from jtraffic.reading.text.delimited import read_delimited
from jtraffic.reading.text.json_lines import read_json_lines
from jtraffic.reading.text.layout import Layout
from jtraffic.reading.text.lines import filled_lines, only, split_lines

_JMETER_HEADER = r"time[ _]?stamp,elapsed,"
_JMETER_ROW = r"(\d{13}|\d[\d/-]{7,9} \d\d:\d\d:\d\d(\.\d+)?),[^,]*,.* \d+-\d+,(\w*,)?(true|false)(,|$)"
_THREAD = r" \d+-\d+$"
_TRANSACTION = "Number of samples in transaction"
_TELLING = ("label", "responseMessage", "URL")  # these show which rows are no requests
# k6's metrics that have one value for each event, the most wanted first.
_EVENTS = ["http_reqs", "http_req_duration", "grpc_req_duration", "ws_sessions", "iterations"]
_DURATION = "http_req_duration"
_K6_HEADER = r"(?im)^.*\bmetric[_ ]?name\b.*$"


def is_jmeter(head: str) -> bool:
    lines = [re.sub(r" ?[,;|\t] ?", ",", line.replace('"', "").casefold()) for line in filled_lines(head)]
    rows = [line for line in lines if re.match(r"\d", line)]  # a failure's message may take several lines
    headed = any(re.match(_JMETER_HEADER, line) for line in lines[:5])
    return headed or 2 * sum(bool(re.match(_JMETER_ROW, row)) for row in rows) > len(rows)


def read_jmeter(text: Text, options: Options) -> RawTable:
    headed = True

    def names(layout: Layout) -> list[str]:
        nonlocal headed
        headed = False
        return _jmeter_names(layout)

    table = read_delimited(text, options, names, needed=_TELLING)
    if not options.chosen("label"):
        _drop_containers(table)
    for name in _TELLING:
        if table.first_of(name) and table.frame[name].dtype == pl.String and not options.mentions(name):
            table.unusable[name] = "free text"
    # A sample is stamped when it starts, and written when it ends.
    time, size = table.frame.columns[0], table.first_of("bytes")
    table.schema = Schema(time=time, size=size, in_order=False, keeps_others=headed)
    return table


def _drop_containers(table: RawTable) -> None:
    """A transaction's row sums up its requests, and so does a page's row if its redirects and resources have rows."""

    def text(name: str) -> pl.Series:
        blank = pl.repeat(None, table.frame.height, eager=True)
        return (table.frame[name] if table.first_of(name) else blank).cast(pl.String)

    transaction = text("responseMessage").str.starts_with(_TRANSACTION).fill_null(False)
    if table.first_of("dataType") and (text("URL") != "null").any():
        transaction |= ((text("URL") == "null") & text("dataType").is_null()).fill_null(False)
    if transaction.all():
        warn("JMeter saved only transactions, so each is one event; save subresults to get the requests")
    else:
        parts = text("responseMessage").str.extract(rf"^{_TRANSACTION} : ([0-9]{{1,9}})").cast(pl.Int64).sum()
        if parts >= len(transaction):
            warn(f"the transactions hold {parts:,} samples, which have too few rows; save JMeter's subresults too")
        table.drop(transaction, "row", "of transactions, which sum up other rows")
    # The parts follow their parent at once, under its label and a number.
    label, time = text("label"), table.frame.to_series()
    parent = label.shift(-1) == label + "-0"
    if time.dtype.is_numeric() and table.first_numeric("elapsed"):
        parent &= (time.shift(-1) - time).cast(pl.Float64) <= table.frame["elapsed"].cast(pl.Float64)
    table.drop(parent, "parent row", "whose parts have their own")


def _jmeter_names(layout: Layout) -> list[str]:
    """Any field may be switched off, but their order is fixed, and `threadName` and `success` show where they are."""

    def find(pattern: str, start: int) -> int:
        rows, places = layout.sample, range(start, layout.width)
        return next((at for at in places if 2 * sum(bool(re.search(pattern, row[at])) for row in rows) > len(rows)), -1)

    names = ["timeStamp", "elapsed"] + [""] * layout.width
    thread, success = find(_THREAD, 2), find("(?i)^(true|false)$", 2)
    if 2 <= thread < success:
        names[2:thread] = (["label", "responseCode", "responseMessage"] + [""] * thread)[: thread - 2]
        names[thread], names[success] = "threadName", "success"
        names[thread + 1] = names[thread + 1] or "dataType"
        for at in range(success + 1, min(success + 3, layout.width)):
            if 2 * sum(is_number(row[at]) for row in layout.sample) > len(layout.sample):
                names[at] = "bytes"
                break
            names[at] = "failureMessage" if at == success + 1 else ""
    return names[: layout.width]


def is_k6(head: str) -> bool:
    lines = [line.casefold() for line in filled_lines(head, 8)]
    if lines and lines[0].startswith("{"):
        return re.search(r'"type":\s*"(metric|point)"', lines[0]) is not None and '"metric"' in lines[0]
    headed = any(all(re.search(name, x) for name in ("metric.?name", "metric.?value", "timestamp")) for x in lines)
    return headed and bool(re.search(_pattern([*_EVENTS, "vus"], in_json=False), head))


def read_k6(text: Text, options: Options) -> RawTable:
    """There is a row for each value of each metric, and so a dozen for one request."""
    in_json = filled_lines(text.opening[:100_000], 1)[0].startswith("{")
    metric = "metric" if in_json else "metric_name"
    chosen = options.chosen(metric)
    event = next((name for name in chosen or _EVENTS if re.search(_pattern([name], in_json), text.opening)), None)
    require(event or chosen, f"k6's results hold no requests; choose a metric with --where '{metric}=NAME'")
    event = event or chosen[0]
    metrics = [event, _DURATION] if event == "http_reqs" else [event]
    wanted = _pattern(metrics, in_json) + ("" if in_json else f"|{_K6_HEADER}")
    point = '"Point"' if in_json else ""  # the other lines of JSON declare a metric
    kept = (only(x, x.str.contains(wanted) & x.str.contains(point, literal=True)) for x in map(split_lines, text))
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
