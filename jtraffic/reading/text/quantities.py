"""Cells that carry their unit, such as `14.4 KiB`, `250 ms` or `38 req/s`, as dashboards export them."""

import re

import polars as pl

from jtraffic.reading.table import RawTable, is_text

_AMOUNT = r"[+-]?[0-9][0-9.,]*(?:[eE][+-]?[0-9]+)?"
_CELL = rf"^({_AMOUNT})\s?(.*)$"
_MULTIPLES = {"": 1, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15}
_MULTIPLES |= {f"{letter}i": 1024**power for power, letter in enumerate("KMGTP", 1)} | {"Mil": 1e6, "Bil": 1e9}
_SECONDS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1, "sec": 1, "secs": 1, "min": 60}
_SECONDS |= {"mins": 60, "h": 3_600, "hour": 3_600, "hours": 3_600, "day": 86_400, "days": 86_400}
_PER = {"/s": 1, "/sec": 1, "ps": 1, "/m": 60, "/min": 60, "pm": 60, "/h": 3_600}
_THINGS = dict.fromkeys(["B", "byte", "bytes"], "bytes") | dict.fromkeys(["b", "bit", "bits"], "bits")
_COUNTED = ["req", "reqs", "requests", "r", "q", "ops", "op", "io", "c", "p", "pkt", "rd", "wr", "msg", "evt", ""]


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


def look_like_quantities(cells: pl.Series) -> bool:
    """Whether most cells have a unit, or some have a multiple such as `1.2 K` among plain numbers."""
    units = _split(cells)[1]
    known = units.is_in(list(_UNITS)).sum()
    multiple = units.is_in(["k", "K", "M", "Mil", "Bil"]).fill_null(False)
    return 2 * known > len(cells) or (multiple.sum() > 1 and (multiple | units.eq_missing("")).all())


def read_quantities(table: RawTable, decimal: str | None, labels: set[str]) -> None:
    """Turn each column of one kind of quantity into numbers in its base unit. The columns in `labels` stay text."""
    for column in table.frame:
        is_free = is_text(column) and column.name not in labels
        if not (is_free and look_like_quantities(column.drop_nulls().head(5_000).cast(pl.String))):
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
