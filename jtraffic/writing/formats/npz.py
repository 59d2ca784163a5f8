"""All streams as NumPy arrays, one for each channel and each column of keys."""

import dataclasses
import json
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain, groupby
from pathlib import Path
from typing import IO

import numpy as np

from jtraffic.errors import InputError
from jtraffic.models.entities.rows import NO_KEY
from jtraffic.writing.disk import write_behind
from jtraffic.writing.pieces import PIECE_SAMPLES, pieces
from jtraffic.writing.request import Piece, Request

_ZIP_COMMENT_BYTES = 2**16 - 1
_RUN_EVENTS, _COPY_BYTES = 2**16, 2**22


def write(file: IO[bytes], request: Request, scratch: Path) -> None:
    """A zip archive takes one member after another, so all channels but the first wait in temporary files."""
    channels = request.model.channels
    keys = request.keys.columns if request.keys else {}
    for name in (*channels, *keys.values()):
        if "\0" in name or "\\" in name or ".." in name.split("/") or name[:1] == "/":
            raise InputError(f"the channel name {name!r} would be a path inside an .npz archive; write CSV or Parquet")
    length = _longest(request) if request.length is None else request.length
    blocks = _padded(request, length)
    opening = next(blocks)
    header = {"descr": opening.dtype.str, "fortran_order": False, "shape": (request.streams, length)}

    def member(name: str, **changes: str) -> IO[bytes]:
        opened = archive.open(f"{name}.npy", "w", force_zip64=True)
        np.lib.format.write_array_header_1_0(opened, header | changes)
        return opened

    with zipfile.ZipFile(file, "w") as archive, ExitStack() as stack:
        comment = json.dumps({"first": request.first, "labels": dict(request.model.labels)}).encode()
        fits = len(comment) <= _ZIP_COMMENT_BYTES
        archive.comment = comment if fits else json.dumps({"first": request.first, "labels": {}}).encode()
        waiting = [stack.enter_context(tempfile.TemporaryFile(dir=scratch)) for _ in channels[1:]]
        with member(channels[0]) as direct:
            write_behind(lambda block: _deal(block, [direct, *waiting]), chain([opening], blocks))
        for name, spool in zip(channels[1:], waiting, strict=True):
            with member(name) as target, spool:
                spool.seek(0)
                shutil.copyfileobj(spool, target, _COPY_BYTES)
        for role, name in keys.items():
            with member(name, descr="<i8") as target:
                _write_keys(target, request, role, length)


def _write_keys(target: IO[bytes], request: Request, role: str, length: int) -> None:
    """The streams are drawn again for each column of keys. After the end of a shorter stream, the keys are -1."""
    request = dataclasses.replace(request, max_tokens=None)
    rows = (
        (piece.first + row, keys)
        for piece in pieces(request, timed=False)
        for row, keys in enumerate(np.split(piece.keys[role].astype("<i8"), np.cumsum(piece.counts)[:-1]))
    )
    for _, same_stream in groupby(rows, lambda pair: pair[0]):
        written = sum(target.write(keys.tobytes()) // keys.itemsize for _, keys in same_stream)
        for start in range(written, length, _RUN_EVENTS):
            target.write(np.full(min(_RUN_EVENTS, length - start), NO_KEY, "<i8").tobytes())


def _deal(block: np.ndarray, targets: list[IO[bytes]]) -> None:
    """Write each channel to its target, in runs that stay in the cache from the copy through the checksum."""
    events = block.reshape(-1, len(targets))
    for first in range(0, len(events), _RUN_EVENTS):
        for index, target in enumerate(targets):
            target.write(np.ascontiguousarray(events[first : first + _RUN_EVENTS, index]).view(np.uint8).data)


def _longest(request: Request) -> int:
    """An array's shape comes before its data, so streams of one duration are drawn twice."""
    longest, request = 0, dataclasses.replace(request, max_tokens=None, keys=request.keys if request.retimed else None)
    for _, same_streams in groupby(pieces(request, timed=True), lambda piece: piece.first):
        longest = max(longest, int(np.max(sum(piece.counts for piece in same_streams))))
    return longest


def _padded(request: Request, length: int) -> Iterator[np.ndarray]:
    """The samples in the order of a (streams, length) array, with NaN after the end of a stream that is shorter."""
    if request.length is not None:
        yield from (piece.values for piece in pieces(request, timed=False))
        return
    step = max(1, PIECE_SAMPLES // len(request.model.channels))
    for _, same_streams in groupby(_rows_within(request, max(1, step // max(length, 1))), lambda piece: piece.first):
        left = length
        for piece in same_streams:
            values = piece.values[:, :left]
            values = np.where((np.arange(values.shape[1]) < piece.counts[:, None])[..., None], values, np.nan)
            left -= values.shape[1]
            if len(values) > 1:
                values, left = np.pad(values, [(0, 0), (0, left), (0, 0)], constant_values=np.nan), 0
            yield values
        for start in range(0, left, step):
            yield np.full((1, min(step, left - start), values.shape[2]), np.nan, values.dtype)


def _rows_within(request: Request, rows: int) -> Iterator[Piece]:
    for piece in pieces(request, timed=True):
        yield from (piece.rows(start, start + rows) for start in range(0, len(piece.counts), rows))
