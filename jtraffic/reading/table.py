"""Columns as a reader found them, before anything is known about their meaning."""

import functools
import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.errors import InputError, require
from jtraffic.messages import counted

Cells = tuple[pl.DataFrame, np.ndarray]  # a chunk of rows, and the numbers of their lines
NO_ROWS = "the trace has no rows of data"
HASHES = "hash_ids"  # the one column of lists that is kept
ON_REQUEST = "there for --where, --group, --size or --columns"  # why a log's other columns are no channels


@dataclass(frozen=True)
class Ends:
    """Says that the stamps of a log are the moments at which its requests ended."""

    taken: str | None = None  # the column of durations, where the log has one
    unit: str = "s"
    certain: bool = True  # false where some servers that write the format stamp the start
    advice: str = ""  # how to get a duration into the log


@dataclass
class Schema:
    """What the documentation of a named format says of its columns. The user's options override it."""

    time: str | None = None
    clock_kind: str = "time"
    unit: str | None = None
    zone: str | None = None  # of date-times that name none
    tick: float | None = None  # the seconds to which the times were rounded in print
    size: str | None = None
    group: str | None = None
    by: str | None = None  # the column that names each row's series
    ends: Ends | None = None
    in_order: bool = True  # false where a row is written when its request ends
    keeps_others: bool = False  # whether the other columns are judged as in any table, or wait to be asked for
    skips_bad_rows: bool = False  # whether the format has rows that lack a time or a size


# A row is written when its request ends, and some lack a time or a size.
log_schema = functools.partial(Schema, in_order=False, skips_bad_rows=True)


@dataclass
class RawTable:
    """A cell that could not be read is null, and `faults` holds the text of each column's first, by row.

    A column of the type Null holds nothing usable, and `unusable` says why.
    """

    frame: pl.DataFrame
    named: bool = True
    stream_chosen: bool = False
    notes: list[str] = field(default_factory=list)
    lines: np.ndarray | None = None
    faults: dict[str, tuple[int, str]] = field(default_factory=dict)
    unusable: dict[str, str] = field(default_factory=dict)
    schema: Schema | None = None
    from_text: bool = False  # then `lines` numbers the lines of a file, and else the rows before any were dropped
    advice: str | None = None  # where the text is more like a log than a table, what to say in place of an error

    def keep(self, rows: pl.Series) -> None:
        """Drop the rows that are not marked."""
        self.repeat(rows.fill_null(False).to_numpy())

    def repeat(self, times: np.ndarray) -> None:
        """Have each row so many times."""
        rows = np.arange(len(times), dtype=np.uint32).repeat(times)
        self.frame, self.lines = self.frame[rows], rows + 1 if self.lines is None else self.lines[rows]
        self.faults = {name: (int(times[:row].sum()), text) for name, (row, text) in self.faults.items() if times[row]}

    def drop(self, rows: pl.Series, noun: str, reason: str) -> None:
        """Drop the marked rows, which are no events, and note how many they were."""
        if count := int(rows.sum()):
            self.notes.append(f"skipped {counted(count, noun)} {reason}")
            self.keep(~rows.fill_null(False))

    def join(self, joined: pl.Series, *spent: str) -> None:
        """Put a column in place of the one with its name, and of the others that it was made from."""
        self.frame = self.frame.with_columns(joined)
        self.unusable |= dict.fromkeys(spent, f"joined to {self.title(joined.name)}")

    def first_of(self, *names: str) -> str | None:
        """The first of these columns that holds anything."""
        return next((name for name in names if name in self.frame.columns and name not in self.unusable), None)

    def first_numeric(self, *names: str) -> str | None:
        return next((name for name in names if self.first_of(name) and self.frame[name].dtype.is_numeric()), None)

    def cell(self, name: str, row: int) -> object:
        """As it was written, if it is the first of its column that could not be read."""
        fault_row, text = self.faults.get(name, (None, None))
        return text if fault_row == row else self.frame[name][row]

    def place(self, row: int) -> str:
        return f"{'line' if self.from_text else 'row'} {row + 1 if self.lines is None else self.lines[row]}"

    def title(self, name: str) -> str:
        return f"column {name!r}" if self.named else f"column {self.frame.columns.index(name) + 1}"


def column_names(header: list[str]) -> list[str]:
    """Names that are all present and all different."""
    check_width(len(header))
    names, seen = [], Counter[str]()
    for position, cell in enumerate(header, 1):
        name = " ".join(cell.split()) or f"column{position}"
        name = f"({name})" if re.fullmatch(r"\^.*\$|\*", name) else name  # Polars would take it for a pattern
        seen[name] += 1
        while seen[name] > 1:
            name = f"{name}_{position}"
            seen[name] += 1
        names.append(name)
    return names


def check_width(columns: int) -> None:
    complaint = f"the trace has {columns:,} columns, over the limit of {limits.COLUMNS:,}"
    require(columns <= limits.COLUMNS, f"{complaint}; it needs one row for each event")


def check_length(rows: int) -> None:
    if rows > limits.EVENTS:
        raise InputError(f"the trace has over {limits.EVENTS:,} events, which is the limit; take a part of it")


def numbers(column: pl.Series, rows: int | None = 100_000) -> np.ndarray:
    """The finite values among the first rows of a numeric column."""
    values = column.slice(0, rows).to_physical() if column.dtype == pl.Duration else column.slice(0, rows)
    floats = values.cast(pl.Float64).to_numpy()
    return floats[np.isfinite(floats)]


def is_whole(column: pl.Series) -> bool:
    values = numbers(column)
    return np.array_equal(values, np.rint(values))


def is_text(column: pl.Series) -> bool:
    return column.dtype in (pl.String, pl.Categorical)


def is_countable(column: pl.Series) -> bool:
    return column.dtype.is_numeric() or column.dtype == pl.Duration


def some_values(column: pl.Series) -> str:
    """The first few different ones, for a message."""
    cells = column.drop_nulls().head(10_000).cast(pl.String).unique(maintain_order=True).head(8)
    return ", ".join((cell.removesuffix(".0") if column.dtype.is_float() else cell)[:80] for cell in cells)
