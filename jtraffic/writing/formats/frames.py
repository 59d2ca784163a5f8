"""All streams as a table with a row for each event, in CSV or Parquet."""

from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl

from jtraffic.errors import first_line
from jtraffic.models.base import Model, origin_of
from jtraffic.models.entities.rows import NO_KEY
from jtraffic.models.timing.counts import step_of
from jtraffic.slots.binned import Binned
from jtraffic.writing.disk import from_polars, write_behind
from jtraffic.writing.pieces import pieces
from jtraffic.writing.request import Piece, Request

_ROWS = 2**19


def _frames(request: Request) -> Iterator[pl.DataFrame]:
    """One row for each event: its stream, its time in seconds and perhaps its date, the channels and the keys."""
    channels, labels = request.model.channels, request.model.labels
    stream, time, date = (_unused(name, channels) for name in ("stream", "time", "date"))
    start = origin_of(request.model).start
    step = 0 if start is None else _row_seconds(request.model)
    for piece in pieces(request, timed=True):
        counted = _counted(piece)
        columns = {stream: pl.Series(np.repeat(piece.first + np.arange(len(piece.counts)), piece.counts))}
        if piece.times is not None:
            columns[time] = pl.Series(piece.times.ravel()[counted] / 1e9)
            if start is not None:
                columns[date] = _dates(piece.times.ravel()[counted], start[0] - step, start[1])
        for index, name in enumerate(channels):
            values = piece.values[:, :, index].ravel()[counted]
            if name in labels:
                columns[name] = pl.Series(labels[name], dtype=pl.Enum(labels[name])).gather(values.astype(int))
            else:
                columns[name] = pl.Series(values)
        for role, name in request.keys.columns.items() if request.keys else ():
            keys = piece.keys[role]
            if role == "object" and request.names is not None:
                columns[name] = request.names.of(keys, keys if piece.times is None else piece.times.ravel()[counted])
            else:
                column = pl.Series(keys, dtype=pl.Int64)
                columns[name] = column.replace(NO_KEY, None) if keys.min(initial=0) == NO_KEY else column
        if request.names is not None and request.names.has_agents:
            columns[_unused("agent", tuple(columns))] = request.names.agents(piece.keys["session"])
        frame = pl.DataFrame(columns)
        yield from frame.iter_slices(_ROWS) if len(frame) else [frame]


def _row_seconds(model: Model) -> float:
    """How long before its time a row begins: a step for a series, and nothing for an event."""
    return model.seconds if isinstance(model, Binned) else step_of(model) or 0


def _dates(nanoseconds: np.ndarray, start: float, zone: str) -> pl.Series:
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


def _unused(name: str, taken: tuple[str, ...]) -> str:
    return _unused(name + "_", taken) if name in taken else name


def _as_text(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name or a label as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def write_csv(file: IO[bytes], request: Request, scratch: Path) -> None:
    labels, start = request.model.labels, origin_of(request.model).start
    step = 0 if start is None else _row_seconds(request.model)
    layout = "%Y-%m-%dT%H:%M:%S" if step and step % 1 == 0 else "%Y-%m-%dT%H:%M:%S%.6f"
    if start is not None and start[1] != "UTC":
        layout += "%:z"

    def write_frame(numbered: tuple[int, pl.DataFrame]) -> None:
        number, frame = numbered
        for column in frame:
            if column.name in labels:
                texts = pl.Series(column.name, [_as_text(label) for label in labels[column.name]])
                frame = frame.with_columns(texts.gather(column.to_physical()))
            elif column.dtype == pl.String:
                name = pl.nth(frame.columns.index(column.name))
                risky = name.str.contains(r"^\s*[=+\-@]|^[\t\r]")
                frame = frame.with_columns(pl.when(risky).then("'" + name).otherwise(name).alias(column.name))
            elif column.dtype.is_float() and _is_whole(column.head(64)) and _is_whole(column):
                frame = frame.with_columns(column.cast(pl.Int64))
        from_polars(file, frame.rename(_as_text).write_csv, include_header=number == 0, datetime_format=layout)

    write_behind(write_frame, enumerate(_frames(request)))


def _is_whole(column: pl.Series) -> bool:
    values = column.to_numpy()
    return bool(((values == np.floor(values)) & (abs(values) < 2.0**53)).all())


def write_parquet(file: IO[bytes], request: Request, scratch: Path) -> None:
    """Polars cannot append to Parquet, but it can join files without holding them in memory."""
    parts: list[Path] = []

    def write_part(frame: pl.DataFrame) -> None:
        parts.append(scratch / f"part{len(parts)}")
        with parts[-1].open("wb") as part:
            frame.write_parquet(part, compression="uncompressed", statistics=False)

    try:
        write_behind(write_part, _frames(request))
        pl.scan_parquet(parts, glob=False, hive_partitioning=False, low_memory=True).sink_parquet(file)
    except pl.exceptions.PolarsError as error:  # how it reports a full disk
        raise OSError(first_line(error).rpartition("error: ")[2]) from None
