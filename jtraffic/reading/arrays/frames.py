"""Tables that are already in columns: Polars and pandas frames, arrays, dictionaries of arrays, and Parquet."""

import sys
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np
import polars as pl

from jtraffic.errors import InputError, require
from jtraffic.messages import first_line
from jtraffic.reading.source import check_unpacked
from jtraffic.reading.table import NO_ROWS, RawTable, check_length, check_width, column_names
from jtraffic.reading.text.cells import typed_frame
from jtraffic.trace import Trace


def read_parquet(file: IO[bytes], stream: int | None) -> RawTable:
    try:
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
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"the Parquet file is damaged or cut off ({first_line(error)}); write it again") from None
    return from_columns(frame.get_columns())


def from_object(source: Any) -> RawTable:
    if isinstance(source, Trace):
        texts = {name: np.array(labels)[source[name].astype(int)] for name, labels in source.labels.items()}
        source = {name: texts.get(name, source[name]) for name in source.channels}
    if isinstance(source, pl.LazyFrame):
        source = source.collect()
    if isinstance(source, pl.DataFrame):
        return from_columns(source.get_columns())
    if isinstance(source, pl.Series):
        return from_columns([source], named=bool(source.name))
    if type(source).__module__.partition(".")[0] == "pandas" and hasattr(source, "iloc"):
        return _from_pandas(source if source.ndim == 2 else source.to_frame())
    if isinstance(source, Mapping):
        return from_columns([series(str(name), values) for name, values in source.items()])
    return from_array(_array(source, "the trace"))


def _array(values: Any, title: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{title} is no regular array: {first_line(error)}") from None
    require(array.ndim, f"{title} is a single {type(values).__name__}; give a path, an array or a data frame")
    return array


def from_array(array: np.ndarray) -> RawTable:
    if array.dtype.names:
        return from_columns([series(name, array[name]) for name in array.dtype.names])
    if array.ndim not in (1, 2):
        raise InputError(f"the array has shape {array.shape}; a trace is (events,) or (events, columns), one stream")
    check_width(1 if array.ndim == 1 else array.shape[1])
    return from_columns([series("", column) for column in (array.T if array.ndim == 2 else [array])], named=False)


def series(name: str, values: Any) -> pl.Series:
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
            columns.append(series(name, column.dt.tz_convert(None)).dt.replace_time_zone("UTC"))
        elif isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
            columns.append(series(name, column))
        else:
            columns.append(series(name, column.astype(object).where(column.notna(), None)))
    return from_columns(columns, named=named)


def from_columns(columns: list[pl.Series], *, named: bool = True) -> RawTable:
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
