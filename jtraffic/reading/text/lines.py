"""Read text in which each line is a record, by patterns."""

import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import polars as pl

from jtraffic.errors import InputError, require
from jtraffic.messages import counted, warn
from jtraffic.reading.table import NO_ROWS, Cells, RawTable, check_length

LINE = pl.col("line")


def split_lines(chunk: str) -> pl.Series:
    return pl.Series("line", [chunk.removesuffix("\n")]).str.split("\n").explode()


def filled_lines(opening: str, count: int = 40) -> list[str]:
    """The first lines that are neither blank nor comments, for telling a format."""
    lines = [line.strip() for line in opening.split("\n")]
    return [line[:4_000] for line in lines if line and not line.startswith("#")][:count]


def with_next_line(chunks: Iterable[str], opening: str) -> Iterator[str]:
    """Chunks in which no line that matches the pattern `opening` is cut off from the line after it."""
    held = ""
    for chunk in chunks:
        chunk = held + chunk
        cut = chunk.rfind("\n", 0, -1) + 1
        chunk, held = (chunk[:cut], chunk[cut:]) if cut and re.search(opening, chunk[cut:]) else (chunk, "")
        yield chunk
    if held:
        yield held


def records(
    chunks: Iterable[str],
    parse: Callable[[pl.DataFrame], pl.DataFrame],
    *,
    record: str,
    ignored: str = r"^\s*(#|$)",
    refuses_none: bool = False,
) -> Iterator[Cells]:
    """Frames of records, with their line numbers. `parse` gives a row for each line, whose first cell is null if none.

    A log is written by a program that may be stopped in the middle of a line. So what is no record, and does not
    match `ignored`, is skipped with a warning. With `refuses_none`, a log of no records is an error that shows a line.
    """
    done, kept, skipped, first = 0, 0, 0, ""
    for chunk in chunks:
        lines = split_lines(chunk)
        frame = parse(lines.to_frame())
        found = frame.to_series().is_not_null()
        if not found.all():
            others = (~found).arg_true()
            others = others.filter(~lines.gather(others).str.contains(ignored))
            if len(others) and not skipped:
                first = f"line {done + others[0] + 1}, {lines[others[0]][:80]!r}"
            skipped += len(others)
        yield frame.filter(found), (found.arg_true() + done + 1).to_numpy()
        kept += int(found.sum())
        check_length(done := done + len(lines))
    if refuses_none and not kept:
        raise InputError(f"no line holds a whole {record}{first and '; the first is '}{first}")
    if skipped:
        warn(f"skipped {counted(skipped, 'line')} with no whole {record}; the first is {first}")


def joined(parts: Iterable[Cells]) -> RawTable:
    """A table of records whose cells already have their types."""
    frames, lines = zip(*parts, strict=True)
    require(any(map(len, frames)), NO_ROWS)
    return RawTable(pl.concat(frames), lines=np.concatenate(lines), from_text=True)


def only(lines: pl.Series, kept: pl.Series) -> str:
    """The text of these lines. Those that are not marked become blank, which keeps the line numbers."""
    return pl.select(pl.when(kept).then(lines).fill_null("").str.join("\n")).item() + "\n"
