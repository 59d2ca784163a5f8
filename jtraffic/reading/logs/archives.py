"""Requests in JSON documents: HTTP archives (HAR 1.2), and the spans of Jaeger, Zipkin and OpenTelemetry."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from jtraffic.errors import require
from jtraffic.messages import counted
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, log_schema
from jtraffic.reading.text.decoding import without_comments
from jtraffic.reading.text.json_document import at, items, read_document, read_documents, to_table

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
    """A request has many spans, and one arrival."""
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
