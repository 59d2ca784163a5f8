"""All streams as CSV."""

from pathlib import Path
from typing import IO

import polars as pl

from jtraffic.writing.frames import frames
from jtraffic.writing.pieces import Request


def _as_text(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name or a label as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def write(file: IO[bytes], request: Request, scratch: Path) -> None:
    labels = request.model.labels
    for number, frame in enumerate(frames(request)):
        for column in frame:
            if column.name in labels:
                texts = pl.Series(column.name, [_as_text(label) for label in labels[column.name]])
                frame = frame.with_columns(texts.gather(column.to_physical()))
            elif column.dtype == pl.String:
                name = pl.nth(frame.columns.index(column.name))
                risky = name.str.contains(r"^\s*[=+\-@]|^[\t\r]")
                frame = frame.with_columns(pl.when(risky).then("'" + name).otherwise(name).alias(column.name))
            elif column.dtype.is_float() and ((column == column.floor()) & (column.abs() < 2.0**53)).all():
                frame = frame.with_columns(column.cast(pl.Int64))
        file.write(frame.rename(_as_text).write_csv(include_header=number == 0).encode())
