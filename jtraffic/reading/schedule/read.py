"""`read_schedule`: rates over time, from a table of rates, of stages, of counts or of a counter's readings."""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jtraffic.errors import InputError, require
from jtraffic.messages import counted, for_caller, warn
from jtraffic.naming import vocabulary
from jtraffic.reading.options import Options
from jtraffic.reading.schedule import series
from jtraffic.reading.schedule.counts import increases, read_load, told_meaning
from jtraffic.reading.schedule.series import Columns
from jtraffic.reading.schedule.sheet import Sheet, lengths, moments
from jtraffic.reading.schedule.units import Meaning, of_name
from jtraffic.reading.source import open_source
from jtraffic.reading.text.decoding import read_chunks
from jtraffic.schedule_faults import first_fault

_Found = tuple[np.ndarray, "Schedule"]  # the row of the table that each entry came from, and the schedule


class Schedule(NamedTuple):
    """The arguments of `jt.schedule`, and how the file was understood."""

    times: np.ndarray
    rates: np.ndarray
    note: str


def read_schedule(
    path: str | os.PathLike[str],
    *,
    column: str | int | None = None,
    where: Sequence[str] | str | None = None,
    holds: str | None = None,
    stages: str | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    decimal: str | None = None,
) -> Schedule:
    """Read a table with a column of times or of durations, and one of rates, of counts or of a counter's readings.

    The name of a column, or the units in its cells, say what it holds. Rates (`rate`, `QPM`, `38 req/s`) are joined by
    straight lines, or held for each `duration`. A count (`requests`) lasts from its row's time to the next. A counter
    (`http_requests_total`) gives its increases, and may be reset. Locust's history gives its total of requests.

    Args:
        path: Delimited text. Its times are seconds since the start, or have units as in `1m30s`. Date-times and epochs
            start at the first.
        column: The column that holds the load, by name or by position from 1, where several could.
        where: Conditions that choose the rows of one series, such as `"service=web"`.
        holds: What the load's column holds, where the file leaves it open: "rate" for events a second, a unit such as
            "req/min", "count" or "counter".
        stages: Says that the rows are stages. With "hold" each keeps its rate. With "ramp" each goes to its rate in a
            straight line from the one before, and the first from 0.
        time_unit: The unit of bare times and durations, such as "min".
        time_format: The `strftime` layout of date-times, where the file leaves it open.
        time_zone: The zone of date-times that name none, such as "Europe/Vienna".
        decimal: "." or ",", where the file leaves it open.

    Returns:
        `times` in seconds and `rates` in events a second, for `jt.schedule`, and a `note`.

    Raises:
        InputError: If the table is empty, out of order, or has a negative or missing value, which names the line. Or
            if it could be read in two ways, which names the keyword that decides.

    Example:
        >>> import io
        >>> times, rates, _ = read_schedule(io.StringIO("duration,rate\\n30s,10\\n5m,1200/min\\n"))
        >>> times.tolist(), rates.tolist()
        ([0.0, 30.0, 30.0, 330.0], [10.0, 10.0, 20.0, 20.0])
    """
    try:
        conditions = (where,) if isinstance(where, str) else tuple(where or ())
        layout = {"time_unit": time_unit, "time_format": time_format, "time_zone": time_zone, "decimal": decimal}
        options, given = Options(where=conditions or None, **layout), told_meaning(holds)  # type: ignore[arg-type]
        require(stages in (None, "hold", "ramp"), f"--stages is {stages!r}; choose 'hold' or 'ramp'")
        with open_source(path, None) as source:
            sheet = Sheet.parse("".join(read_chunks(source, None)), options)
        series.select_rows(sheet, options)
        columns = series.find_columns(sheet, column, stages=stages is not None)
        with np.errstate(all="ignore"):  # what overflows is refused below
            rows, found = _understand(sheet, columns, given, stages, options)
            if not np.isfinite([found.times, found.rates]).all():
                raise InputError("it has a time or a rate that is too large to compute with")
            fault = first_fault(found.times, found.rates)
        if fault:
            raise InputError(f"{'it' if fault[0] is None else sheet.table.place(rows[fault[0]])} {fault[1]}")
        return found
    except InputError as error:
        message = str(error).replace("the trace", "the file")
        message = re.sub(r"\. A trace has one event.*", "", message)
        if re.search("is empty|no rows", message):
            message += "; line 1 is a header, such as time,rate, and two rows or more follow it"
        raise InputError(f"the schedule {getattr(path, 'name', path)}: {for_caller(message)}") from None


def _understand(sheet: Sheet, columns: Columns, given: Meaning | None, stages: str | None, options: Options) -> _Found:
    if columns.clock is None:
        assert columns.length is not None
        edges = np.append(0, lengths(sheet, columns.length, options).cumsum())
        return _stages(sheet, columns, edges[:-1], edges[1:], given, stages)
    (times, *given_ends), dated = moments(sheet, [columns.clock, *filter(None, [columns.end])], options)
    series.refuse_several_series(sheet, columns, pl.Series(times))
    ends = given_ends[0] if given_ends else _ends_of_stages(sheet, columns, times, options, stages is not None)
    if ends is not None:
        return _stages(sheet, columns, times, ends, given, stages)
    if series.is_locust(sheet):  # it writes about once a second, and rounds the time down
        sheet.table.keep(pl.Series(latest := np.diff(times, append=np.inf) != 0))
        times = times[latest]
    kind, values = read_load(sheet, columns.load, given, dated=dated, staged=False)
    title, rows = sheet.table.title(columns.load), np.arange(len(times))
    if kind == "rate" or len(times) < 2:
        return rows, Schedule(times, values, f"{title} holds rates, joined by straight lines")
    if (wrong := (values < 0) | (np.diff(times, prepend=-np.inf) <= 0)).any():
        row = int(wrong.argmax())
        fault = f"has the count {values[row]:g}" if values[row] < 0 else "is not later than the row above; sort them"
        raise InputError(f"{sheet.table.place(row)} {fault}")
    if kind == "counter":
        counts, resets = increases(sheet, columns.load, times, values)
        edges, note = times, f"{title} is a running counter" + (f", with {counted(resets, 'reset')}" if resets else "")
    else:
        interval = _usual_interval(sheet, times)
        counts, edges = values, np.append(times, times[-1] + interval)
        note = f"{title} holds the count in each {interval:g} s from its row's time"
    return rows.repeat(2), Schedule(edges.repeat(2)[1:-1], (counts / np.diff(edges)).repeat(2), note)


def _ends_of_stages(
    sheet: Sheet, columns: Columns, times: np.ndarray, options: Options, certain: bool
) -> np.ndarray | None:
    """Beside times, a duration is a stage's if the times are starts or it leads to the next. It may be a latency."""
    if columns.length is None:
        return None
    certain = certain or bool(columns.ramp_to or {"start", "begin"} & set(vocabulary.words(columns.clock or "")))
    try:
        ends = times + lengths(sheet, columns.length, options)
    except InputError:
        if certain:
            raise
        return None
    return ends if certain or np.allclose(ends[:-1], times[1:]) else None


def _stages(
    sheet: Sheet, columns: Columns, starts: np.ndarray, ends: np.ndarray, given: Meaning | None, stages: str | None
) -> _Found:
    """Four entries for each stage, of which the outer two are kept only where a pause lies between stages."""
    table, title = sheet.table, sheet.table.title(columns.load)
    if "target" in vocabulary.words(columns.load) and stages is None and columns.ramp_to is None:
        raise InputError(
            f"{title} may be held through each stage or reached at its end; give --stages 'hold', or --stages 'ramp' "
            "as k6 does. If it has no unit, confirm with --holds 'rate' that it is events a second, and not users"
        )
    if sums := [cell for cell in table.frame.row(-1) if str(cell).casefold() in ("total", "sum", "average", "mean")]:
        raise InputError(f"{table.place(len(ends) - 1)} is a {sums[0]!r} of the stages above it; remove it")
    following = np.append(starts[1:], ends[-1])
    ends = np.where(abs(ends - following) < 1e-6, following, ends)
    if (wrong := (ends < starts) | (ends > following)).any():
        raise InputError(f"the stage in {table.place(int(wrong.argmax()))} must end after its start, and by the next's")
    kind, first = read_load(sheet, columns.load, given, dated=False, staged=True)
    if kind == "counter" or (kind == "count" and (stages == "ramp" or columns.ramp_to)):
        raise InputError(f"{title} must hold rates for such stages; if it does, give --holds 'rate'")
    if kind == "count":
        if (wrong := (ends == starts) & (first != 0)).any():
            raise InputError(f"the stage in {table.place(int(wrong.argmax()))} has events but no time; lengthen it")
        first = first / np.where(ends > starts, ends - starts, 1)
    last, note = first, f"{title} holds the {kind} of each stage"
    if columns.ramp_to:
        last, note = _ramp_ends(sheet, columns, first, given), f"{note}, which ramps to {table.title(columns.ramp_to)}"
    elif stages == "ramp":
        first, note = np.append(0, last[:-1]), f"{title} holds the rate that each stage ramps to"
    pause, always, none = ends < following, np.ones(len(ends), bool), np.zeros(len(ends))
    kept = np.c_[np.roll(pause, 1), always, always, pause]
    times, rates = np.c_[starts, starts, ends, ends][kept], np.c_[none, first, last, none][kept]
    return kept.nonzero()[0], Schedule(times, rates, note)


def _ramp_ends(sheet: Sheet, columns: Columns, first: np.ndarray, given: Meaning | None) -> np.ndarray:
    """A stage whose second rate is left out keeps its first. The second is in the first's unit, unless it has one."""
    name, table = str(columns.ramp_to), sheet.table
    flat = table.frame[name].is_null().to_numpy()
    if name in table.faults and table.faults[name][1] not in ("-", "n/a"):
        raise sheet.fault(table.faults[name][0], name, table.faults[name][1], "; give a rate, or leave it empty")
    table.frame = table.frame.with_columns(table.frame[name].fill_null(0))
    unit = next((unit for unit in (given, of_name(name), of_name(columns.load)) if unit and unit.kind), Meaning("rate"))
    return np.where(flat, first, read_load(sheet, name, unit, dated=False, staged=True)[1])


def _usual_interval(sheet: Sheet, times: np.ndarray) -> float:
    interval = float(np.quantile(np.diff(times), 0.5, method="lower"))
    if (holes := np.diff(times) > 1.5 * interval).any():
        place = sheet.table.place(int(holes.argmax()))
        others = f", and after {counted(int(holes.sum()) - 1, 'other')}" if holes.sum() > 1 else ""
        warn(f"the schedule lacks rows after {place}{others}; that count is spread over the time until the next row")
    return interval
