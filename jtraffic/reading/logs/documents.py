"""Logs that are JSON documents: HTTP archives (HAR 1.2), the spans of distributed traces, and Prometheus' series."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from jtraffic.errors import InputError, require
from jtraffic.messages import counted, warn
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, Schema, log_schema
from jtraffic.reading.text.decoding import without_comments
from jtraffic.reading.text.json_document import at, items, read_document, read_documents, to_table
from jtraffic.trace import SERIES_SECONDS

_HAR_COLUMNS = {
    "startedDateTime": ("startedDateTime",),
    "time": ("time",),
    "method": ("request", "method"),
    "url": ("request", "url"),
    "status": ("response", "status"),
    "mimeType": ("response", "content", "mimeType"),
    "page": ("pageref",),
}
_HAR_KEYS = {"log", "entries", "bodySize", "headersSize", "_transferSize", "size", "compression"}
_HAR_KEYS = _HAR_KEYS.union({"_fromCache", "_fetchType"}, *_HAR_COLUMNS.values())
_FEWEST = 32  # samples, with which several series are read side by side
_SERIES = "series"


def is_har(head: str) -> bool:
    return bool(re.match(r'\s*\{\s*"log"\s*:\s*\{', head) and re.search(r'"(entries|creator|pages)"\s*:', head))


def read_har(chunks: Iterator[str], options: Options) -> RawTable:
    entries = items(at(read_document(chunks, _HAR_KEYS), "log", "entries"))
    require(entries, "the HTTP archive has no entries")
    measured = any(_amount(entry, "response", "_transferSize") for entry in entries)
    entries, count = [entry for entry in entries if not _is_local(entry, measured)], len(entries)
    require(entries, "the browser answered all of the HTTP archive's entries from its cache; record it with none")
    columns = {name: [at(entry, *path) for entry in entries] for name, path in _HAR_COLUMNS.items()}
    sizes = [_body_bytes(at(entry, "response")) for entry in entries]
    known = any(size is not None for size in sizes)
    columns["bodySize"] = [size or 0 for size in sizes]
    columns["host"] = [next(iter(re.findall(r"^\w+://([^/?#]*)", str(url))), None) for url in columns["url"]]
    table = to_table(columns, options)
    if local := count - len(entries):
        table.notes.append(f"skipped {counted(local, 'response')} that never left the browser, such as cache hits")
    if known and (unknown := sizes.count(None)):
        table.notes.append(f"{counted(unknown, 'response')} of unknown size taken as 0 bytes")
    table.schema = log_schema(time="startedDateTime", size="bodySize" if known else None)
    return table


def _is_local(entry: Any, measured: bool) -> bool:
    """Whether the browser answered by itself. `measured` says that the archive counts the bytes transferred."""
    if str(at(entry, "request", "url")).startswith(("data:", "blob:", "chrome-extension:", "moz-extension:", "file:")):
        return True
    transferred, status = _amount(entry, "response", "_transferSize"), at(entry, "response", "status")
    if transferred or status == 304:  # the server was asked whether the cached copy is fresh
        return False
    cached = bool(at(entry, "_fromCache")) or "Cache" in str(at(entry, "_fetchType"))
    return cached or (measured and transferred == 0 and status == 200 and not _amount(entry, "response", "bodySize"))


def _amount(record: Any, *path: str) -> float | None:
    return value if isinstance(value := at(record, *path), int | float) and 0 <= value < 1e18 else None


def _body_bytes(response: Any) -> float | None:
    """As transferred. `bodySize` is -1 where it is unknown, as Chrome has it for all of HTTP/2."""
    amount = partial(_amount, response)
    if (body := amount("bodySize")) is not None:
        return body
    if (transferred := amount("_transferSize")) is not None:
        return max(transferred - (amount("headersSize") or 0), 0)
    content = amount("content", "size")
    return None if content is None else max(content - (amount("content", "compression") or 0), 0)


class _Span(NamedTuple):
    trace: Any
    span: Any
    parent: Any
    time: Any
    duration: float | None  # in seconds
    service: Any
    operation: Any
    serves: bool = False  # in Zipkin, the server's half of a call may share its id with the client's


def are_spans(head: str) -> bool:
    def has(*keys: str) -> bool:
        return all(re.search(rf'"{key}"\s*:', head) for key in keys)

    opening = without_comments(head)[0].lstrip()[:1]
    zipkin = opening == "[" and has("traceId", "id", "timestamp", "localEndpoint")
    return zipkin or (opening in ("{", "[") and (has("traceID", "spans", "spanID") or has("resourceSpans")))


def read_spans(chunks: Iterator[str], options: Options) -> RawTable:
    """Of Jaeger, Zipkin or OpenTelemetry. A request has many spans, and one arrival."""
    spans = [span for document in read_documents(chunks) for span in _spans(document)]
    spans = list({(str(span.trace), str(span.span), str(span.service)): span for span in spans}.values())
    require(spans, "the JSON holds no spans")
    services = {(str(span.trace), str(span.span)): span.service for span in sorted(spans, key=lambda x: x.serves)}
    sent = {(str(span.trace), str(span.span)) for span in spans if not span.serves}
    halves = pl.Series([span.serves and (str(span.trace), str(span.span)) in sent for span in spans])
    callers = [(str(span.trace), str(span.parent)) for span in spans]
    names = ("time", "duration", "service", "operation", "trace")
    table = to_table({name: [getattr(span, name) for span in spans] for name in names}, options)
    selected = {condition.column.casefold() for condition in options.conditions}
    if "operation" in selected:
        table.notes.append("an event for each span")
        table.drop(halves & ("service" not in selected), "span", "that a server shares with its client")
    elif "service" in selected:
        inner = [key in services and services[key] == span.service for key, span in zip(callers, spans, strict=True)]
        table.drop(pl.Series(inner), "span", "that a service opened within its own")
    else:
        reason = "within other spans; --where 'service=NAME' takes the calls to one service"
        table.drop(pl.Series([caller in services for caller in callers]) | halves, "span", reason)
    table.schema = log_schema(time="time")
    return table


def _spans(document: Any) -> Iterator[_Span]:
    for record in items(at(document, "data")) or items(document) or [document]:
        yield from _of_jaeger(record)
        yield from _of_opentelemetry(record)
        for span in items(record) or [record]:
            if at(span, "traceId") and at(span, "id"):
                service = at(span, "localEndpoint", "serviceName")
                taken = _seconds(span.get("duration"), 0, 1e6)
                serves = bool(span.get("shared")) or span.get("kind") == "SERVER"
                ids = span["traceId"], span["id"], span.get("parentId")
                yield _Span(*ids, span.get("timestamp"), taken, service, span.get("name"), serves)


def _of_jaeger(trace: Any) -> Iterator[_Span]:
    for span in items(at(trace, "spans")):
        parent = next((at(reference, "spanID") for reference in items(at(span, "references"))), None)
        process = at(span, "process") or at(trace, "processes", str(at(span, "processID")))
        ids = at(span, "traceID"), at(span, "spanID"), parent or at(span, "parentSpanID")
        taken = _seconds(at(span, "duration"), 0, 1e6)
        yield _Span(*ids, at(span, "startTime"), taken, at(process, "serviceName"), at(span, "operationName"))


def _of_opentelemetry(export: Any) -> Iterator[_Span]:
    for resource in items(at(export, "resourceSpans") or at(export, "result", "resourceSpans")):
        named = (each for each in items(at(resource, "resource", "attributes")) if at(each, "key") == "service.name")
        service = at(next(named, None), "value", "stringValue")
        for scope in items(at(resource, "scopeSpans") or at(resource, "instrumentationLibrarySpans")):
            for span in items(at(scope, "spans")):
                ids = at(span, "traceId"), at(span, "spanId"), at(span, "parentSpanId")
                start = at(span, "startTimeUnixNano")
                taken = _seconds(at(span, "endTimeUnixNano"), start, 1e9)
                yield _Span(*ids, start, taken, service, at(span, "name"))


def _seconds(end: Any, start: Any, per_second: float) -> float | None:
    try:
        return (int(end) - int(start)) / per_second
    except (TypeError, ValueError, OverflowError):
        return None


def is_prometheus(head: str) -> bool:
    typed = re.search(r'"resultType"\s*:\s*"(matrix|vector)"', head)
    opening = without_comments(head)[0].lstrip()[:1]
    return opening in ("{", "[") and bool(typed or re.search(r'"metric"\s*:\s*\{[^{}]*\}\s*,\s*"values"', head))


def read_prometheus(chunks: Iterator[str], options: Options) -> RawTable:
    """The answer to a range query: for each series, its labels and pairs of a time and a value."""
    document = read_document(chunks)
    results = items(at(document, "data", "result")) or items(at(document, "result")) or items(document) or [document]
    everything = [(_labels(series), items(at(series, "values"))) for series in results if items(at(series, "values"))]
    require(everything, "Prometheus' answer holds no series over time; ask /api/v1/query_range")
    chosen = [(labels, pairs) for labels, pairs in everything if _is_wanted_series(labels, options)]
    chosen.sort(key=lambda series: series[0].get("le", "+Inf") != "+Inf")  # a histogram's last bucket counts all
    if len(chosen) > 1 and max(len(pairs) for _, pairs in chosen) > _FEWEST:
        return _side_by_side([series for series in chosen if series[0].get("le", "+Inf") == "+Inf"] or chosen, options)
    labels, pairs = (chosen or everything)[0]
    if len(chosen) > 1:
        name = next((name for name in labels if labels[name] != chosen[1][0].get(name)), "LABEL")
        warn(
            f"the answer holds {len(chosen):,} series; read the first, --where '{name}={labels.get(name, 'VALUE')}'. "
            "Another --where picks another, and sum() in the query adds them up"
        )
    return _series_table(labels, pairs, options, is_alone=True)


def _side_by_side(chosen: list[tuple[dict[str, str], list[Any]]], options: Options) -> RawTable:
    """A long table. Each series is named by the labels in which they differ, and `--by` adds up those of one label."""
    keys = sorted({key for labels, _ in chosen for key in labels})
    if options.by is not None and options.by not in keys:
        raise InputError(f"--by {options.by!r} names no label; give one of {', '.join(keys)}")
    telling = [str(options.by)] if options.by else [k for k in keys if len({own.get(k) for own, _ in chosen}) > 1]
    frames, notes = [], dict[str, None]()
    for place, (labels, pairs) in enumerate(chosen):
        table = _series_table(dict.fromkeys(keys, "") | labels, pairs, options, is_alone=False)
        name = " ".join(labels[key] for key in telling if key in labels) or f"series {place + 1}"
        numbers = pl.col("time", "value").cast(pl.Float64)
        frames.append(table.frame.with_columns(numbers, pl.lit(name).alias(_SERIES)).drop("sample", strict=False))
        notes |= dict.fromkeys(table.notes)
    total = pl.when(pl.col("value").count() > 0).then(pl.col("value").sum())
    frame = pl.concat(frames, how="vertical_relaxed").group_by(_SERIES, "time", maintain_order=True)
    schema = Schema(time="time", unit="s", size="value", by=_SERIES, skips_bad_rows=True)
    return RawTable(frame.agg(total, pl.exclude("value").first()), notes=list(notes), schema=schema)


def _series_table(labels: dict[str, str], pairs: list[Any], options: Options, *, is_alone: bool) -> RawTable:
    pairs = [pair for pair in pairs if len(items(pair)) == 2]
    columns = {name: [label] * len(pairs) for name, label in labels.items() if options.mentions(name)}
    table = to_table(columns | {"time": [pair[0] for pair in pairs], "value": [pair[1] for pair in pairs]}, options)
    if not table.frame["value"].dtype.is_numeric():
        require(not is_alone, "the series holds no numbers")
        table.frame = table.frame.with_columns(value=pl.lit(None, pl.Float64))
    _take_increases(table, labels.get("__name__") or None)
    if "sample" in table.frame.columns and table.frame["time"].dtype.is_numeric():
        gaps = table.frame["time"].diff()
        if not is_alone or gaps.sum() >= SERIES_SECONDS:  # the increase over a hole belongs to no one step
            table.frame = table.frame.with_columns(value=pl.when(gaps < 1.5 * pl.lit(gaps).median()).then("value"))
    table.schema = Schema(time="time", unit="s", size="value", skips_bad_rows=True)
    return table


def _take_increases(table: RawTable, name: str | None) -> None:
    """A counter is known by its name. Where sum() or arithmetic has dropped that, it is known by its values."""
    samples = table.frame["value"].cast(pl.Float64)
    steps = samples.diff()
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    if name is not None and name.endswith(("_total", "_count", "_sum", "_bucket")):
        table.notes.append(f"{name} is a counter, so each value is its increase since the sample before")
    elif name is None and rises > 2 and 8 * falls < rises:
        warn("the series has no name and keeps rising, so it was taken for a counter; --size sample takes it as it is")
    else:
        return
    # After a restart a counter has counted from 0. A sum of counters falls only part of the way, and tells nothing.
    rising = steps.filter(steps >= 0)
    restarted = pl.when(samples <= 10 * pl.lit(rising).max()).then(samples).otherwise(rising.median())
    increases = pl.when(steps < 0).then(restarted).otherwise(steps.fill_null(0))
    table.frame = table.frame.with_columns(value=increases, sample=samples)


def _labels(series: Any) -> dict[str, str]:
    metric = at(series, "metric")
    return {name: str(label) for name, label in metric.items()} if isinstance(metric, dict) else {}


def _is_wanted_series(labels: dict[str, str], options: Options) -> bool:
    conditions = [each for each in options.conditions if each.column in labels and each.operator in ("=", "!=")]
    return all((labels[each.column] == each.value) == (each.operator == "=") for each in conditions)
