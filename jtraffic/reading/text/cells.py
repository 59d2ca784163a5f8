"""Turn columns of text into numbers, chunk by chunk, losing no digit of a time stamp.

A cell may be a quantity that carries its unit, such as `14.4 KiB`, `250 ms` or `38 req/s`, as dashboards export them.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.errors import InputError, require
from jtraffic.messages import warn
from jtraffic.naming import vocabulary
from jtraffic.reading.table import NO_ROWS, Cells, RawTable, check_length, is_text

MISSING = ["", "-", "?", "na", "n/a", "#n/a", "nan", "null", "none"]
NUMBER = r"[+\-−]?(?:\d[\d.,'’]*|[.,]\d+|\d{1,3}(?:[ \xa0\u202f]\d{3})+(?:[.,]\d+)?)(?:[eE][+-]?\d+)?"
STAMP = (
    r"\d:\d\d|\d{4}[-/.]\d\d?[-/.]\d|\d[-/.]\d\d?[-/.]\d{4}|\d/\d\d?/\d\d|\d{8}[T _-]\d{6}|\d[- ][A-Za-z]{3}[- ]\d\d"
)
# What has such digits and is no time: a URL, a path, an address, a product and its version, a version.
NO_STAMP = (
    r"://|^/|\d+\.\d+\.\d+\.\d+|[A-Za-z][/_-]?\d+\.\d+\.\d|[A-Za-z]\.[a-z]{2,}:\d|(?:[0-9a-fA-F]{1,4}:){5}|::"
    r"|^\d\d?\.\d\d?\.(?:[03-9]|1[0-8]|2[1-9])\d{2,}$|^\d+\.0\.|^\d{4}\.\d+\.(?:0|\d{3,})$"
)
EXACT = pl.Decimal(38, 12)
OPEN_QUESTION = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # a fraction, or thousands
_DOTTED = r"^\d+\.\d+\.\d+\.\d+$|^\d+\.\d\d?\.\d+$|^\d+\.\d+\.\d\d?$"  # addresses, dates, versions
_BILLIONS = r"^[1-9]\d{0,2}(\.\d{3}){3}$"
_SAMPLE_ROWS = 5_000
_STAMP_BYTES = 96
_GROUPED = r"^[+-]?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+(?:[{1}]\d*)?$"
_AMOUNT = r"[+-]?[0-9][0-9.,]*(?:[eE][+-]?[0-9]+)?"
_CELL = rf"^({_AMOUNT})\s?(.*)$"
_MULTIPLES = {"": 1, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15}
_MULTIPLES |= {f"{letter}i": 1024**power for power, letter in enumerate("KMGTP", 1)} | {"Mil": 1e6, "Bil": 1e9}
_SECONDS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1, "sec": 1, "secs": 1, "min": 60}
_SECONDS |= {"mins": 60, "h": 3_600, "hour": 3_600, "hours": 3_600, "day": 86_400, "days": 86_400}
_PER = {"/s": 1, "/sec": 1, "ps": 1, "/m": 60, "/min": 60, "pm": 60, "/h": 3_600}
_THINGS = dict.fromkeys(["B", "byte", "bytes"], "bytes") | dict.fromkeys(["b", "bit", "bits"], "bits")
_COUNTED = ["req", "reqs", "requests", "r", "q", "ops", "op", "io", "c", "p", "pkt", "rd", "wr", "msg", "evt", ""]


def is_number(cell: str) -> bool:
    return len(cell) < 400 and re.fullmatch(NUMBER, cell) is not None


def is_value(cell: str) -> bool:
    if is_number(cell) or is_quantity(cell):
        return True
    return len(cell) < _STAMP_BYTES and bool(re.search(STAMP, cell)) > bool(re.search(NO_STAMP, cell))


def look_like_stamps(cells: pl.Series) -> bool:
    stamps = cells.str.contains(STAMP) & ~cells.str.contains(NO_STAMP) & (cells.str.len_bytes() < _STAMP_BYTES)
    return 2 * stamps.sum() >= len(cells) > 0


def typed_table(
    chunks: Iterable[Cells],
    decimal: str | None,
    usual_decimal: str | None = ".",
    needed: Callable[[str, int], bool] = lambda name, position: False,
) -> RawTable:
    """Join chunks of text cells, each with its line numbers. The first chunk decides what each column holds.

    `usual_decimal` is the mark to assume when nothing tells 1.500 the fraction from 1.500 the thousands. Free text
    is dropped, unless its column is `needed` or may hold a log's lines.
    """
    table, parts, lines, rows = RawTable(pl.DataFrame(), from_text=True), list[list[pl.Series]](), [], 0
    kinds: dict[str, str] = {}
    for chunk, numbers in chunks:
        if chunk.is_empty():
            continue
        if not parts:
            sample = chunk.gather_every(max(1, len(chunk) // _SAMPLE_ROWS))
            numeric = [column.drop_nulls() for column in sample if _kind(column) == "number"]
            decimal = decimal or decimal_mark(numeric, usual_decimal)
            if decimal == ",":
                table.notes.append("numbers have decimal commas")
        columns = []
        for position, column in enumerate(chunk, 1):
            if kinds.get(column.name, "empty") == "empty":
                kinds[column.name] = _kind(column.drop_nulls().head(_SAMPLE_ROWS))
                wanted = needed(column.name, position) or vocabulary.is_message(column.name)
                if kinds[column.name] == "free text" and wanted:
                    kinds[column.name] = "text"
            columns.append(_convert(column, kinds[column.name], decimal or ".", table, rows))
        parts.append(columns)
        lines.append(numbers)
        check_length(rows := rows + len(chunk))
    require(parts, NO_ROWS)
    table.frame = pl.DataFrame([_join(list(pieces)) for pieces in zip(*parts, strict=True)])
    table.lines = np.concatenate(lines)
    table.unusable = {name: kind for name, kind in kinds.items() if kind in ("empty", "free text")}
    return table


def typed_frame(frame: pl.DataFrame, decimal: str | None = ".", **options: Any) -> RawTable:
    """As `typed_table`, for cells that came from no lines of text."""
    return replace(typed_table([(frame, np.arange(1, len(frame) + 1))], decimal, **options), from_text=False)


def _kind(column: pl.Series) -> str:
    cells = column.filter(~column.str.to_lowercase().is_in(MISSING))
    if cells.is_empty():
        return "empty"
    dotted = cells.str.contains(_DOTTED)
    if cells.str.contains(_BILLIONS).sum() == dotted.sum() and cells.str.contains(r"\.(0\d|2[6-9]|[3-9]\d)\d").any():
        dotted &= False  # no address has such a part
    numbers = (cells.str.contains(f"^{NUMBER}$") & ~dotted).sum()
    if numbers < len(cells) and _look_like_quantities(cells):
        return "label"  # it stays text until the column's role is known
    if 2 * numbers >= len(cells):
        return "number"
    if look_like_stamps(cells):
        return "stamp"
    return "label" if cells.n_unique() <= limits.LABELS or 2 * dotted.sum() > len(cells) else "free text"


def decimal_mark(columns: list[pl.Series], usual: str | None) -> str:
    """What the cells show. `usual` is the mark to assume where they show nothing."""
    if not columns:
        return "."
    cells = pl.concat([column.rename("") for column in columns])
    cells = cells.filter(cells.str.contains(f"^{NUMBER}$"))
    open_question = cells.str.contains(OPEN_QUESTION)
    clear = cells.filter(~open_question)
    commas = clear.str.contains(r"^[^,]*,\d*(?:[eE].*)?$|\..*\.").sum()
    points = clear.str.contains(r"^[^.]*\.\d*(?:[eE].*)?$|,.*,").sum()
    if commas or points:
        return "," if commas > points else "."
    for column in columns:
        for cell in column.filter(column.str.contains(OPEN_QUESTION)).head(1):
            # Where the cells with no mark are hundreds, the others are no small fractions.
            hundreds = column.str.contains(r"^[1-9]\d\d$").sum() > max(1, len(column) / 20)
            doubtful, whole = usual is None or usual not in cell, vocabulary.counts_units(column.name)
            if (hundreds or (doubtful and whole)) and not column.str.contains(r"^\d{4,}$").any():
                return "." if "," in cell else ","
            if whole and not doubtful:
                warn(f"took {cell!r} in {column.name!r} for a fraction; for thousands give --decimal ','")
    for cell in cells.filter(open_question):
        if usual is None or usual not in cell:
            advice = "give the decimal mark: --decimal '.' or --decimal ','"
            raise InputError(f"{cell!r} may be a fraction or thousands; {advice}")
    return "."


def _convert(column: pl.Series, kind: str, decimal: str, table: RawTable, offset: int) -> pl.Series:
    if kind in ("empty", "free text"):
        return pl.repeat(None, len(column), eager=True).rename(column.name)
    if kind != "number":
        return column.cast(pl.Categorical) if kind == "label" else column
    plain = column
    if decimal == "," or (numbers := column.cast(pl.Float64, strict=False)).null_count() > column.null_count():
        plain = _plain(column, decimal)
        numbers = plain.cast(pl.Float64, strict=False)
    unread = numbers.is_null() & column.is_not_null()
    if unread.any() and column.name not in table.faults:
        row = int(unread.arg_true()[0])
        table.faults[column.name] = (offset + row, column[row][:60])
    # Float64 holds 15 digits for sure; an epoch with nanoseconds has 19.
    largest = np.nan_to_num(np.abs(numbers.to_numpy()), posinf=0).max()
    if 1e5 <= largest < 1e24 and (plain.str.len_bytes() > 15).any():
        return plain.cast(EXACT, strict=False)
    return numbers


def _plain(column: pl.Series, decimal: str) -> pl.Series:
    """Without thousands separators, and with a decimal point."""
    separators = ("." if decimal == "," else ",") + "'’ \xa0\u202f"
    cell = pl.col("cell").str.normalize("NFKC").str.replace("−", "-", literal=True)
    grouped = cell.str.contains(_GROUPED.format(separators, decimal))
    cell = pl.when(grouped).then(cell.str.replace_all(f"[{separators}]", "")).otherwise(cell)
    plain = column.to_frame("cell").select(cell.str.replace(decimal, ".", literal=True))
    return plain.to_series().rename(column.name)


def _join(pieces: list[pl.Series]) -> pl.Series:
    types = [piece.dtype for piece in pieces if piece.dtype != pl.Null]
    dtype = EXACT if EXACT in types else types[0] if types else pl.Null()
    return pl.concat([piece.cast(dtype, strict=False) for piece in pieces])


def _all_units() -> dict[str, tuple[str, float]]:
    """For each spelling, the base unit and how many of those it is."""
    units = {}
    for prefix, multiple in _MULTIPLES.items():
        units[prefix] = "counts", multiple
        for thing in (*_THINGS, *_COUNTED):
            base = _THINGS.get(thing, "events")
            units |= {prefix + thing + per: (f"{base} a second", multiple / time) for per, time in _PER.items()}
        units |= {prefix + thing: (base, multiple) for thing, base in _THINGS.items()}
    for spelling in ("", "ps", "pm"):  # alone, these are picoseconds and the afternoon
        del units[spelling]
    return units | {spelling: ("seconds", seconds) for spelling, seconds in _SECONDS.items()}


_UNITS = _all_units()


def is_quantity(cell: str) -> bool:
    return len(cell) < 40 and (match := re.match(_CELL, cell)) is not None and match[2].replace(" ", "") in _UNITS


def _look_like_quantities(cells: pl.Series) -> bool:
    """Whether most cells have a unit, or some have a multiple such as `1.2 K` among plain numbers."""
    units = _split(cells)[1]
    known = units.is_in(list(_UNITS)).sum()
    multiple = units.is_in(["k", "K", "M", "Mil", "Bil"]).fill_null(False)
    return 2 * known > len(cells) or (multiple.sum() > 1 and (multiple | units.eq_missing("")).all())


def read_quantities(table: RawTable, decimal: str | None, labels: set[str]) -> None:
    """Turn each column of one kind of quantity into numbers in its base unit. The columns in `labels` stay text."""
    for column in table.frame:
        is_free = is_text(column) and column.name not in labels
        if not (is_free and _look_like_quantities(column.drop_nulls().head(5_000).cast(pl.String))):
            continue
        cells = column.cast(pl.String)
        amounts, spellings = _split(cells)
        units = {spelling: _UNITS[spelling] for spelling in spellings.unique() if spelling in _UNITS}
        if len(bases := {base for base, _ in units.values()}) != 1:
            continue
        base, numbers = bases.pop(), _numbers(amounts, decimal)
        factors = {spelling: float(factor) for spelling, (_, factor) in units.items()}
        factors |= {"": 1.0} if base == "counts" else {}
        values = numbers * spellings.replace_strict(factors, default=None, return_dtype=pl.Float64)
        values = values.fill_null(numbers.set(numbers != 0, None))  # a zero needs no unit
        if len(unread := (values.is_null() & cells.is_not_null()).arg_true()):
            table.faults[column.name] = (unread[0], cells[unread[0]][:60])
        if base == "seconds":
            values = (values * 1e9).round().cast(pl.Int64, strict=False).cast(pl.Duration("ns"))
        table.frame = table.frame.with_columns(values.rename(column.name))
        spelled = ", ".join(sorted(units))
        table.notes.append(f"{table.title(column.name)} has units in its cells ({spelled}); read as {base}")


def _split(cells: pl.Series) -> tuple[pl.Series, pl.Series]:
    amounts, units = cells.str.extract_groups(_CELL).struct.unnest()
    return amounts, units.str.replace_all(" ", "", literal=True)


def _numbers(amounts: pl.Series, decimal: str | None) -> pl.Series:
    """A comma is the decimal mark if some cell shows that it cannot set thousands apart."""
    decimal = decimal or ("," if amounts.str.contains(r",(?:[0-9]{1,2}|[0-9]{4,})$|^0,").any() else ".")
    plain = amounts.str.replace_all("." if decimal == "," else ",", "", literal=True)
    return plain.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
