"""Streams as data frames with a row for each event."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from jtraffic.models.base import Model, origin_of
from jtraffic.models.entities.rows import NO_KEY
from jtraffic.models.timing.counts import step_of
from jtraffic.slots.binned import Binned
from jtraffic.writing.pieces import pieces
from jtraffic.writing.request import Piece, Request

_ROWS = 2**19


def frames(request: Request) -> Iterator[pl.DataFrame]:
    """One row for each event: its stream, its time in seconds and perhaps its date, the channels and the keys."""
    channels, labels = request.model.channels, request.model.labels
    stream, time = _unused("stream", channels), _unused("time", channels)
    start = origin_of(request.model).start
    step = 0 if start is None else row_seconds(request.model)
    for piece in pieces(request, timed=True):
        counted = _counted(piece)
        columns = {stream: pl.Series(np.repeat(piece.first + np.arange(len(piece.counts)), piece.counts))}
        if piece.times is not None:
            columns[time] = pl.Series(piece.times.ravel()[counted] / 1e9)
            if start is not None:
                columns[_unused("date", channels)] = dates(piece.times.ravel()[counted], start[0] - step, start[1])
        for index, name in enumerate(channels):
            values = piece.values[:, :, index].ravel()[counted]
            if name in labels:
                columns[name] = pl.Series(labels[name], dtype=pl.Enum(labels[name])).gather(values.astype(int))
            else:
                columns[name] = pl.Series(values)
        for role, name in request.keys.columns.items() if request.keys else ():
            keys = piece.keys[role]
            if role == "object" and request.names is not None:
                times = keys if piece.times is None else piece.times.ravel()[counted]
                columns[name] = request.names.of(keys, times)
            else:
                columns[name] = _key_column(keys)
        if request.names is not None and request.names.has_agents:
            columns[_unused("agent", tuple(columns))] = request.names.agents(piece.keys["session"])
        frame = pl.DataFrame(columns)
        yield from frame.iter_slices(_ROWS) if len(frame) else [frame]


def row_seconds(model: Model) -> float:
    """How long before its time a row begins: a step for a series, and nothing for an event."""
    return model.seconds if isinstance(model, Binned) else step_of(model) or 0


def dates(nanoseconds: np.ndarray, start: float, zone: str) -> pl.Series:
    """So long after `start`, on the zone's clocks. Those in UTC name no zone, like most that are read."""
    moments = pl.Series(round(start * 1e6) + (nanoseconds + 500) // 1_000).cast(pl.Datetime("us"))
    if zone == "UTC":
        return moments
    if zone[0] in "+-":  # Polars knows only named zones, and those of whole hours have the opposite sign
        zone = f"Etc/GMT{-int(zone[:3]):+}" if zone.endswith("00") and -12 <= int(zone[:3]) <= 14 else "UTC"
    return moments.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)


def _counted(piece: Piece) -> np.ndarray | slice:
    """Which of a piece's events count, as an index of all its streams end to end."""
    length = piece.values.shape[1]
    if (piece.counts[:-1] == length).all():
        return slice(int(piece.counts.sum()))
    return (np.arange(length) < piece.counts[:, None]).ravel()


def _key_column(keys: np.ndarray) -> pl.Series:
    column = pl.Series(keys, dtype=pl.Int64)
    return column.replace(NO_KEY, None) if keys.min(initial=0) == NO_KEY else column


def _unused(name: str, taken: tuple[str, ...]) -> str:
    return _unused(name + "_", taken) if name in taken else name
