"""Streams as data frames with a row for each event."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from jtraffic.models.entities.source import NO_KEY
from jtraffic.writing.pieces import Piece, Request, pieces

_ROWS = 2**19


def frames(request: Request) -> Iterator[pl.DataFrame]:
    """One row for each event: its stream, its time in seconds if the model has gaps, the channels and the keys."""
    channels, labels = request.model.channels, request.model.labels
    stream, time = _unused("stream", channels), _unused("time", channels)
    for piece in pieces(request, timed=True):
        counted = _counted(piece)
        columns = {stream: pl.Series(np.repeat(piece.first + np.arange(len(piece.counts)), piece.counts))}
        if piece.times is not None:
            columns[time] = pl.Series(piece.times.ravel()[counted] / 1e9)
        for index, name in enumerate(channels):
            values = piece.values[:, :, index].ravel()[counted]
            if name in labels:
                columns[name] = pl.Series(labels[name], dtype=pl.Enum(labels[name])).gather(values.astype(int))
            else:
                columns[name] = pl.Series(values)
        for role, name in request.keys.columns.items() if request.keys else ():
            columns[name] = _key_column(request, role, piece.keys[role])
        frame = pl.DataFrame(columns)
        yield from frame.iter_slices(_ROWS) if len(frame) else [frame]


def _counted(piece: Piece) -> np.ndarray | slice:
    """Which of a piece's events count, as an index of all its streams end to end."""
    length = piece.values.shape[1]
    if (piece.counts[:-1] == length).all():
        return slice(int(piece.counts.sum()))
    return (np.arange(length) < piece.counts[:, None]).ravel()


def _key_column(request: Request, role: str, keys: np.ndarray) -> pl.Series:
    if role == "object" and request.names is not None:
        return request.names.of(keys)
    column = pl.Series(keys, dtype=pl.Int64)
    return column.replace(NO_KEY, None) if keys.min(initial=0) == NO_KEY else column


def _unused(name: str, taken: tuple[str, ...]) -> str:
    return _unused(name + "_", taken) if name in taken else name
