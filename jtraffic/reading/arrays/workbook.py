"""Read a sheet of an Excel workbook (.xlsx) as delimited text, so that titles and headers are found in the same way."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import IO, Any

from jtraffic import limits
from jtraffic.errors import InputError
from jtraffic.messages import first_line, warn
from jtraffic.reading.options import Options
from jtraffic.reading.source import check_unpacked
from jtraffic.reading.table import RawTable, check_width
from jtraffic.reading.text.delimited import read_delimited

_SHEET_ROWS = 2**20  # Excel's own limit


def read_workbook(file: IO[bytes], member: str | None, options: Options) -> RawTable:
    """The first visible sheet with data, or the one that `--member` names. A formula gives its last saved value."""
    with zipfile.ZipFile(file) as archive:
        check_unpacked(sum(entry.file_size for entry in archive.infolist()))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            titles, text = _sheet_text(file, member)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip parsers raise
        raise InputError(f"the workbook is damaged ({first_line(error)}); save it again, or as CSV") from None
    if len(titles) > 1:
        warn(f"read the sheet {titles[0]!r}; --member picks another, such as {titles[1]!r}")
    table = read_delimited(iter([text]), replace(options, separator="tab"))
    table.notes[0] = f"the sheet {titles[0]!r} of a workbook, {'with a' if table.named else 'no'} header"
    return table


def _sheet_text(file: IO[bytes], member: str | None) -> tuple[list[str], str]:
    """The titles of the sheets that could be meant, and the cells of the first, set apart by tabs."""
    import openpyxl

    book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    if member is not None and member not in book.sheetnames:
        raise InputError(
            f"--member {member!r} names no sheet; give one of {', '.join(map(repr, book.sheetnames[:20]))}"
        )
    sheets = [book[member]] if member is not None else [s for s in book.worksheets if s.sheet_state == "visible"]
    sheets = [sheet for sheet in sheets if len(list(islice(filter(any, _rows(sheet)), 2))) == 2]
    if not sheets:
        raise InputError("the workbook has no sheet with rows of data")
    rows = list(_rows(sheets[0]))
    filled = sorted(set(chain.from_iterable((at for at, cell in enumerate(row) if cell) for row in rows)))
    check_width(len(filled))
    text = io.StringIO()
    for row in rows:
        text.write("\t".join(row[at] if at < len(row) else "" for at in filled) + "\n")
    return [sheet.title for sheet in sheets], text.getvalue()


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # the declared ones are often wrong
    for row in islice(sheet.iter_rows(values_only=True), _SHEET_ROWS):
        yield [_text(cell) for cell in row[: limits.COLUMNS + 1]]


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat(timespec="microseconds")
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds()} s"
    return "" if cell is None else " ".join(str(cell).replace('"', "'").split())
