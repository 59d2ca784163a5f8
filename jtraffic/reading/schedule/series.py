"""Find a schedule's columns, and choose one series where the file holds several."""

from typing import NamedTuple

import polars as pl

from jtraffic.errors import InputError, require
from jtraffic.naming import vocabulary
from jtraffic.reading.columns import dates
from jtraffic.reading.columns.roles import find_column
from jtraffic.reading.columns.rows import meets
from jtraffic.reading.options import Options
from jtraffic.reading.schedule import units
from jtraffic.reading.schedule.sheet import Sheet
from jtraffic.reading.schedule.units import END, LOCUST_COUNTER, START, names_a_time
from jtraffic.reading.table import some_values

_LENGTH = {"duration", "durations", "dur", "length", "hold", "for", "lasts", "dauer", "runtime"}
_NUMBERING = {"stage", "step", "phase", "no", "nr", "number", "index", "id"}
_SERIES = {"series", "name", "metric", "label", "host", "instance", "pod", "node", "service", "endpoint", "region"}
_LOCUST = {"Timestamp", "User Count", "Name", "Requests/s"}


class Columns(NamedTuple):
    """The names of a schedule's columns. It has a `clock`, a `length`, or both."""

    load: str
    clock: str | None = None  # when a row's load begins
    length: str | None = None  # how long it lasts
    end: str | None = None  # when it ends
    ramp_to: str | None = None  # the rate by then


def is_locust(sheet: Sheet) -> bool:
    return set(sheet.table.frame.columns) >= _LOCUST


def find_columns(sheet: Sheet, column: str | int | None, *, stages: bool) -> Columns:
    """`column` is the user's choice of the load, and `stages` says that the times are durations."""
    table = sheet.table
    chosen = None if column is None else find_column(table, column, "--column")
    if is_locust(sheet):  # its Requests/s is a mean over the last ten seconds, which lags
        return Columns(chosen or table.first_of(LOCUST_COUNTER) or "Requests/s", "Timestamp")
    names = [name for name in table.frame.columns if name not in table.unusable]
    require(len(names) >= 2, f"{table.place(0)} has no two values; give a time and a rate on each line")
    if len(names) > 2:
        names = [name for name in names if name == chosen or not _is_numbering(name, named=table.named)] or names
    free = [name for name in names if name != chosen]
    plain = [name for name in free if units.of_name(name).kind is None and name.casefold() != "target"]
    length = next((name for name in plain if _words(name) & _LENGTH or _words(name) == {"run", "time"}), None)
    dated = [name for name in free if name != length and dates.is_readable(table.frame[name])]
    timely = [name for name in plain if name != length and names_a_time(name) and not _words(name) & END]
    ramp = _ramp(sheet, [name for name in free if name != length and name not in dated]) if length else None
    clocks = [name for name in dated + timely if name not in (ramp or ())]
    if not clocks and not length:
        clocks = plain[:1] or [name for name in free if units.of_name(name).kind != "rate"][:1] or free[:1]
    clock = next(iter(clocks), None)
    if not (clock or length) or (clock and clock not in dated and _words(clock) <= _NUMBERING):
        raise InputError("it only numbers the rows, and gives no times; add a column named time or duration")
    if stages and not length:
        clock, length = None, clock
    ends = [name for name in plain if clock and _words(clock) & START and _words(name) & END and name != clock]
    end = next((name for name in ends if name not in (ramp or ())), None)
    if ramp and not chosen:
        return Columns(ramp[0], clock, length, end, ramp[1])
    others = [name for name in names if name not in (clock, length, end)]
    return Columns(chosen or _load(sheet, others), clock, length, end)


def select_rows(sheet: Sheet, options: Options) -> None:
    """Keep the rows that meet `--where`. Without it, Locust's history gives its total over all requests."""
    table = sheet.table
    if is_locust(sheet) and not options.where and (totals := table.frame["Name"].cast(pl.String) == "Aggregated").any():
        table.keep(totals)
    for each in options.conditions:
        if each.operator not in ("=", "!="):
            raise InputError(f"--where '{''.join(each)}' does not choose a series; write COLUMN=VALUE, or use !=")
        table.keep(meets(table, each, options, {}))


def refuse_several_series(sheet: Sheet, columns: Columns, times: pl.Series) -> None:
    """Rows of two series with one time would pass for a step, and those with different times for a zigzag."""
    frame, disordered = sheet.table.frame, (times.diff() <= 0).any()
    for name in frame.columns:
        if name in columns or name in sheet.table.unusable or not (disordered or _words(name) & _SERIES):
            continue
        rows = pl.DataFrame({"label": frame[name], "time": times})
        spans = rows.group_by("label").agg(first=pl.min("time"), last=pl.max("time")).sort("first", "last")
        if (spans["first"] < spans["last"].shift()).any() and (spans["first"] < spans["last"]).all():
            found = f"it holds {len(spans)} series, by {sheet.table.title(name)} ({some_values(frame[name])})"
            raise InputError(f"{found}; choose one, as with --where '{name}={some_values(frame[name].head(1))}'")


def _load(sheet: Sheet, names: list[str]) -> str:
    """The one column that can hold the load. Another that holds numbers must plainly be something else."""
    numeric = [name for name in names if sheet.is_numeric(name) and not vocabulary.mentions_time(name)]
    numeric += [name for name in names if name not in numeric and units.of_name(name).kind in ("rate", "count")]
    possible = [name for name in numeric if units.of_name(name).kind != "other"]
    known = [name for name in possible if units.of_name(name).kind]
    for found in (
        names,
        [name for name in names if name.casefold() == "rate"],
        possible or numeric[:1],
        known if all(name.casefold() in ("count", "requests", "rps", "qps") for name in known) else [],
    ):
        if len(found) == 1:
            return found[0]
    require(names, "it has no column of rates or counts; add one, and call it rate or count")
    listed = possible or names
    raise InputError(f"which of {', '.join(listed[:10])} is the load? Choose one, as with --column '{listed[0]}'")


def _ramp(sheet: Sheet, names: list[str]) -> tuple[str, str] | None:
    """The rates at a stage's two ends, such as `from` and `to`, or Artillery's `arrivalRate` and `rampTo`."""
    rates = [name for name in names if units.of_name(name).kind == "rate" or _words(name) <= {"from", "to", "ramp"}]
    rates = [name for name in rates if sheet.is_numeric(name)]
    last = [name for name in rates if _words(name) & {"target", *END}]
    return (next(name for name in rates if name != last[0]), last[0]) if len(rates) == 2 and len(last) == 1 else None


def _is_numbering(name: str, *, named: bool) -> bool:
    return _words(name) <= _NUMBERING or vocabulary.is_index(name.removeprefix("column1") if named else name)


def _words(name: str) -> set[str]:
    return set(vocabulary.words(name))
