"""A schedule's table, with the units that stood in its cells, and its times and durations as seconds."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from jtraffic.errors import InputError, require
from jtraffic.messages import warn
from jtraffic.naming import vocabulary
from jtraffic.reading.columns import dates
from jtraffic.reading.columns import units as clocks
from jtraffic.reading.columns.joins import join_times
from jtraffic.reading.options import Options
from jtraffic.reading.schedule import units
from jtraffic.reading.schedule.units import names_a_time
from jtraffic.reading.table import RawTable
from jtraffic.reading.text import wide
from jtraffic.reading.text.delimited import read_delimited
from jtraffic.reading.text.layout import find_layout, split

_NUMBER = r"(?:[Pp][Tt])?(?P<number>[-+]?[0-9][0-9.,']{0,30})"
_UNIT = r"""(?P<unit>(?:[^\W\d]|/)[^,;|\t"\n]{0,30}?)"""
_CELL = re.compile(rf"""(?:^|(?<=[,;|\t"])) *{_NUMBER}[ \xa0]?{_UNIT} *(?=[,;|\t"]|$)""", re.MULTILINE)
_WORD = re.compile(rf"(?<!\S){_NUMBER}(?P<unit>(?:[^\W\d]|/)\S{{0,30}})(?!\S)")
_SERIAL_DAYS = 36_526, 73_051  # the years 2000 to 2100, as spreadsheets count days
_NO_DATE = "; give a date, or remove the line"
_ADVICE = "; give seconds, such as 60, or a time with its unit, such as 30s or 5m"


@dataclass
class Sheet:
    """The table holds bare numbers. `written` has the cells that had a unit as they stood, by column and then line."""

    table: RawTable
    written: dict[str, dict[int, str]]

    @classmethod
    def parse(cls, text: str, options: Options) -> "Sheet":
        """The units are taken out of the text first, so that the reader of delimited text finds numbers."""
        if re.match(r"\s*(\{|\[\s*[\[{])", text):
            raise InputError("it is JSON; save its times and rates as CSV, under a header such as time,rate")
        if header := wide.find_header(text):
            return cls(wide.turned(iter([text]), header, options), {})
        lines = text.split("\n")
        plain = [(_CELL if re.search(r"[,;|\t]", line) else _WORD).sub(_bare, line) for line in lines]
        table = read_delimited(iter([text := "\n".join(plain)]), options)
        require(len(table.frame), "it has no rows")
        separator, written = find_layout(text, options.decimal).separator, dict[str, dict[int, str]]()
        for line in () if table.lines is None else table.lines.tolist():
            if line <= len(lines) and lines[line - 1] != plain[line - 1]:
                before, after = split(lines[line - 1], separator), split(plain[line - 1], separator)
                if len(before) != len(after):
                    raise InputError(f"the units in line {line} hide its columns; set the values apart with commas")
                for name, cell, number in zip(table.frame.columns, before, after, strict=False):
                    if cell != number:
                        written.setdefault(name, {})[line] = cell
        join_times(table, options)
        return cls(table, written)

    def with_units(self, name: str) -> dict[int, str]:
        """The cells of a column that had a unit, by row."""
        cells = self.written.get(name, {})
        lines = self.table.lines if cells and self.table.lines is not None else ()
        return {row: cells[line] for row, line in enumerate(lines) if line in cells}

    def is_numeric(self, name: str) -> bool:
        return self.table.frame[name].dtype.is_numeric()

    def numbers(self, name: str, column: pl.Series | None = None, advice: str = "") -> np.ndarray:
        """A column's values, or those of the `column` that was made from it. None may be missing."""
        table = self.table
        column = table.frame[name] if column is None else column
        plain = column.to_physical() if column.dtype == pl.Duration else column
        plain = plain if plain.dtype.is_numeric() else plain.cast(pl.String)
        values = plain.cast(pl.Float64, strict=False).to_numpy(writable=True)
        if (bad := ~np.isfinite(values)).any():
            raise self.fault(row := int(bad.argmax()), name, table.cell(name, row), advice)
        return values

    def fault(self, row: int, name: str, cell: object, advice: str) -> InputError:
        found = "nothing" if cell is None else repr(cell)
        return InputError(f"{self.table.place(row)} has {found} in {self.table.title(name)}{advice}")


def _bare(cell: re.Match[str]) -> str:
    known = units.of_unit(cell["unit"]) or units.duration("1" + cell["unit"]) is not None
    return cell["number"] if known else cell[0]


def moments(sheet: Sheet, names: list[str], options: Options) -> tuple[np.ndarray, bool]:
    """A row of seconds for each column, and whether they were dates. Dates count from the earliest."""
    frame, name = sheet.table.frame, names[0]
    if not sheet.is_numeric(name) and (options.time_format or dates.is_readable(frame[name])):
        if options.time_format is None:
            _refuse_minutes_or_hours(sheet, name)
        stamps = [dates.nanoseconds(frame[each], options, []) for each in names]
        origin = pl.Series([stamps[0].min() or 0])
        found = [sheet.numbers(each, column - origin, _NO_DATE) for each, column in zip(names, stamps, strict=True)]
        return np.array(found) / 1e9, True
    values = np.array([sheet.numbers(each, advice=f"{_ADVICE}, or date-times") for each in names])
    if not sheet.with_units(name):
        if unit := clocks.epoch_unit(values[0]):
            if options.unit in (None, unit):
                return clocks.in_seconds(values - values.min(), unit), True
        elif _are_serial_days(sheet, name, values[0], options):
            return np.round((values - values.min()) * 86_400), True
    seconds = np.array([_with_units(sheet, each, row, options) for each, row in zip(names, values, strict=True)])
    first, steps = seconds[0, 0], np.diff(seconds[0])
    even = len(steps) > 1 and steps[0] > 0 and np.ptp(steps) == 0
    evident = names_a_time(name) or options.unit or (even and not sheet.table.named)
    if first > 0 and (steps < 0).any() and len(frame.columns) == 2:
        raise InputError(
            f"{sheet.table.place(int((steps < 0).argmax()) + 1)} is earlier than the row above; sort them, or give "
            f"--stages 'hold' if {sheet.table.title(name)} holds the lengths of stages"
        )
    if first > 0 and len(steps) and not evident:
        raise InputError(
            f"{sheet.table.title(name)} may hold times or the lengths of stages; call it time or duration, or give "
            "--time-unit s for times or --stages 'hold' for lengths"
        )
    if first > np.ptp(seconds) > 0:
        warn(f"the schedule's first time is {first:,g} s, and nothing happens until then")
    return seconds, False


def lengths(sheet: Sheet, name: str, options: Options) -> np.ndarray:
    """The seconds that each stage lasts."""
    cells = sheet.table.frame[name].cast(pl.String)
    if cells.str.contains(r"^[0-9]{1,6}:[0-5][0-9]:[0-5][0-9](\.[0-9]+)?$").fill_null(False).all():
        return np.array([cell.split(":") for cell in cells], float) @ [3_600, 60, 1]
    seconds = _with_units(sheet, name, sheet.numbers(name, advice=_ADVICE), options)
    if (seconds < 0).any():
        raise sheet.fault(int(seconds.argmin()), name, f"{seconds.min():g}", "; a stage lasts 0 s or more")
    return seconds


def _with_units(sheet: Sheet, name: str, values: np.ndarray, options: Options) -> np.ndarray:
    """A cell's own unit comes first, then the user's, and then the one in the column's name."""
    words = [word for word in vocabulary.words(name) if word in units.SECONDS and not re.search("time.of.day", name)]
    if unit := options.unit or vocabulary.unit(name):
        seconds = clocks.in_seconds(values, unit)
    else:
        seconds = values * (units.SECONDS[words[0]] if words else 1)
    for row, cell in sheet.with_units(name).items():
        if (found := units.duration(cell)) is None:
            raise sheet.fault(row, name, cell, _ADVICE)
        seconds[row] = found
    return seconds


def _are_serial_days(sheet: Sheet, name: str, values: np.ndarray, options: Options) -> bool:
    """A spreadsheet's dates have the magnitude of seconds since midnight, but they fall on whole seconds."""
    if not (_SERIAL_DAYS[0] < values.min() <= values.max() < _SERIAL_DAYS[1]) or vocabulary.unit(name):
        return False
    if options.unit or np.ptp(values) > 400 or not (values % 1).any():
        return options.unit == "d"
    off = abs(values * 86_400 - np.rint(values * 86_400))
    if off.max() < 0.5 * (values * 1_000 % 1 > 1e-6).any() and (off.max() < 0.05 or "date" in name.casefold()):
        return True
    title = sheet.table.title(name)
    raise InputError(f"{title} may hold seconds or a spreadsheet's dates; give --time-unit s or --time-unit d")


def _refuse_minutes_or_hours(sheet: Sheet, name: str) -> None:
    """Times from 00:00 are as likely a test's minutes as a day's hours, unless they run on into the evening."""
    cells = sheet.table.frame[name].cast(pl.String)
    if cells[0] in ("0:00", "00:00") and cells.str.contains("^[01]?[0-9]:[0-9]{2}$").all():
        advice = "give --time-format '%H:%M' or --time-format '%M:%S'"
        raise InputError(f"times such as {cells[-1]!r} may be hours or minutes; {advice}")
