"""All streams as CSV."""

from pathlib import Path
from typing import IO

import numpy as np
import polars as pl

from jtraffic.models.base import origin_of
from jtraffic.writing.background import from_polars, write_behind
from jtraffic.writing.frames import frames, row_seconds
from jtraffic.writing.request import Request


def _as_text(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name or a label as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def write(file: IO[bytes], request: Request, scratch: Path) -> None:
    labels, start = request.model.labels, origin_of(request.model).start
    step = 0 if start is None else row_seconds(request.model)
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

    write_behind(write_frame, enumerate(frames(request)))


def _is_whole(column: pl.Series) -> bool:
    values = column.to_numpy()
    return bool(((values == np.floor(values)) & (abs(values) < 2.0**53)).all())
