"""A schedule's table, with the units that stood in its cells."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from jtraffic.errors import InputError
from jtraffic.reading.columns.joins import join_times
from jtraffic.reading.options import Options
from jtraffic.reading.schedule import units
from jtraffic.reading.table import RawTable
from jtraffic.reading.text import wide
from jtraffic.reading.text.delimited import read_delimited
from jtraffic.reading.text.layout import find_layout, split

_NUMBER = r"(?:[Pp][Tt])?(?P<number>[-+]?[0-9][0-9.,']{0,30})"
_UNIT = r"""(?P<unit>(?:[^\W\d]|/)[^,;|\t"\n]{0,30}?)"""
_CELL = re.compile(rf"""(?:^|(?<=[,;|\t"])) *{_NUMBER}[ \xa0]?{_UNIT} *(?=[,;|\t"]|$)""", re.MULTILINE)
_WORD = re.compile(rf"(?<!\S){_NUMBER}(?P<unit>(?:[^\W\d]|/)\S{{0,30}})(?!\S)")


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
        if table.frame.is_empty():
            raise InputError("it has no rows")
        separator, written = find_layout(text, options.decimal).separator, dict[str, dict[int, str]]()
        for line in cls(table, {}).lines:
            if line <= len(lines) and lines[line - 1] != plain[line - 1]:
                before, after = split(lines[line - 1], separator), split(plain[line - 1], separator)
                if len(before) != len(after):
                    raise InputError(f"the units in line {line} hide its columns; set the values apart with commas")
                for name, cell, number in zip(table.frame.columns, before, after, strict=False):
                    if cell != number:
                        written.setdefault(name, {})[line] = cell
        join_times(table, options)
        return cls(table, written)

    @property
    def lines(self) -> list[int]:
        return list(range(1, len(self.table.frame) + 1)) if self.table.lines is None else self.table.lines.tolist()

    def with_units(self, name: str) -> dict[int, str]:
        """The cells of a column that had a unit, by row."""
        cells = self.written.get(name, {})
        return {row: cells[line] for row, line in enumerate(self.lines) if line in cells} if cells else {}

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


def unit_in(cell: str) -> str:
    return re.sub(r"^[-+0-9.,'\s]*", "", cell)


def _bare(cell: re.Match[str]) -> str:
    known = units.of_unit(cell["unit"]) or units.duration("1" + cell["unit"]) is not None
    return cell["number"] if known else cell[0]
