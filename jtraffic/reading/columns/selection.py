"""Select rows by their cells (`--where`) and by their time (`--start`, `--end`)."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from jtraffic.errors import InputError
from jtraffic.naming import spans
from jtraffic.reading.columns import dates, units
from jtraffic.reading.columns.clock import Clock
from jtraffic.reading.columns.roles import Roles, find_column
from jtraffic.reading.options import Condition, Options
from jtraffic.reading.table import RawTable

_ORDERS: dict[str, Callable[[Any, Any], pl.Series]] = {
    "=": operator.eq,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def select_rows(table: RawTable, roles: Roles, clock: Clock | None, options: Options) -> None:
    """Drop from the table, and from its clock, the rows that the user does not want."""
    if not (flags := options.given("where", "start", "end")):
        return
    wanted = pl.repeat(True, table.frame.height, eager=True)
    for condition in options.conditions:
        wanted &= _meets(table, roles, condition, options)
    if not wanted.any():
        raise InputError("no row meets all the conditions of --where at once")
    if options.given("start", "end"):
        wanted &= _in_window(table, clock, wanted, options)
    table.notes.append(f"selected {wanted.sum():,} of {len(wanted):,} rows with {' and '.join(flags)}")
    table.keep(wanted if clock is None else clock.keep(wanted))


def _meets(table: RawTable, roles: Roles, condition: Condition, options: Options) -> pl.Series:
    name, sign, text = condition
    alias = {"size": roles.size, "type": next(iter(roles.groups), None)}.get(name)
    name = alias if alias and name not in table.frame.columns else find_column(table, name, "--where")
    column, shown = table.frame[name], f"--where '{condition.column}{sign}{text}'"
    compare = _ORDERS[sign.replace("!", "")]
    if not text and sign in ("=", "!="):
        met = column.is_null()
    elif column.dtype.is_numeric() or column.dtype == pl.Duration:
        if (number := _number(text)) is None:
            raise InputError(f"{shown} needs a number, since {table.title(name)} holds numbers")
        if column.dtype == pl.Duration:
            column = column.dt.total_nanoseconds() / 1e9
        exact = text.isdecimal() and len(text) < 25 and not column.dtype.is_float()  # a float rounds a long identifier
        met = compare(column.cast(pl.Decimal(38, 12)), int(text)) if exact else compare(column.cast(pl.Float64), number)
    elif column.dtype.is_temporal() or (sign not in ("=", "!=") and dates.is_readable(column)):
        moments = dates.nanoseconds(column, options, [])
        met = compare(moments, dates.moment(text, shown, column, int(moments.to_frame().min().item() or 0), options))
    elif sign in ("=", "!="):
        met = column.cast(pl.String) == text
        met = met if met.any() else column.cast(pl.String).str.to_lowercase() == text.lower()
    else:
        raise InputError(f"{shown} compares numbers or times, but {table.title(name)} holds text; use = or !=")
    met = ~met.fill_null(False) if sign == "!=" else met.fill_null(False)
    if not met.any():
        cells = column.drop_nulls().head(10_000).cast(pl.String).unique(maintain_order=True).head(8)
        raise InputError(f"no row meets {shown}; {table.title(name)} holds {', '.join(cell[:40] for cell in cells)}")
    return met


def _number(text: float | str) -> float | None:
    try:
        return number if math.isfinite(number := float(text)) else None
    except ValueError:
        return None


def _in_window(table: RawTable, clock: Clock | None, wanted: pl.Series, options: Options) -> pl.Series:
    if clock is not None:
        elapsed = clock.elapsed()
    elif options.interval is not None:
        elapsed = (wanted.cum_sum().to_numpy() - 1.0) * options.interval
    else:
        raise InputError("--start and --end select by time, but the trace has none; name it with --time or --gap")
    start, end = (
        default if bound is None else _seconds_in(table, clock, bound, flag, options)
        for bound, flag, default in ((options.start, "--start", -np.inf), (options.end, "--end", np.inf))
    )
    inside = (np.round(elapsed, 9) >= round(start, 9)) & (np.round(elapsed, 9) < round(end, 9))
    if not (inside & wanted.to_numpy()).any():
        raise InputError(
            f"no row lies from {max(start, 0):,.9g} s to {end:,.9g} s after the first, and the trace lasts "
            f"{np.nanmax(elapsed):,.9g} s; change {' or '.join(options.given('start', 'end'))}"
        )
    return pl.Series(inside | np.isnan(elapsed))  # a bad time is reported later, not hidden


def _seconds_in(table: RawTable, clock: Clock | None, bound: float | str, flag: str, options: Options) -> float:
    """Seconds after the first row. A number is just that, unless it is an epoch and so are the stamps."""
    origin, number = None if clock is None else clock.origin(), _number(bound)
    if number is None and (span := spans.duration(str(bound))) is not None:
        return span
    if number is not None:
        unit = units.epoch_unit(np.array([number]))
        if unit and origin and units.epoch_unit(np.array([origin / 1e9])):
            return float(units.in_seconds(np.array(number), unit)) - origin / 1e9
        return number
    if clock is None or origin is None:
        raise InputError(f"{flag} is {bound!r}, but the trace has no dates; give seconds after its first row")
    return (dates.moment(str(bound), flag, table.frame[clock.column.name], origin, options) - origin) / 1e9
