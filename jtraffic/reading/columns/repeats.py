"""Rows that each stand for several like events."""

import numpy as np
import polars as pl

from jtraffic.errors import InputError
from jtraffic.messages import counted, warn
from jtraffic.naming import vocabulary
from jtraffic.reading.columns import arrivals
from jtraffic.reading.columns.roles import Roles, find_column
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, check_length, is_text


def expand(table: RawTable, roles: Roles, options: Options) -> None:
    """Give each event a row. The repeats of a row happen at its time."""
    if (name := _find(table, roles, options)) is None:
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
    table.notes.append(
        f"by {table.title(name)}, {counted(rows, 'row')} stand for {counted(table.frame.height, 'event')}"
        + ("; naming it in --columns keeps one event for each" if options.repeats is None else "")
    )


def _find(table: RawTable, roles: Roles, options: Options) -> str | None:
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
