"""Which rows are events: those that the user selects, less those with a bad cell, and some of them several times."""

import math
import operator
import re
from typing import Any

import numpy as np
import polars as pl

from jtraffic.errors import InputError, require
from jtraffic.messages import counted, warn
from jtraffic.naming import spans, vocabulary
from jtraffic.reading.columns import arrivals, dates, units
from jtraffic.reading.columns.clock import Clock
from jtraffic.reading.columns.roles import Roles, find_column
from jtraffic.reading.options import Condition, Options
from jtraffic.reading.table import RawTable, check_length, is_countable, is_text, some_values

_ORDERS: dict[str, Any] = {"=": operator.eq, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_FEW_ROWS = 3


def select_rows(table: RawTable, roles: Roles, clock: Clock | None, options: Options) -> None:
    """Drop from the table, and from its clock, the rows that the user does not want."""
    if not (flags := options.given("where", "start", "end")):
        return
    wanted = pl.repeat(True, table.frame.height, eager=True)
    for condition in options.conditions:
        wanted &= meets(table, condition, options, {"size": roles.size, "type": next(iter(roles.groups), None)})
    require(wanted.any(), "no row meets all the conditions of --where at once")
    if options.given("start", "end"):
        wanted &= _in_window(table, clock, wanted, options)
    table.notes.append(f"selected {wanted.sum():,} of {len(wanted):,} rows with {' and '.join(flags)}")
    table.keep(wanted if clock is None else clock.keep(wanted))


def meets(table: RawTable, condition: Condition, options: Options, aliases: dict[str, str | None]) -> pl.Series:
    """The rows that meet a `--where`, which some must. `aliases` are further names for columns."""
    (name, sign, text), alias = condition, aliases.get(condition.column)
    name = alias if alias and name not in table.frame.columns else find_column(table, name, "--where")
    column, shown = table.frame[name], f"--where '{condition.column}{sign}{text}'"
    compare = _ORDERS[sign.replace("!", "")]
    if not text and sign in ("=", "!="):
        met = column.is_null()
    elif is_countable(column):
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
        raise InputError(f"no row meets {shown}; {table.title(name)} holds {some_values(column)}")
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
    start = -np.inf if options.start is None else _seconds_in(table, clock, options.start, "--start", options)
    end = np.inf if options.end is None else _seconds_in(table, clock, options.end, "--end", options)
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
    if number is None and spans.duration(str(bound), spans.TYPED) is not None:
        return spans.seconds_in(bound)
    if number is not None:
        unit = units.epoch_unit(np.array([number]))
        if unit and origin and units.epoch_unit(np.array([origin / 1e9])):
            return float(units.in_seconds(np.array(number), unit)) - origin / 1e9
        return number
    if clock is None or origin is None:
        raise InputError(f"{flag} is {bound!r}, but the trace has no dates; give seconds after its first row")
    return (dates.moment(str(bound), flag, table.frame[clock.column.name], origin, options) - origin) / 1e9


def good_rows(table: RawTable, used: dict[str, pl.Series], roles: Roles, options: Options) -> pl.Series:
    """The rows to keep. A column with blanks that nobody asked for goes into `roles.left_out`."""
    amounts = (roles.size, roles.clock if roles.clock_kind != "time" else None)
    flaws = {}
    for name, column in used.items():
        flaws[name] = ~column.is_finite().fill_null(False) if column.dtype.is_float() else column.is_null()
        if name in amounts:
            flaws[name] |= (column.to_physical() < 0).fill_null(False)
    _leave_out_sparse(table, flaws, roles, options)
    if (bad := _any(table, list(flaws.values()))).any():
        name = next(name for name, flaw in flaws.items() if flaw[int(bad.arg_true()[0])])
        _skip_or_refuse(table, bad, name, roles, options)
    needed = 2 if roles.clock is not None and roles.clock_kind != "gap" else 1
    rows = len(bad) - int(bad.sum())
    require(rows >= needed, f"the trace has {counted(rows, 'usable row')}; an event with a gap takes {needed}")
    return ~bad


def drop_total(table: RawTable) -> None:
    """A last row that calls itself a total is no event, even where all its cells could be an event's."""
    last = table.frame.height - 1
    for column in table.frame if table.from_text and last > 1 else ():
        cell = table.cell(column.name, last)
        totals = isinstance(cell, str) and re.fullmatch(r"(?i)((grand )?totals?|sum|summe|average|mean):?", cell)
        if totals and not (is_text(column) and (column.head(last) == cell).any()):
            fault = f"{table.title(column.name)} {_fault(table, column.name, last)}"
            warn(f"skipped 1 row at the end, as a footer: {fault}")
            table.keep(pl.int_range(last + 1, eager=True) < last)
            return


def _any(table: RawTable, flaws: list[pl.Series]) -> pl.Series:
    return pl.select(pl.any_horizontal(pl.repeat(False, table.frame.height), *flaws)).to_series()


def _fault(table: RawTable, name: str, row: int) -> str:
    cell = table.cell(name, row)
    return f"{'has no value' if cell is None else f'holds {cell!r}'} at {table.place(row)}"


def _is_footer(table: RawTable, bad: pl.Series, name: str) -> bool:
    row, total = int(bad.arg_true()[0]), int(bad.sum())
    unfinished = (cell := table.cell(name, row)) is None or (isinstance(cell, str) and cell.casefold() != "nan")
    return table.from_text and unfinished and row + total == len(bad) and total <= min(_FEW_ROWS, row)


def _leave_out_sparse(table: RawTable, flaws: dict[str, pl.Series], roles: Roles, options: Options) -> None:
    side = [name for name in flaws if name in roles.others and name != "stream"] if options.columns is None else []
    work = vocabulary.work_channel(["gap", *side]) if roles.size is None else None
    if len(side) == len(flaws) and all(flaws[name].any() for name in side) or (side == [work]):
        return  # they are all that the trace measures
    lost = _any(table, [flaw for name, flaw in flaws.items() if name not in side])
    for name in side:
        extra = flaws[name] & ~lost
        if not (total := int(extra.sum())):
            continue
        few = total <= max(1, len(extra) // 100)
        if few and (options.skip_bad_rows or _is_footer(table, flaws[name] | lost, name)):
            continue
        fault = _fault(table, name, int(extra.arg_true()[0]))
        roles.left_out[name] = f"it {fault} ({counted(total, 'row')} in all); --columns with --skip-bad-rows keeps it"
        # These are more likely a slip than a field that is optional.
        if few or name == work or (not (roles.size or work) and vocabulary.mentions_size(name)):
            warn(f"left out {table.title(name)}: {roles.left_out[name]}")
        del flaws[name]


def _delay_instead(table: RawTable, bad: pl.Series) -> str | None:
    """The column of think times that the later turns of a conversation have in place of a time stamp."""
    named = [column for column in table.frame if {"delay", "think", "wait"} & set(vocabulary.words(column.name))]
    return next((c.name for c in named if c.filter(bad).null_count() == 0 and c.null_count() > 0), None)


def _skip_or_refuse(table: RawTable, bad: pl.Series, name: str, roles: Roles, options: Options) -> None:
    total, reason = int(bad.sum()), f"{table.title(name)} {_fault(table, name, int(bad.arg_true()[0]))}"
    by_format = table.schema is not None and table.schema.skips_bad_rows
    if options.skip_bad_rows or by_format:
        skipped = f"skipped {counted(total, 'row')} with a bad value, of {len(bad):,}; the first: {reason}"
        table.notes.append(skipped)
        if total > _FEW_ROWS or (total > 1 and total > len(bad) / 10) or not options.skip_bad_rows:
            warn(skipped)
    elif _is_footer(table, bad, name):
        warn(f"skipped {counted(total, 'row')} at the end, as a footer or cut off: {reason}")
    elif name == roles.clock and (delay := _delay_instead(table, bad)):
        raise InputError(
            f"{total:,} of {counted(len(bad), 'row')} have no {name!r} but a {delay!r}, which counts from the end of "
            f"an earlier answer, so the file does not say when they arrived; --where '{name}!=' keeps the other rows, "
            "such as each session's first turn"
        )
    else:
        advice = ["correct it"]
        if name == roles.size and options.size is None and roles.others:
            advice.append("name another column with --size")
        elif name in roles.others and options.columns is not None:
            advice.append("take the column out of --columns")
        if total <= len(bad) / 2:
            advice.append("pass --skip-bad-rows")
        share = f"{total:,} of {counted(len(bad), 'row')} with a missing, NaN, negative or unreadable value"
        raise InputError(f"{reason} ({share}); {', or '.join(advice)}")


def expand_repeats(table: RawTable, roles: Roles, options: Options) -> None:
    """Give each event a row. The repeats of a row happen at its time."""
    if (name := _column_of_repeats(table, roles, options)) is None:
        return
    if not _are_counts(table.frame[name]) or name in (roles.clock, roles.size, *roles.groups):
        raise InputError(f"--repeats needs a column of its own, with a whole number in each row, unlike {name!r}")
    counts, rows = table.frame[name].cast(pl.Float64).to_numpy(), table.frame.height
    if roles.clock_kind != "time" and not counts.all():
        raise InputError(f"{table.title(name)} has a 0, which would lose that row's gap; give time stamps instead")
    check_length(int(counts.sum()))
    table.repeat(counts := counts.astype(int))
    if roles.clock is not None and roles.clock_kind != "time":
        spaced = np.zeros(table.frame.height, int)
        spaced[counts.cumsum() - (counts if roles.clock_kind == "gap" else 1)] = 1
        table.frame = table.frame.with_columns(table.frame[roles.clock] * pl.Series(spaced))
    roles.claim(name)
    found = f"by {table.title(name)}, {counted(rows, 'row')} stand for {counted(table.frame.height, 'event')}"
    table.notes.append(found + ("; naming it in --columns keeps one event for each" if options.repeats is None else ""))


def _column_of_repeats(table: RawTable, roles: Roles, options: Options) -> str | None:
    """A table of totals in even intervals has counts too, but its sizes are sums and must not be repeated."""
    if options.repeats is not None:
        return find_column(table, options.repeats, "--repeats")
    if roles.clock is None or roles.clock_kind != "time" or table.schema is not None:
        return None
    for column in table.frame:
        name, certain = column.name, vocabulary.is_repeat(column.name)
        doubtful = vocabulary.is_count(name) and roles.size is not None
        is_channel = name in (*(options.columns or ()), *options.modelled, roles.size, *roles.groups)
        if is_channel or not ((certain or doubtful) and _are_counts(column) and (column > 1).any()):
            continue
        keyed = bool(roles.left_out) or any(map(is_text, table.frame.drop(roles.clock)))
        totals = _is_series(table.frame[roles.clock]) and not (certain and keyed)
        if certain and not totals:
            return name
        if certain or (not totals and (column > 0).all() and (column == 1).sum() > 1):
            warn(f"took each row for one event; if it stands for as many as {name!r} says, give --repeats '{name}'")
    return None


def _are_counts(column: pl.Series) -> bool:
    if not column.dtype.is_numeric():
        return False
    counts = column.cast(pl.Float64).to_numpy()
    return bool((np.isfinite(counts) & (counts >= 0) & (counts == np.rint(counts))).all())


def _is_series(stamps: pl.Series) -> bool:
    """Whether there is one row for each of some even intervals."""
    steps = abs(np.diff(arrivals.comparable(stamps)[0]))
    return len(steps) > 2 and bool(steps.all() and np.mean(np.isclose(steps, np.median(steps), rtol=1e-3)) > 0.8)
