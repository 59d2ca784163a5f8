"""Read a file that is one JSON document, and find its events: objects or rows at any depth, or named columns."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from jtraffic import limits
from jtraffic.errors import InputError, require
from jtraffic.naming import vocabulary
from jtraffic.reading.options import Options
from jtraffic.reading.table import HASHES, RawTable, check_length, check_width, column_names
from jtraffic.reading.text.cells import typed_frame
from jtraffic.reading.text.decoding import without_comments, without_last_commas
from jtraffic.reading.text.json_lines import read_json_lines
from jtraffic.reading.text.layout import is_comment

_BETWEEN = re.compile(r"[\s,]*")
_Record = dict[str, Any]
_Found = dict[str, list[tuple[_Record, _Record]]]  # by path: each record, after what the objects round it say


def read_document(chunks: Iterable[str], keys: set[str] | None = None) -> Any:
    """The one document of a file, as `read_documents` gives it."""
    document, *others = read_documents(chunks, keys)
    require(not others, "the file holds several JSON documents, one after the other; keep one")
    return document


def read_documents(chunks: Iterable[str], keys: set[str] | None = None, *, mended: bool = False) -> list[Any]:
    """The documents of a file. With `keys`, only those are kept, at any depth, so that bodies and headers are not held.

    A number with more digits than a float holds, such as an epoch with nanoseconds, stays text.
    """
    parts, size = [], 0
    for chunk in chunks:
        parts.append(chunk)
        if (size := size + len(chunk)) > limits.DOCUMENT_CHARACTERS:
            raise InputError(f"the JSON has over {limits.DOCUMENT_CHARACTERS:,} characters, which is the limit")
    decoder = json.JSONDecoder(
        object_pairs_hook=None if keys is None else lambda pairs: {k: v for k, v in pairs if k in keys},
        parse_float=lambda digits: digits if len(digits) > 19 and digits.find(".") > 8 else float(digits),
        strict=False,
    )
    text, documents, end = without_comments("".join(parts))[0], list[Any](), 0
    try:
        while (start := _BETWEEN.match(text, end).end()) < len(text) or not documents:  # type: ignore[union-attr]
            document, end = decoder.raw_decode(text, start)
            documents.append(document)
    except RecursionError:
        line = text.count("\n", 0, start) + 1
        raise InputError(f"the JSON is damaged, or its line {line} nests deeper than can be read; flatten it") from None
    except ValueError as error:
        if re.match(r",\s*[\]}]|[\]}]", text[getattr(error, "pos", 0) :][:1_000]) and not mended:
            return read_documents([without_last_commas(text)], keys, mended=True)
        raise InputError(f"the JSON is damaged or cut off ({error!s:.200}); write it again") from None
    return documents


def at(value: Any, *path: str) -> Any:
    """What nested objects hold under these keys, or None."""
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def items(value: Any) -> list[Any]:
    """The value if it is a list, and else an empty one."""
    return value if isinstance(value, list) else []


def to_table(columns: Mapping[str, Sequence[Any]], options: Options) -> RawTable:
    def text(cell: Any) -> str | None:
        cell = str(cell).lower() if isinstance(cell, bool) else cell
        plain = isinstance(cell, str | int | float) and cell != "N/A"
        return str(cell).encode(errors="replace").decode() if plain else None

    texts = {str(text(name) or name): list(map(text, cells)) for name, cells in columns.items()}
    frame = pl.DataFrame(texts, dict.fromkeys(texts, pl.String))
    return typed_frame(frame, needed=options.mentions)


def is_document(opening: str) -> bool:
    """Whether text that starts with a bracket is anything but JSON Lines, which has a whole object on each line."""
    lines = [line.strip() for line in opening.split("\n", 1_000)[:1_000] if line.strip() and not is_comment(line)]
    if not lines:
        return False
    if lines[0].startswith("[") or len(lines) == 1:
        return lines[0].startswith("[") or re.search(r'":\s*[\[{]', lines[0]) is not None
    return not (lines[0].endswith("}") or lines[1].startswith('{"')) or lines[0].endswith(("[", "{"))


def read_json_records(chunks: Iterator[str], member: str | None, options: Options) -> RawTable:
    documents = read_documents(chunks)
    found: _Found = defaultdict(list)
    _collect(documents[0] if len(documents) == 1 else documents, (), {}, found)
    if not found and isinstance(documents[0], dict):
        found[""] = [({}, documents[0])]
    require(found, "the JSON holds no list of records; a trace has an object or a row for each event")
    path = _choose(found, member)
    check_length(len(found[path]))
    if any(HASHES in record for _, record in found[path][:1]):
        lines = [json.dumps(around | _flat(record) | {HASHES: record.get(HASHES)}) for around, record in found[path]]
        table = read_json_lines(iter(["\n".join([*lines, ""])]), options)
        table.notes, table.from_text = [], False
    else:
        rows = [around | _flat(record) for around, record in found[path]]
        check_width(len(keys := list(dict.fromkeys(key for row in rows for key in row))))
        require(keys, "the JSON's records hold no numbers outside lists")
        names = column_names(keys)
        table = to_table({name: [row.get(key) for row in rows] for name, key in zip(names, keys, strict=True)}, options)
        table.named = not all(re.fullmatch(r"column\d+", key) for key in found[path][0][1])
    # What the enclosing objects say is the same for many rows, so it is no channel unless it is asked for.
    own = {key for _, record in found[path][:1_000] for key in _flat(record)}
    shared = {key for around, _ in found[path] for key in around} - own
    table.unusable |= {key: "shared by many records" for key in sorted(shared) if not options.mentions(key)}
    others = f"; --member picks from {', '.join(map(repr, list(found)[:10]))}" if len(found) > 1 else ""
    table.notes.insert(0, f"JSON: the records {f'under {path!r}' if path else 'at the top'}{others}")
    return table


def _collect(value: Any, path: tuple[str, ...], around: _Record, found: _Found, depth: int = 0) -> None:
    if depth > limits.NESTING:
        raise InputError(f"the JSON nests deeper than the limit of {limits.NESTING}; flatten it")
    if isinstance(value, dict):
        if rows := _from_columns(value) if not found.get(".".join(path)) else None:
            found[".".join(path)] += [(around, row) for row in rows]
            return
        nested = {key: inner for key, inner in value.items() if isinstance(inner, list | dict)}
        if nested:
            around = around | _flat(value, ".".join(path[-1:]))
        for key, inner in nested.items():
            _collect(inner, (*path, key), around, found, depth + 1)
    elif isinstance(value, list):
        if depth == 0 and value and _is_row(value):
            found[""] = [({}, {"column1": cell}) for cell in value]
        for item in value:
            if isinstance(item, dict):
                found[".".join(path)].append((around, item))
            elif _is_row(item):
                found[".".join(path)].append((around, {f"column{place}": cell for place, cell in enumerate(item, 1)}))
            _collect(item, path, around, found, depth + 1)


def _is_row(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and not any(isinstance(cell, list | dict) for cell in value)


def _from_columns(value: _Record) -> list[_Record] | None:
    """Rows from lists of one length, from pandas' objects by row number, or from rows beside a list of names."""
    names, rows = value.get("columns"), value.get("data", value.get("values"))
    if isinstance(names, list) and _is_row(names) and isinstance(rows, list) and all(map(_is_row, rows)):
        return [dict(zip(map(str, names), row, strict=False)) for row in rows]
    columns = {key: inner for key, inner in value.items() if _is_row(inner)}
    for key, inner in value.items():
        if isinstance(inner, dict) and inner and all(map(str.isdecimal, inner)):
            columns[key] = list(inner.values())
    length = max(map(len, columns.values()), default=0)
    columns = {key: cells for key, cells in columns.items() if len(cells) == length}
    if length < 2 or not any(vocabulary.has_role(key) or vocabulary.mentions_time(key) for key in columns):
        return None
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _flat(record: _Record, prefix: str = "", depth: int = 0) -> _Record:
    """The values outside lists, with names such as `usage.tokens`."""
    flat: _Record = {}
    for key, value in record.items():
        name = f"{prefix}.{key}" if prefix else key
        if isinstance(value, dict) and depth < limits.NESTING:
            flat |= _flat(value, name, depth + 1)
        elif not isinstance(value, list | dict):
            flat[name] = value
    return flat


def _choose(found: _Found, member: str | None) -> str:
    """The outermost list of several records with a time. Inner lists, such as a request's tokens, are its details."""
    if member in found:
        return str(member)
    if member is not None:
        raise InputError(f"--member {member!r} names no list; the JSON has {', '.join(map(repr, list(found)[:10]))}")

    def merit(path: str) -> tuple[bool, int]:
        keys = _flat(found[path][0][1])
        timed = any(vocabulary.is_time(key) or vocabulary.is_gap(key) or vocabulary.is_moment(key) for key in keys)
        return timed and len(found[path]) > 1, len(found[path])

    timed = [path for path in found if merit(path)[0]]
    outer = [path for path in timed if not any(path != top and path.startswith(top and f"{top}.") for top in timed)]
    return max(outer or found, key=merit)
