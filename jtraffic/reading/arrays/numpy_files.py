"""Read .npy and .npz files. Nothing is unpickled, and only one stream of generated output is loaded."""

import json
import math
import tokenize
from dataclasses import replace
from typing import IO

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.errors import InputError, require
from jtraffic.messages import first_line, warn
from jtraffic.reading.arrays import frames
from jtraffic.reading.source import DAMAGE, check_unpacked, open_member, open_zip
from jtraffic.reading.table import RawTable, check_length, check_width

_Header = tuple[tuple[int, ...], bool, np.dtype]
_Members = dict[str, IO[bytes]]


def read_npy(file: IO[bytes]) -> RawTable:
    return frames.from_array(_read_array(file, _read_header(file)))


def read_npz(file: IO[bytes], stream: int | None) -> RawTable:
    with open_zip(file) as archive:
        entries = archive.infolist()
        check_width(len(entries))
        members = {entry.filename.removesuffix(".npy"): open_member(archive, entry) for entry in entries}
        try:
            headers = {name: _read_header(member) for name, member in members.items()}
            shapes = {shape for shape, _, _ in headers.values()}
            shape = max(shapes, key=len)
            # A lone tall array is a table. A lone wide one, or several of one shape, are streams.
            if len(shapes) == 1 and len(shape) == 2 and (len(members) > 1 or shape[0] < shape[1] or archive.comment):
                return _read_stream(members, headers, stream, archive.comment)
            require(stream is None, "--stream picks from (streams, length) arrays, but this file holds none")
            return _read_columns(members, headers)
        except (*DAMAGE, OSError) as error:
            raise InputError(f"the .npz file is damaged ({first_line(error)}); write it again") from None


def _read_columns(members: _Members, headers: dict[str, _Header]) -> RawTable:
    check_unpacked(sum(math.prod(shape) * dtype.itemsize for shape, _, dtype in headers.values()))
    arrays = {name: _read_array(members[name], header) for name, header in headers.items() if header[0]}
    if len(arrays) == 1:
        ((name, array),) = arrays.items()
        if array.ndim > 1 or array.dtype.names or name == "arr_0":
            return frames.from_array(array)
    return frames.from_object(arrays)


def _read_stream(members: _Members, headers: dict[str, _Header], stream: int | None, comment: bytes) -> RawTable:
    streams, length = next(iter(headers.values()))[0]
    first, labels = _read_comment(comment)
    row = 0 if stream is None else stream - first
    if not 0 <= row < streams:
        raise InputError(f"there is no stream {first + row}; the file holds {streams:,}, from stream {first} on")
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
        columns.append(frames.series(name, values))
    if all(column.dtype.is_float() for column in columns):  # streams of one duration are padded with NaN
        filled = np.flatnonzero(np.any([~np.isnan(column.to_numpy()) for column in columns], axis=0))
        columns = [column.head(int(filled[-1]) + 1 if len(filled) else 0) for column in columns]
        for at, column in enumerate(columns):
            if column.name in labels:
                texts = {float(code): label for code, label in enumerate(labels[column.name])}
                columns[at] = column.replace_strict(texts, default=None, return_dtype=pl.String)
    return replace(frames.from_columns(columns), stream_chosen=True)


def _read_comment(comment: bytes) -> tuple[int, dict[str, list[str]]]:
    """Generated archives keep the first stream's number and the labels in their comment."""
    try:
        facts = json.loads(comment)
        labels = {name: [label.encode().decode() for label in own] for name, own in facts["labels"].items()}
        return int(facts["first"]), labels
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError, OverflowError):
        return 0, {}


def _read_header(file: IO[bytes]) -> _Header:
    try:
        major, _ = np.lib.format.read_magic(file)
        read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, by_column, dtype = read(file)
    except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError) as error:
        raise InputError(f"the NumPy file is damaged ({first_line(error)}); write it again") from None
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
