"""HTTP archives (HAR 1.2), as browsers and proxies save them."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

from jtraffic.errors import InputError
from jtraffic.messages import counted
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, log_schema
from jtraffic.reading.text.json_document import at, items, read_document, to_table

_COLUMNS = {
    "startedDateTime": ("startedDateTime",),
    "time": ("time",),
    "method": ("request", "method"),
    "url": ("request", "url"),
    "status": ("response", "status"),
    "mimeType": ("response", "content", "mimeType"),
    "page": ("pageref",),
}
_KEYS = {"log", "entries", "bodySize", "headersSize", "_transferSize", "size", "compression"}
_KEYS = _KEYS.union({"_fromCache", "_fetchType"}, *_COLUMNS.values())


def matches(head: str) -> bool:
    return bool(re.match(r'\s*\{\s*"log"\s*:\s*\{', head) and re.search(r'"(entries|creator|pages)"\s*:', head))


def read(chunks: Iterator[str], options: Options) -> RawTable:
    if not (entries := items(at(read_document(chunks, _KEYS), "log", "entries"))):
        raise InputError("the HTTP archive has no entries")
    measured = any(_amount(entry, "response", "_transferSize") for entry in entries)
    entries, count = [entry for entry in entries if not _is_local(entry, measured)], len(entries)
    if not entries:
        raise InputError("the browser answered all of the HTTP archive's entries from its cache; record it with none")
    columns = {name: [at(entry, *path) for entry in entries] for name, path in _COLUMNS.items()}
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
