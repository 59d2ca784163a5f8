"""All streams as Parquet."""

from pathlib import Path
from typing import IO

import polars as pl

from jtraffic.messages import first_line
from jtraffic.writing.background import write_behind
from jtraffic.writing.frames import frames
from jtraffic.writing.request import Request


def write(file: IO[bytes], request: Request, scratch: Path) -> None:
    """Polars cannot append to Parquet, but it can join files without holding them in memory."""
    parts: list[Path] = []

    def write_part(frame: pl.DataFrame) -> None:
        parts.append(scratch / f"part{len(parts)}")
        with parts[-1].open("wb") as part:
            frame.write_parquet(part, compression="uncompressed", statistics=False)

    try:
        write_behind(write_part, frames(request))
        pl.scan_parquet(parts, glob=False, hive_partitioning=False, low_memory=True).sink_parquet(file)
    except pl.exceptions.PolarsError as error:  # how it reports a full disk
        raise OSError(first_line(error).rpartition("error: ")[2]) from None
