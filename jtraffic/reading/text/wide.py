"""Turn a table with a column for each interval, and a row for each source or day, into one with a row for each."""

import csv
import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import polars as pl

from jtraffic.errors import InputError, refusing, require
from jtraffic.messages import counted
from jtraffic.naming import vocabulary
from jtraffic.reading.options import Options
from jtraffic.reading.table import NO_ROWS, RawTable, column_names
from jtraffic.reading.text.cells import MISSING, STAMP, is_number, typed_frame
from jtraffic.reading.text.decoding import without_comments
from jtraffic.reading.text.delimited import read_cells

_FEWEST_INTERVALS = 12
_MINUTES = {24: 60, 48: 30, 96: 15, 144: 10, 168: 60, 288: 5, 1_440: 1}  # in each of so many columns of a day or a week
_DECORATION = re.compile(r"(?<=^\d)\W(?=\d{3}$)|(?<=\d)[.,]0$")  # of a whole number, as in 1,440 or 12.0
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY = r"^(\d{4}[-/.]?\d\d[-/.]?\d\d|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d"
_DAY += rf"|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})$"


class _Header(NamedTuple):
    line: int
    separator: str
    labels: list[str]
    intervals: list[str]
    unit: str | None  # of the intervals' numbers, where their names give one


def find_header(head: str) -> _Header | None:
    """A header of names and then of times: stamps, or consecutive numbers such as `1` or `hour_1`."""
    for number, line in enumerate(without_comments(head)[0].split("\n", 20)[:20]):
        separator = max(",;\t|", key=line.count)
        rows = csv.reader([line.rstrip(separator + " ")[:100_000]], delimiter=separator, skipinitialspace=True)
        cells = [_DECORATION.sub("", cell.strip()) for cell in next(rows, [])]
        cells = [f"{float(cell):g}" if re.fullmatch(r"\d(\.\d+)?[eE]\+?\d\d?", cell) else cell for cell in cells]
        timed = [re.fullmatch(r"([^\W\d_]*)[_ ]?(\d{1,6})", cell) for cell in cells]
        units = {match[1].casefold() for match in timed[-_FEWEST_INTERVALS:] if match}
        if all(timed[-_FEWEST_INTERVALS:]) and len(units) == 1 and units <= {"", *vocabulary.UNITS}:
            intervals = [match[2] for match in timed if match and match[1].casefold() in units]
            intervals *= bool((np.diff(list(map(int, intervals))) == 1).all())
        else:
            intervals = [cell for cell in cells if len(cell) < 40 and re.match(rf"\w*({STAMP})", cell)]
        labels = cells[: len(cells) - len(intervals)]
        if len(intervals) >= _FEWEST_INTERVALS and any(labels) and not any(map(is_number, labels)):
            clocks = [name for name in labels if vocabulary.has_role(name) and "date" not in name.casefold()]
            unit = vocabulary.UNITS.get(units.pop()) if intervals[0].isdecimal() else None
            return None if clocks else _Header(number, separator, column_names(labels), intervals, unit)
        if any(map(is_number, cells)):
            return None
    return None


def turned(chunks: Iterator[str], header: _Header, options: Options) -> RawTable:
    """The columns `time` and `count`, the sum of the rows that `--where` selects. Days stay apart."""
    totals: dict[str, np.ndarray] = {}
    rows, sample = 0, pl.DataFrame()
    for chunk in chain([next(chunks).split("\n", header.line + 1)[-1]], chunks):
        frame = _selected(chunk, header, options)
        if frame.is_empty():
            continue
        labels, rows = frame.select(header.labels), rows + len(frame)
        sample = sample if sample.width else labels.head(1)
        dated = (column for column in map(_as_days, labels) if column.str.contains(_DAY).all() and column.count())
        days = next(dated, pl.repeat("", len(frame), eager=True)).fill_null("").to_numpy()
        counts = _counts(frame.drop(header.labels), header, options)
        for day in dict.fromkeys(days):
            totals[day] = totals.get(day, 0) + counts[days == day].sum(axis=0)
    require(rows, "no row meets --where" if options.conditions else NO_ROWS)
    name, times = _times(header, options, dated="" not in totals)
    stamps = pl.Series(name, [f"{day} {time}".strip() for day in totals for time in times])
    table = typed_frame(stamps.to_frame())
    selectors = [pl.lit(column[0]).alias(column.name) for column in sample if options.mentions(column.name)]
    table.frame = table.frame.with_columns(pl.Series("count", np.concatenate(list(totals.values()))), *selectors)
    table.notes.append(
        f"a column for each of {len(times):,} intervals: 'count' adds up {counted(rows, 'row')}, of which --where "
        f"picks by {', '.join(header.labels)}; to replay this load, give the file to --schedule"
    )
    return table


def _as_days(column: pl.Series) -> pl.Series:
    """A spreadsheet may write a day with its midnight, or as its number since 1900."""
    if {"date", "day"} & set(vocabulary.words(column.name)) and column.str.contains(r"^[345]\d{4}$").all():
        return (column.cast(pl.Int32) - 25_569).cast(pl.Date).cast(pl.String)
    return column.str.replace(r"[ T]0?0:00(:00)?$", "")


def _selected(chunk: str, header: _Header, options: Options) -> pl.DataFrame:
    names = [*header.labels, *(f" {at}" for at in range(len(header.intervals)))]
    data = header.separator.join(map(str, range(len(names)))) + "\n" + without_comments(chunk)[0]
    with refusing(pl.exceptions.PolarsError, "a quotation mark is misplaced: {reason}"):
        frame = read_cells(data.encode(), separator=header.separator)
    frame = frame.rename(dict(zip(frame.columns, names, strict=True)))
    frame = frame.with_columns(pl.col(header.labels).str.strip_chars(' "').replace("", None))
    first = pl.col(names[0])  # a row that repeats the header, or adds up the others, would count twice
    sums = pl.any_horizontal(pl.col(header.labels).str.contains("(?i)^((grand )?total|sum|average)$"))
    frame = frame.filter(~(sums | (first == names[0])).fill_null(False), pl.any_horizontal(pl.all().is_not_null()))
    for column, sign, value in options.conditions:
        if name := next((name for name in header.labels if name.casefold() == column.casefold()), None):
            require(sign in ("=", "!="), f"--where picks the rows of this table with = or !=, and not with {sign}")
            frame = frame.filter(pl.col(name).eq_missing(value) == (sign == "="))
    return frame


def _counts(frame: pl.DataFrame, header: _Header, options: Options) -> np.ndarray:
    """An empty cell counts nothing."""
    cells = pl.concat([column.rename("count") for column in frame], rechunk=True).str.strip_chars(' "')
    cells = cells.replace([*MISSING, "NA", "NaN"], None).fill_null("0")
    typed = typed_frame(cells.to_frame(), options.decimal, usual_decimal=None if header.separator == ";" else ".")
    counts = typed.frame["count"]
    if typed.faults or not counts.dtype.is_numeric():
        cell = typed.faults["count"][1] if typed.faults else cells[0]
        raise InputError(f"the columns are intervals of time, but a cell holds {cell!r} for its count; correct it")
    return counts.cast(pl.Float64).to_numpy().reshape(frame.width, -1).T


def _times(header: _Header, options: Options, *, dated: bool) -> tuple[str, list[str]]:
    """The name of the column of times, which holds their unit where that is known, and its cells."""
    count = len(header.intervals)
    if not header.intervals[0].isdecimal():
        return "time", header.intervals
    if dated:
        complaint = f"the rows are days, but {count} columns are no usual parts of one; head them with clock times"
        require(count * _MINUTES.get(count, 0) == 1_440, complaint)
        return "time", [f"{minute // 60:02}:{minute % 60:02}:00" for minute in range(0, 1_440, 1_440 // count)]
    if header.unit or options.unit or count not in _MINUTES:
        return f"time {header.unit or ''}".strip(), [str(at) for at in range(count)]
    return "time min", [str(at * _MINUTES[count]) for at in range(count)]
