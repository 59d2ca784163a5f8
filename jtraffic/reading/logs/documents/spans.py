"""Distributed traces in the JSON of Jaeger, Zipkin and OpenTelemetry. A request has many spans, and one arrival."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import polars as pl

from jtraffic.errors import InputError
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, log_schema
from jtraffic.reading.text.decoding import without_comments
from jtraffic.reading.text.json_document import at, items, read_documents, to_table


class _Span(NamedTuple):
    trace: Any
    span: Any
    parent: Any
    time: Any
    duration: float | None  # in seconds
    service: Any
    operation: Any
    serves: bool = False  # in Zipkin, the server's half of a call may share its id with the client's


def matches(head: str) -> bool:
    def has(*keys: str) -> bool:
        return all(re.search(rf'"{key}"\s*:', head) for key in keys)

    opening = without_comments(head)[0].lstrip()[:1]
    zipkin = opening == "[" and has("traceId", "id", "timestamp", "localEndpoint")
    return zipkin or (opening in ("{", "[") and (has("traceID", "spans", "spanID") or has("resourceSpans")))


def read(chunks: Iterator[str], options: Options) -> RawTable:
    spans = [span for document in read_documents(chunks) for span in _spans(document)]
    spans = list({(str(span.trace), str(span.span), str(span.service)): span for span in spans}.values())
    if not spans:
        raise InputError("the JSON holds no spans")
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
