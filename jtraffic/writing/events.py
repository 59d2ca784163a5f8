"""The events of one stream at a time, for the formats that take a file for each."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import IO

import numpy as np
import polars as pl

from jtraffic.trace import SOURCE
from jtraffic.writing.background import from_polars
from jtraffic.writing.pieces import pieces
from jtraffic.writing.request import Request


@dataclass(frozen=True)
class Events:
    """Consecutive events of one stream. `times` are nanoseconds since the stream began."""

    stream: int
    times: np.ndarray
    channels: Mapping[str, np.ndarray]
    labels: Mapping[str, tuple[str, ...]]
    keys: Mapping[str, np.ndarray] = field(default_factory=dict)  # by role, such as `object` or `session`

    def column(self, channel: str) -> pl.Series:
        """A channel's numbers, or its labels."""
        values = self.channels[channel]
        if channel in self.labels:
            return pl.Series(channel, self.labels[channel]).gather(values.astype(int))
        return pl.Series(channel, values)

    @property
    def source_count(self) -> int:
        return len(self.labels.get(SOURCE, [""]))

    @property
    def sources(self) -> np.ndarray:
        """The number of each event's source, which is 0 unless the model is a mix."""
        return self.channels[SOURCE].astype(int) if SOURCE in self.labels else np.zeros(len(self.times), int)


def events_of(request: Request) -> Iterator[Events]:
    """Stream after stream. Each has at least one batch, which may be empty."""
    names, labels = request.model.channels, request.model.labels
    for piece in pieces(request, timed=True):
        assert piece.times is not None
        starts = np.cumsum(piece.counts) - piece.counts
        for row, length in enumerate(piece.counts.tolist()):
            channels = dict(zip(names, piece.values[row, :length].T, strict=True))
            keys = {role: values[starts[row] :][:length] for role, values in piece.keys.items()}
            yield Events(piece.first + row, piece.times[row, :length], channels, labels, keys)


def write_lines(file: IO[bytes], separator: str = " ", **columns: np.ndarray | pl.Series) -> None:
    """Columns as lines of plain text, with no header and no quotes."""
    plain = {"include_header": False, "float_scientific": False, "quote_style": "never"}
    from_polars(file, pl.DataFrame(columns).write_csv, separator=separator, **plain)
