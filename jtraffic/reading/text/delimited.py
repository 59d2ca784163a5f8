"""Read delimited text: CSV and its relatives, with or without a header."""

import functools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from itertools import chain

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.errors import InputError, refusing
from jtraffic.messages import counted
from jtraffic.reading.options import Options
from jtraffic.reading.table import Cells, RawTable, check_length, column_names
from jtraffic.reading.text.cells import typed_table
from jtraffic.reading.text.decoding import without_comments
from jtraffic.reading.text.layout import SEPARATORS, Layout, find_layout

_Names = Callable[[Layout], list[str] | None]
read_cells = functools.partial(pl.read_csv, infer_schema=False, truncate_ragged_lines=True)


def read_delimited(
    chunks: Iterator[str], options: Options, names: _Names | None = None, needed: Collection[str] = ()
) -> RawTable:
    """`names` supplies the names of a format that has no header. The `needed` columns are kept even if free text."""
    opening = next(chunks)
    layout = find_layout(opening, options.decimal, options.mark)
    *preamble, body = opening.split("\n", layout.start)
    skipped = Counter({"title line": layout.titles, "comment line": without_comments("\n".join(preamble))[1]})
    header = layout.header or (names(layout) if names else None)
    cells = _cells(chain([body], chunks), layout, column_names(header or [""] * layout.width), skipped)
    usual = None if layout.separator == ";" else "."
    table = typed_table(cells, options.decimal, usual, lambda name, at: name in needed or options.mentions(name, at))
    table.named, mark = header is not None, SEPARATORS.get(layout.separator, repr(layout.separator))
    shape = f"{counted(layout.width, 'column')}{f' set apart by {mark}' if layout.width > 1 else ''}"
    table.notes.insert(0, f"delimited text: {shape}, {'with a' if layout.header else 'no'} header")
    if +skipped:
        table.notes.append("skipped " + ", ".join(counted(number, what) for what, number in (+skipped).items()))
    return table


def _cells(chunks: Iterator[str], layout: Layout, names: list[str], skipped: Counter[str]) -> Iterator[Cells]:
    line = layout.start + 1
    for chunk in chunks:
        chunk, comments = without_comments(chunk)
        quoted = _has_quoted_cells(chunk, layout.separator)
        while quoted and chunk.count('"') % 2:  # the chunk ends inside a quoted cell
            if len(chunk) > 2 * limits.LINE_CHARACTERS or (more := next(chunks, None)) is None:
                raise InputError(f"a quotation mark at or after line {line} is never closed; close or remove it")
            chunk += more
        frame = _parse(chunk, layout, quoted, line)
        lines = np.arange(line, line + len(frame), dtype=np.uint32)
        check_length((line := line + chunk.count("\n")) - 1)
        surplus = frame.select(pl.any_horizontal(pl.nth(-2, -1).is_not_null())).to_series()
        if surplus.any():
            raise InputError(
                f"line {lines[surplus.arg_true()[0]]} has more than the {counted(layout.width, 'value')} of the other "
                "lines; remove what is extra, put quotation marks round a value that holds the separator, or give "
                "another --separator. If this is a log and no table, describe its lines with --log-format"
            )
        frame = frame.select(frame.columns[:-2])
        blank = frame.select(pl.all_horizontal(pl.all().is_null())).to_series()
        repeated = _repeats_header(frame, layout)
        skipped.update({"comment line": comments, "blank line": int(blank.sum()) - comments})
        skipped.update({"repeated header": int(repeated.sum())})
        keep = ~(blank | repeated)
        frame.columns = names
        yield frame.filter(keep), lines[keep.to_numpy()]


def _has_quoted_cells(chunk: str, separator: str) -> bool:
    """A quotation mark in the middle of a cell, as in `5" disk`, is only text."""
    opening = r'(?<!\S)"' if separator == " " else rf'(?:^|[\n{re.escape(separator)}]) *"'
    return '"' in chunk and re.search(opening, chunk) is not None


def _parse(chunk: str, layout: Layout, quoted: bool, line: int) -> pl.DataFrame:
    """The cells as trimmed text, with two spare columns that catch rows that are too long."""
    mark = layout.separator
    if quoted and mark != " " and (f'{mark} "' in chunk or '" ' in chunk or chunk.startswith(" ")):
        chunk = re.sub(r'(?:(?<! ) ++)?("[^"]*(?:""[^"]*)*") *', r"\1", chunk)
    data = _single_spaces(chunk.encode(errors="replace")) if mark == " " else chunk.encode(errors="replace")
    if quoted:  # Polars 1.30 runs on into the next line where a short row ends in a quoted cell
        data = data.replace(b'"\n', f'"{mark}\n'.encode())
    header = mark.join(f"c{i}" for i in range(layout.width + 2)).encode() + b"\n"
    with refusing(pl.exceptions.PolarsError, f"a quotation mark at or after line {line} is misplaced: {{reason}}"):
        frame = read_cells(header + data, separator=mark, quote_char='"' if quoted else None)
    trimmed = [pl.col(name).str.strip_chars() for name in frame.columns]
    return frame.select(pl.when(cell != "").then(cell) for cell in trimmed)


def _single_spaces(data: bytes) -> bytes:
    codes = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    space = codes == ord(" ")
    after_value = np.concatenate([[False], ~space[:-1] & (codes[:-1] != ord("\n"))])
    return codes[~space | after_value].tobytes()


def _repeats_header(frame: pl.DataFrame, layout: Layout) -> pl.Series:
    """Files that were joined with `cat` repeat their header."""
    if layout.header is None:
        return pl.repeat(False, len(frame), eager=True)
    same = [pl.nth(i).eq_missing(pl.lit(name or None, pl.String)) for i, name in enumerate(layout.header)]
    return frame.select(pl.all_horizontal(same)).to_series()
