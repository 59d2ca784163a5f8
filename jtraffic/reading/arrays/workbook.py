"""Read a sheet of an Excel workbook (.xlsx) as delimited text, so that titles and headers are found in the same way."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, zip_longest
from typing import IO, Any

import polars as pl

from jtraffic import limits
from jtraffic.errors import InputError, first_line, require
from jtraffic.messages import warn
from jtraffic.naming import vocabulary
from jtraffic.reading.options import Options
from jtraffic.reading.source import check_unpacked
from jtraffic.reading.table import RawTable, check_width
from jtraffic.reading.text.cells import OPEN_QUESTION, decimal_mark, is_number, is_value
from jtraffic.reading.text.delimited import read_delimited

_SHEET_ROWS = 2**20  # Excel's own limit
_ENOUGH_ROWS = 30  # of values, for a sheet to be data and not notes


def read_workbook(file: IO[bytes], member: str | None, options: Options) -> RawTable:
    """The first visible sheet with data, or the one that `--member` names. A formula gives its last saved value."""
    with zipfile.ZipFile(file) as archive:
        check_unpacked(sum(entry.file_size for entry in archive.infolist()))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            titles, rows = _sheet(file, member)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip parsers raise
        raise InputError(f"the workbook is damaged ({first_line(error)}); save it again, or as CSV") from None
    if len(titles) > 1:
        warn(f"read the sheet {titles[0]!r}; --member picks another, such as {titles[1]!r}")
    columns = [cells for cells in zip_longest(*rows) if any(cell not in (None, "") for cell in cells)]
    check_width(len(columns))
    decimal = options.decimal or _decimal_mark(columns)
    lines = ("\t".join(row) + "\n" for row in zip(*(_texts(cells, decimal) for cells in columns), strict=True))
    table = read_delimited(iter(["".join(lines)]), replace(options, separator="tab", decimal=decimal))
    table.notes[0] = f"the sheet {titles[0]!r} of a workbook, {'with a' if table.named else 'no'} header"
    return table


def _sheet(file: IO[bytes], member: str | None) -> tuple[list[str], list[list[Any]]]:
    """The titles of the sheets that could be meant, and the cells of the first."""
    import openpyxl

    book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    if member is not None and member not in book.sheetnames:
        titles = ", ".join(map(repr, book.sheetnames[:20]))
        raise InputError(f"--member {member!r} names no sheet; give one of {titles}")
    sheets = [book[member]] if member is not None else [s for s in book.worksheets if s.sheet_state == "visible"]
    counts = {sheet: min(sum(map(_has_value, islice(_rows(sheet), 1_000))), _ENOUGH_ROWS) for sheet in sheets}
    require(most := max(counts.values(), default=0), "the workbook has no sheet with rows of data")
    sheets = sorted((sheet for sheet in sheets if counts[sheet] >= min(most, 2)), key=lambda sheet: -counts[sheet])
    return [sheet.title for sheet in sheets], list(_rows(sheets[0]))


def _rows(sheet: Any) -> Iterator[list[Any]]:
    """A time of day that runs past midnight comes as a date of 1900 or 1904, and is turned into the time elapsed."""
    from openpyxl.utils.datetime import to_excel

    def elapsed(cell: Any) -> Any:
        if isinstance(cell, datetime.time) or (isinstance(cell, datetime.datetime) and cell.year < 1905):
            seconds, micros = divmod(round(to_excel(cell, sheet.parent.epoch) * 86_400e6), 10**6)
            return f"{seconds // 3_600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{micros:06}"
        return cell

    sheet.reset_dimensions()  # the declared ones are often wrong
    for row in islice(sheet.iter_rows(values_only=True), _SHEET_ROWS):
        yield list(map(elapsed, row[: limits.COLUMNS + 1]))


def _has_value(row: list[Any]) -> bool:
    """A date among words, as in `Exported on 2024-03-05`, is a note."""
    texts = (_text(cell, ".") for cell in row)
    return any(is_value(text) and not re.match(r"[^\W\d]{4}", text) for text in texts)


def _decimal_mark(columns: list[tuple[Any, ...]]) -> str:
    """Of the numbers that are stored as text, where `74.806` may be thousands whatever the true numbers look like."""
    typed, usual = [], None
    for cells in columns:
        texts = [str(cell).strip() for cell in cells[:5_000] if isinstance(cell, str | int)]
        name = " ".join(text for text in texts[:5] if not is_number(text))
        typed.append(column := pl.Series(name, list(filter(is_number, texts)), pl.String))
        if (vocabulary.mentions_time(name) or vocabulary.is_gap(name)) and column.str.contains(OPEN_QUESTION).any():
            usual = "."
    return decimal_mark(typed, usual)


def _texts(cells: Sequence[Any], decimal: str) -> list[str]:
    """A column of midnights holds dates, which may have their times in another column."""
    if all(cell.time() == datetime.time() for cell in cells if isinstance(cell, datetime.datetime)):
        cells = [cell.date() if isinstance(cell, datetime.datetime) else cell for cell in cells]
    return [_text(cell, decimal) for cell in cells]


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(timespec="microseconds")
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds()} s".replace(".", decimal)
    if isinstance(cell, float):
        return str(cell).replace(".", decimal)
    return "" if cell is None else " ".join(str(cell).replace('"', "'").split())
