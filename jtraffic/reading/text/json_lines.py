"""Read JSON Lines: one object for each event. Nested objects give columns such as `usage.tokens`."""

import json
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.errors import InputError, first_line, refusing, require
from jtraffic.messages import warn
from jtraffic.reading.options import Options
from jtraffic.reading.table import HASHES, Cells, RawTable, check_width, column_names
from jtraffic.reading.text.cells import typed_table
from jtraffic.reading.text.decoding import without_comments, without_last_commas

_SAMPLE_LINES = 1_000
# Quoting a long number keeps the parser from rounding an epoch's nanoseconds to a float.
_LONG_NUMBER = re.compile(rb'":(?<!\\":)[ \t]*(\d{6,}\.\d{4,})(?=[ \t]*[,}])')
_Path = tuple[str, ...]


def read_json_lines(chunks: Iterator[str], options: Options) -> RawTable:
    batches = _batches(chunks)
    opening = next(batches)
    scalars, lists = dict[_Path, None](), dict[_Path, None]()
    for line, number in zip(opening[0].split(b"\n", _SAMPLE_LINES)[:-1], opening[1], strict=False):
        for path, value in _leaves(_load(line, number), ()):
            (lists if isinstance(value, list) else scalars)[path] = None
        check_width(len(scalars) + len(lists))
    parents = {path[:depth] for path in [*scalars, *lists] for depth in range(1, len(path))}
    paths = [path for path in scalars if path not in lists and path not in parents]
    require(paths, "the JSON holds no numbers outside lists; a trace has one object on each line for each event")
    hashed, hashes = (HASHES,) in lists, list[pl.Series]()

    def cells() -> Iterator[Cells]:
        for data, numbers in chain([opening], batches):
            yield _parse(data, numbers, paths), numbers
            if hashed and len(numbers):
                hashes.append(_hashes(data, numbers))

    table = typed_table(cells(), ".", needed=lambda name, at: options.mentions(name, at) or (hashed and "_id" in name))
    if hashed and HASHES not in table.frame.columns:
        table.frame, table.unusable[HASHES] = table.frame.with_columns(pl.concat(hashes)), "list-valued"
        del lists[HASHES,]
    table.notes.insert(0, "JSON Lines")
    if lists:
        table.notes.append(f"left out {', '.join(repr('.'.join(path)) for path in list(lists)[:20])}: holds lists")
    return table


def _hashes(data: bytes, numbers: np.ndarray) -> pl.Series:
    """Only their equality matters, so ids of any kind or width are read as text and hashed."""
    with refusing(pl.exceptions.PolarsError, f"{HASHES} at or after line {numbers[0]} is no flat list: {{reason}}"):
        return pl.read_ndjson(data, schema={HASHES: pl.List(pl.String)})[HASHES].list.eval(pl.element().hash())


def _batches(chunks: Iterator[str]) -> Iterator[tuple[bytes, np.ndarray]]:
    """Lines that are not blank, and their numbers."""
    first, chunk = 1, next(chunks, None)
    while chunk is not None:
        chunk = without_last_commas(chunk) if ",}\n" in chunk or ", }\n" in chunk else chunk
        lines, chunk = without_comments(chunk)[0].encode(errors="replace").split(b"\n")[:-1], next(chunks, None)
        numbers = np.flatnonzero([bool(line.strip()) for line in lines]) + first
        first, lines = first + len(lines), [line for line in lines if line.strip()]
        closed = [line.rstrip().endswith(b"}") for line in lines[-2:]]
        if chunk is None and closed == [True, False] and lines[-1].lstrip().startswith(b"{"):
            warn(f"skipped line {numbers[-1]}, which is cut off")
            lines, numbers = lines[:-1], numbers[:-1]
        data = b"\n".join([*lines, b""])
        _check_nesting(data, numbers)
        yield data, numbers


def _check_nesting(data: bytes, numbers: np.ndarray) -> None:
    """The parsers recurse, so deep nesting would overflow their stack."""
    marks = data.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, bytes(set(range(256)) - set(b'[]{}"\n')))
    codes = np.frombuffer(marks, np.uint8)
    in_text = np.cumsum(codes == ord('"'), dtype=np.uint8) & 1 > 0
    steps = np.isin(codes, list(b"[{")).astype(np.int8) - np.isin(codes, list(b"]}"))
    depth, ends = np.cumsum(steps * ~in_text, dtype=np.int32), codes == ord("\n")
    deep, unbalanced = depth > limits.NESTING, (depth < 0) | (ends & (in_text | (depth != 0)))
    if (wrong := deep | unbalanced).any():
        at = int(wrong.argmax())
        number = numbers[ends[:at].sum()]
        require(not deep[at], f"line {number} nests deeper than the limit of {limits.NESTING}; flatten it")
        raise _no_object(number, "its brackets or quotation marks do not match")


def _no_object(number: int, reason: str) -> InputError:
    return InputError(f"line {number} is no JSON object ({reason}); a trace has one object on each line")


def _load(line: bytes, number: int) -> dict[str, Any]:
    try:
        record = json.loads(line.decode())
        json.dumps(record, ensure_ascii=False, allow_nan=False).encode()
    except ValueError as error:
        reason = getattr(error, "msg", "it holds NaN, an overlong number or half a character")
        raise _no_object(number, reason) from None
    if not isinstance(record, dict):
        raise _no_object(number, "it is a list or a bare value")
    return record


def _leaves(record: dict[str, Any], above: _Path) -> Iterator[tuple[_Path, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _leaves(value, (*above, key))
        else:
            yield (*above, key), value


def _schema(paths: list[_Path]) -> dict[str, Any]:
    below: dict[str, list[_Path]] = {}
    for key, *rest in paths:
        below.setdefault(key, []).append(tuple(rest))
    return {key: pl.Struct(_schema(rests)) if rests[0] else pl.String for key, rests in below.items()}


def _parse(data: bytes, numbers: np.ndarray, paths: list[_Path]) -> pl.DataFrame:
    try:
        frame = pl.read_ndjson(_LONG_NUMBER.sub(rb'":"\1"', data) or b"{}", schema=_schema(paths)).head(len(numbers))
    except pl.exceptions.PolarsError as error:
        for line, number in zip(data.split(b"\n"), numbers, strict=False):
            _load(line, number)
        raise InputError(f"cannot read the JSON at or after line {numbers[0]}: {first_line(error)}") from None
    if len(frame) != len(numbers):
        raise _no_object(numbers[0], "it, or a line after it, holds several")
    columns = []
    for path, name in zip(paths, column_names([".".join(path) for path in paths]), strict=True):
        column = frame.get_column(path[0])
        for key in path[1:]:
            column = column.struct.unnest().get_column(key)
        columns.append(column.rename(name))
    return pl.DataFrame(columns)
