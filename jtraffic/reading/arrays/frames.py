"""Tables that are already in columns: Polars and pandas frames, arrays, dictionaries of arrays, Parquet, npy and npz.

Nothing is unpickled, and only one stream of generated output is loaded.
"""

import json
import math
import sys
import tokenize
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import IO, Any

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.errors import InputError, refusing, require
from jtraffic.messages import warn
from jtraffic.reading.source import DAMAGE, check_unpacked, open_member, open_zip
from jtraffic.reading.table import NO_ROWS, RawTable, check_length, check_width, column_names
from jtraffic.reading.text.cells import typed_frame
from jtraffic.trace import Trace

_Header = tuple[tuple[int, ...], bool, np.dtype]
_Members = dict[str, IO[bytes]]
_PARQUET_ERRORS = pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError
_HEADER_ERRORS = ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError


def read_parquet(file: IO[bytes], stream: int | None) -> RawTable:
    with refusing(_PARQUET_ERRORS, "the Parquet file is damaged or cut off ({reason}); write it again"):
        scan = pl.scan_parquet(file)
        schema = scan.collect_schema()
        check_width(len(schema))
        if stream is not None and schema.names()[:1] == ["stream"]:
            scan = scan.filter(pl.col("stream") == stream)
        rows = scan.select(pl.len()).collect().item()
        require(rows or stream is None, f"there is no stream {stream} in the file; give another --stream")
        check_length(rows)
        check_unpacked(8 * rows * len(schema))
        frame = scan.collect()
    return _from_columns(frame.get_columns())


def from_object(source: Any) -> RawTable:
    if isinstance(source, Trace):
        texts = {name: np.array(labels)[source[name].astype(int)] for name, labels in source.labels.items()}
        source = {name: texts.get(name, source[name]) for name in source.channels}
    if isinstance(source, pl.LazyFrame):
        source = source.collect()
    if isinstance(source, pl.DataFrame):
        return _from_columns(source.get_columns())
    if isinstance(source, pl.Series):
        return _from_columns([source], named=bool(source.name))
    if type(source).__module__.partition(".")[0] == "pandas" and hasattr(source, "iloc"):
        return _from_pandas(source if source.ndim == 2 else source.to_frame())
    if isinstance(source, Mapping):
        return _from_columns([_series(str(name), values) for name, values in source.items()])
    return _from_array(_array(source, "the trace"))


def _array(values: Any, title: str) -> np.ndarray:
    with refusing((TypeError, ValueError), title + " is no regular array: {reason}"):
        array = np.asarray(values)
    require(array.ndim, f"{title} is a single {type(values).__name__}; give a path, an array or a data frame")
    return array


def _from_array(array: np.ndarray) -> RawTable:
    if array.dtype.names:
        return _from_columns([_series(name, array[name]) for name in array.dtype.names])
    if array.ndim not in (1, 2):
        raise InputError(f"the array has shape {array.shape}; a trace is (events,) or (events, columns), one stream")
    check_width(1 if array.ndim == 1 else array.shape[1])
    return _from_columns([_series("", column) for column in (array.T if array.ndim == 2 else [array])], named=False)


def _series(name: str, values: Any) -> pl.Series:
    array = _array(values, f"column {name!r}")
    if array.ndim != 1 or array.dtype.kind not in "biufmMOSUT":
        raise InputError(f"column {name!r} is {array.dtype} of shape {array.shape}; give one number for each event")
    if array.dtype.kind in "mM":
        return pl.Series(name, array.astype(f"{array.dtype.kind}8[ns]"))
    if array.dtype.kind in "biuf":
        return pl.Series(name, array.astype(np.float64 if array.dtype.kind == "f" else array.dtype.newbyteorder("=")))
    if array.dtype.kind == "U":  # a damaged file may hold numbers that are no characters, which NumPy does not check
        codes = np.ascontiguousarray(array, array.dtype.newbyteorder("=")).view(np.uint32)
        if (codes > sys.maxunicode).any():
            raise InputError(f"column {name!r} is damaged: it holds invalid characters; write the file again")
    return pl.Series(name, [_text(cell) for cell in array.tolist()], pl.String)


def _text(cell: Any) -> str | None:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return None if cell is None else str(cell).encode(errors="replace").decode()


def _from_pandas(frame: Any) -> RawTable:
    """Column by column through NumPy, since `polars.from_pandas` would need PyArrow."""
    named = list(frame.columns) != list(range(frame.shape[1]))
    items = [(str(name) if named else "", column) for name, column in frame.items()]
    if frame.index.nlevels == 1 and (frame.index.name is not None or frame.index.dtype.kind in "mMf"):
        items.insert(0, (str(frame.index.name or "time"), frame.index.to_series()))
    columns = []
    for name, column in items:
        if getattr(column.dtype, "tz", None) is not None:
            columns.append(_series(name, column.dt.tz_convert(None)).dt.replace_time_zone("UTC"))
        elif isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
            columns.append(_series(name, column))
        else:
            columns.append(_series(name, column.astype(object).where(column.notna(), None)))
    return _from_columns(columns, named=named)


def _from_columns(columns: list[pl.Series], *, named: bool = True) -> RawTable:
    columns = list(_flattened(columns))
    require(columns and len(columns[0]), NO_ROWS)
    lengths = sorted({len(column) for column in columns})
    require(len(lengths) == 1, f"the columns must have one length, but theirs are {lengths}")
    check_length(len(columns[0]))
    names = column_names([column.name for column in columns])
    table = RawTable(pl.DataFrame([column.rename(name) for column, name in zip(columns, names, strict=True)]), named)
    texts = []
    for column in table.frame:
        if column.dtype in (pl.String, pl.Categorical, pl.Enum, pl.Boolean):
            texts.append(column.cast(pl.String).str.strip_chars())
        elif not (column.dtype.is_numeric() or column.dtype.is_temporal()) or not column.count():
            table.unusable[column.name] = "empty" if not column.count() else "list-valued or binary"
    if texts:
        typed = typed_frame(pl.DataFrame(texts), needed=lambda *_: True)
        table.frame, table.faults = table.frame.with_columns(typed.frame.get_columns()), typed.faults
        table.unusable |= typed.unusable
    return table


def _flattened(columns: list[pl.Series]) -> Iterator[pl.Series]:
    for column in columns:
        if column.dtype == pl.Struct:
            yield from _flattened([field.rename(f"{column.name}.{field.name}") for field in column.struct.unnest()])
        else:
            yield column


def read_npy(file: IO[bytes]) -> RawTable:
    return _from_array(_read_array(file, _read_header(file)))


def read_npz(file: IO[bytes], stream: int | None) -> RawTable:
    with open_zip(file) as archive, refusing((*DAMAGE, OSError), "the .npz file is damaged ({reason}); write it again"):
        check_width(len(archive.infolist()))
        members = {entry.filename.removesuffix(".npy"): open_member(archive, entry) for entry in archive.infolist()}
        headers = {name: _read_header(member) for name, member in members.items()}
        shapes = {shape for shape, _, _ in headers.values()}
        shape = max(shapes, key=len)
        # A lone tall array is a table. A lone wide one, or several of one shape, are streams.
        if len(shapes) == 1 and len(shape) == 2 and (len(members) > 1 or shape[0] < shape[1] or archive.comment):
            return _read_stream(members, headers, stream, archive.comment)
        require(stream is None, "--stream picks from (streams, length) arrays, but this file holds none")
        check_unpacked(sum(math.prod(shape) * dtype.itemsize for shape, _, dtype in headers.values()))
        arrays = {name: _read_array(members[name], header) for name, header in headers.items() if header[0]}
    if len(arrays) == 1:
        ((name, array),) = arrays.items()
        if array.ndim > 1 or array.dtype.names or name == "arr_0":
            return _from_array(array)
    return from_object(arrays)


def _read_stream(members: _Members, headers: dict[str, _Header], stream: int | None, comment: bytes) -> RawTable:
    streams, length = next(iter(headers.values()))[0]
    first, labels = _read_comment(comment)
    row = 0 if stream is None else stream - first
    require(0 <= row < streams, f"there is no stream {first + row}; the file holds {streams:,}, from stream {first} on")
    if stream is None and streams > 1:
        warn(f"the file holds several streams; read stream {first}, and --stream picks another")
    check_unpacked(8 * length * len(members))
    columns = []
    for name, (shape, by_column, dtype) in headers.items():
        if by_column:
            values = _read_array(members[name], (shape, by_column, dtype))[row]
        else:
            if (skip := row * length * dtype.itemsize) > 0:
                members[name].seek(min(skip, 2**62), 1)
            values = _read_array(members[name], ((length,), False, dtype))
        columns.append(_series(name, values))
    if all(column.dtype.is_float() for column in columns):  # streams of one duration are padded with NaN
        filled = np.flatnonzero(np.any([~np.isnan(column.to_numpy()) for column in columns], axis=0))
        columns = [column.head(int(filled[-1]) + 1 if len(filled) else 0) for column in columns]
        for at, column in enumerate(columns):
            if column.name in labels:
                texts = {float(code): label for code, label in enumerate(labels[column.name])}
                columns[at] = column.replace_strict(texts, default=None, return_dtype=pl.String)
    return replace(_from_columns(columns), stream_chosen=True)


def _read_comment(comment: bytes) -> tuple[int, dict[str, list[str]]]:
    """Generated archives keep the first stream's number and the labels in their comment."""
    try:
        facts = json.loads(comment)
        labels = {name: [label.encode().decode() for label in own] for name, own in facts["labels"].items()}
        return int(facts["first"]), labels
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError, OverflowError):
        return 0, {}


def _read_header(file: IO[bytes]) -> _Header:
    with refusing(_HEADER_ERRORS, "the NumPy file is damaged ({reason}); write it again"):
        major, _ = np.lib.format.read_magic(file)
        read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, by_column, dtype = read(file)
    if dtype.hasobject:
        raise InputError("the NumPy file holds pickled objects, which could run code; save arrays of numbers instead")
    if min(shape, default=0) < 0 or not dtype.itemsize or dtype.shape or len(shape) > limits.NESTING // 2:
        raise InputError(f"the NumPy file is damaged (it claims {dtype} of shape {shape}); write it again")
    return shape, by_column, dtype


def _read_array(file: IO[bytes], header: _Header) -> np.ndarray:
    shape, by_column, dtype = header
    check_length(max(shape, default=0))
    check_unpacked(math.prod(max(side, 1) for side in shape) * dtype.itemsize)
    size = math.prod(shape) * dtype.itemsize
    if len(data := file.read(size)) < size:
        raise InputError(f"the NumPy file is cut off after {len(data):,} of {size:,} bytes; write it again")
    return np.frombuffer(data, dtype).reshape(shape, order="F" if by_column else "C")
