"""`read_schedule`: rates over time, from a table of rates or from a monitoring export of counts."""

import os
import re
from typing import NamedTuple

import numpy as np
import polars as pl

from jtraffic.errors import InputError
from jtraffic.messages import counted, for_caller, warn
from jtraffic.naming import vocabulary
from jtraffic.reading.columns import dates, units
from jtraffic.reading.columns.joins import join_times
from jtraffic.reading.options import Options
from jtraffic.reading.source import open_source
from jtraffic.reading.table import RawTable
from jtraffic.reading.text.decoding import read_chunks
from jtraffic.reading.text.delimited import read_delimited
from jtraffic.schedule_faults import first_fault

_RATE = {"rate", "rates", "rps", "qps", "tps", "pps", "iops", "hz"}
_COUNT = {"count", "counts", "requests", "events", "hits", "calls", "packets", "arrivals", "value", "sum", "total"}
_SERIAL_DAYS = 36_526, 73_051  # the years 2000 to 2100, as spreadsheets count days
_PER = {"s": 1, "min": 60, "h": 3600}


class Schedule(NamedTuple):
    """The arguments of `jt.schedule`, and how the file was understood."""

    times: np.ndarray
    rates: np.ndarray
    note: str


def read_schedule(
    path: str | os.PathLike[str],
    *,
    time_format: str | None = None,
    time_zone: str | None = None,
    decimal: str | None = None,
) -> Schedule:
    """Read a table with a column of times, and one of rates or of counts.

    A column with a name such as `rate`, `rps` or `requests/min` holds rates, which are joined by straight lines. Any
    other holds the count from its row's time to the next, and the last interval is as long as the usual one.

    Args:
        path: Delimited text. Its times are seconds since the start, or date-times or epochs, which start at the first.
        time_format: The `strftime` layout of date-times, where the file leaves it open.
        time_zone: The zone of date-times that name none, such as "Europe/Vienna".
        decimal: "." or ",", where the file leaves it open.

    Returns:
        `times` in seconds and `rates` in events a second, for `jt.schedule`, and a `note`.

    Raises:
        InputError: If the table is empty, out of order, or has a negative or missing value. It names the line.

    Example:
        >>> import io
        >>> export = io.StringIO("time,requests\\n2025-03-01 09:00,600\\n2025-03-01 09:01,1200\\n")
        >>> times, rates, _ = read_schedule(export)
        >>> times.tolist(), rates.tolist()
        ([0.0, 60.0, 60.0, 120.0], [10.0, 10.0, 20.0, 20.0])
    """
    try:
        options = Options(time_format=time_format, time_zone=time_zone, decimal=decimal)
        with open_source(path, None) as source:
            table = read_delimited(read_chunks(source, None), options)
        return _understand(table, options)
    except InputError as error:
        message = str(error).replace("the trace", "the file")
        if re.search("empty|no rows", message):
            message += "; line 1 is a header, such as time,rate, and two rows or more follow it"
        raise InputError(for_caller(f"the schedule {getattr(path, 'name', path)}: {message}")) from None


def _understand(table: RawTable, options: Options) -> Schedule:
    if table.frame.is_empty():
        raise InputError("it has no rows")
    join_times(table, options)
    clock, amount = _columns(table)
    times, values = _seconds(table, clock, options), _numbers(table, amount)
    per = _seconds_per_rate(amount) if table.named else None if not table.frame[clock].dtype.is_numeric() else 1
    if per is None and (wrong := (values < 0) | (np.diff(times, prepend=-np.inf) <= 0)).any():
        row = int(wrong.argmax())
        fault = f"has the count {values[row]:g}" if values[row] < 0 else "is not later than the row above; sort them"
        raise InputError(f"{table.place(row)} {fault}")
    rows, rates = np.arange(len(times)), values / (per or 1)
    note = f"{table.title(amount)} holds rates, joined by straight lines"
    if per is None and len(times) > 1:
        if table.frame[clock][0] == 0 and not set(vocabulary.words(amount)) & _COUNT:
            warn(f"took {table.title(amount)} of the schedule for counts of events; call it rate for events a second")
        times, rates, interval = _steps(table, times, values)
        rows, note = rows.repeat(2), f"{table.title(amount)} holds the count in each {interval:g} s from its row's time"
    if found := first_fault(times, rates):
        raise InputError(f"{'it' if found[0] is None else table.place(rows[found[0]])} {found[1]}")
    return Schedule(times, rates, note)


def _columns(table: RawTable) -> tuple[str, str]:
    """The names of the times, and of the rates or counts."""
    names = [name for name in table.frame.columns if name not in table.unusable]
    names = [name for name in names if len(names) < 3 or not vocabulary.is_index(name.removeprefix("column1"))]
    if len(names) < 2:
        raise InputError(f"{table.place(0)} has no two values; give a time and a rate on each line")
    timely = [name for name in names if vocabulary.mentions_time(name) or dates.is_readable(table.frame[name])]
    clock = next(iter(timely), next((name for name in names if not _seconds_per_rate(name)), names[0]))
    others = [name for name in names if name != clock]
    for found in (
        others,
        [name for name in others if name.casefold() == "rate"],
        [name for name in others if table.frame[name].dtype.is_numeric() and name not in timely],
        [name for name in others if _seconds_per_rate(name) or set(vocabulary.words(name)) & _COUNT],
    ):
        if len(found) == 1:
            return clock, found[0]
    raise InputError(f"which of {', '.join(others[:10])} is the load? Call it rate or count, and remove the others")


def _seconds_per_rate(name: str) -> int | None:
    """1 for `rate` or `req/s`, 60 for `requests per minute`, and None for what is no rate."""
    words = vocabulary.words(name.replace("/", " per "))
    if words[-2:-1] == ["per"] and (unit := vocabulary.UNITS.get(words[-1])) in _PER:
        return _PER[unit]
    return 60 if "rpm" in words else 1 if set(words) & _RATE else None


def _numbers(table: RawTable, name: str, column: pl.Series | None = None, advice: str = "") -> np.ndarray:
    column = table.frame[name] if column is None else column
    plain = column.to_physical() if column.dtype == pl.Duration else column
    values = (plain if plain.dtype.is_numeric() else plain.cast(pl.String)).cast(pl.Float64, strict=False).to_numpy()
    if (bad := ~np.isfinite(values)).any():
        row, (fault_row, text) = int(bad.argmax()), table.faults.get(name, (None, None))
        cell = text if fault_row == row else table.frame[name][row]
        found = "nothing" if cell is None else repr(cell)
        raise InputError(f"{table.place(row)} has {found} in {table.title(name)}{advice}")
    return values


def _seconds(table: RawTable, name: str, options: Options) -> np.ndarray:
    column = table.frame[name]
    if not column.dtype.is_numeric() and (options.time_format or dates.is_readable(column)):
        moments = dates.nanoseconds(column, options, [])
        return _numbers(table, name, moments - moments[0] if moments[0] is not None else moments) / 1e9
    values = _numbers(table, name, advice="; give seconds, such as 60, or date-times")
    if unit := units.epoch_unit(values):
        return units.in_seconds(values - values[0], unit)
    named = vocabulary.unit(name) or vocabulary.UNITS.get(name.casefold())
    if named is None and _SERIAL_DAYS[0] < values[0] < _SERIAL_DAYS[1] and np.ptp(values) < 400 and (values % 1).any():
        warn(f"took {table.title(name)} of the schedule for a spreadsheet's dates; call it time_s if it holds seconds")
        return np.round((values - values[0]) * 86_400)
    seconds = units.in_seconds(values, named or "s")
    if seconds[0] > np.ptp(seconds) > 0:
        warn(f"the schedule's first time is {seconds[0]:,g} s, and nothing happens until then")
    return seconds


def _steps(table: RawTable, times: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Two rows for each interval, which keep its count whole, and the usual interval."""
    interval = float(np.quantile(np.diff(times), 0.5, method="lower"))
    edges = np.append(times, times[-1] + interval)
    if (holes := np.diff(edges) > 1.5 * interval).any():
        place = table.place(int(holes.argmax()))
        others = f", and after {counted(int(holes.sum()) - 1, 'other')}" * bool(holes.sum() > 1)
        warn(f"the schedule lacks rows after {place}{others}; that count is spread over the time until the next row")
    return edges.repeat(2)[1:-1], (counts / np.diff(edges)).repeat(2), interval
