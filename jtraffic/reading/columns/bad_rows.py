"""What to do about missing and unreadable cells: leave out a column, skip rows, or refuse."""

import re

import polars as pl

from jtraffic.errors import InputError
from jtraffic.messages import counted, warn
from jtraffic.naming import vocabulary
from jtraffic.reading.columns.roles import Roles
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, is_text

_FEW_ROWS = 3


def good_rows(table: RawTable, used: dict[str, pl.Series], roles: Roles, options: Options) -> pl.Series:
    """The rows to keep. A column with blanks that nobody asked for goes into `roles.left_out`."""
    amounts = (roles.size, roles.clock if roles.clock_kind != "time" else None)
    flaws = {}
    for name, column in used.items():
        flaws[name] = ~column.is_finite().fill_null(False) if column.dtype.is_float() else column.is_null()
        if name in amounts:
            flaws[name] |= (column.to_physical() < 0).fill_null(False)
    _leave_out_sparse(table, flaws, roles, options)
    bad = _any(table, list(flaws.values()))
    if bad.any():
        name = next(name for name, flaw in flaws.items() if flaw[int(bad.arg_true()[0])])
        _skip_or_refuse(table, bad, name, roles, options)
    needed = 2 if roles.clock is not None and roles.clock_kind != "gap" else 1
    if (rows := len(bad) - int(bad.sum())) < needed:
        raise InputError(f"the trace has {counted(rows, 'usable row')}; an event with a gap takes {needed}")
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
        raise InputError(
            f"{reason} ({total:,} of {counted(len(bad), 'row')} with a missing, NaN, negative or unreadable value); "
            + ", or ".join(advice)
        )
