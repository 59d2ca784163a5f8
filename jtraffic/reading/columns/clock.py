"""From a column of times to gaps in seconds: the order of the rows, and no digit lost on the way."""

import math
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from jtraffic.errors import InputError
from jtraffic.messages import counted, warn
from jtraffic.reading.columns import dates, units, zones
from jtraffic.reading.columns.units import Unit, in_seconds
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, Schema, is_whole, numbers


@dataclass
class Clock:
    """Numbers in a `unit`, null where a cell is unreadable. `kind` is `time`, `gap` or `gap_to_next`."""

    column: pl.Series
    kind: str
    unit: Unit
    dated: bool = False  # whether the numbers count from 1970, or from a midnight
    written_unit: Unit | None = None  # the file's own, once the stamps have been shifted
    spread: bool = False  # whether tied stamps have been spread already
    zone: str = "UTC"

    def start(self, good: pl.Series) -> float | None:
        """The seconds since 1970 of the first good row, if the stamps have dates."""
        origin = replace(self, column=self.column.filter(good)).origin()
        return origin / 1e9 if origin is not None and 1_000 * zones.DAY < abs(origin) < 2**33 * 1e9 else None

    def origin(self) -> int | None:
        """The first time in nanoseconds, if the stamps are on a calendar or a wall clock."""
        if self.kind != "time" or not len(values := numbers(self.column, None)):
            return None
        if self.dated:
            return int(self.column.to_frame().min().item())
        first = float(in_seconds(values.min(), self.unit.name)) - 25_569 * 86_400 * (self.unit.name == "d")
        return round(first * 1e6) * 1_000 if units.epoch_unit(np.array([first])) == "s" else None

    def elapsed(self) -> np.ndarray:
        """Each row's seconds after the first."""
        if self.kind == "time":
            return _offsets(self.column, self.unit.name)
        gaps = np.nan_to_num(in_seconds(self.column.cast(pl.Float64).to_numpy(), self.unit.name))
        return np.cumsum(gaps) - (gaps[0] if self.kind == "gap" else gaps)

    def shift(self, seconds: np.ndarray) -> None:
        """Move each time stamp by so many seconds. The stamps become whole nanoseconds, and lose no digit."""
        name, origin = self.column.name, self.origin()
        if self.dated:
            moved = self.column + pl.Series(np.rint(seconds * 1e9)).cast(pl.Int64, strict=False)
        else:
            moved = pl.Series(np.rint((self.elapsed() + seconds) * 1e9)).cast(pl.Int64, strict=False) + (origin or 0)
        self.written_unit = self.unit
        self.column, self.unit, self.dated = moved.rename(name), Unit("ns", ""), origin is not None

    def keep(self, wanted: pl.Series) -> pl.Series:
        """Drop rows, whose gaps go to their neighbours. Returns the rows kept, which include any with a bad gap."""
        if self.kind == "time":
            self.column = self.column.filter(wanted)
            return wanted
        gaps = self.column.cast(pl.Float64).to_numpy()
        marks = wanted.to_numpy() | ~(gaps >= 0)
        rows = np.flatnonzero(marks)
        starts = np.append(rows[0], rows[:-1] + 1) if self.kind == "gap" else rows
        self.column = pl.Series(self.column.name, np.add.reduceat(gaps[: rows[-1] + 1], starts))
        return pl.Series(marks)

    def gaps(self, table: RawTable, good: pl.Series) -> tuple[np.ndarray, np.ndarray | slice]:
        """The gaps, and which of the good rows they lead to."""
        column, title = self.column.filter(good), table.title(self.column.name)
        (unit, _, whole_seconds), written = self.unit, self.written_unit or self.unit
        described = f"in {written.name} ({written.reason})" if written.reason else "which carry their own unit"
        if self.kind == "time":
            table.notes.append(f"gap: from the times in {title}, {described}; the first row has no gap and is dropped")
            schema = table.schema or Schema(in_order=self.written_unit is None)
            gaps, rows = _between(column, unit, schema, table.notes)
            return np.rint(gaps) if whole_seconds else gaps, rows
        gaps = in_seconds(column.cast(pl.Float64).to_numpy(), unit)
        if self.kind == "gap":
            table.notes.append(f"gap: {title}, {described}")
            return gaps, slice(None)
        table.notes.append(f"gap: {title} of the row before, which gives the time to the next event, {described}")
        return gaps[:-1], slice(1, None)


def read_clock(table: RawTable, name: str, kind: str, layout: str | None, options: Options) -> Clock:
    """`layout` names the well-known table that this one resembles, if any."""
    column, schema = table.frame[name], table.schema or Schema()
    zone = options.time_zone or "UTC"
    if options.time_format is not None and column.dtype.is_numeric() and is_whole(column):
        column = column.cast(pl.Int64, strict=False).cast(pl.String)
    if not column.dtype.is_numeric():
        if options.unit is not None and not (name == schema.time and options.unit == schema.unit):
            raise InputError(f"--time-unit is for numbers, but column {name!r} has its own unit; leave it out")
        if column.dtype == pl.Duration:
            stamps = column.dt.total_nanoseconds()
            return Clock(stamps, kind, Unit("ns", ""), dated=units.epoch_unit(numbers(stamps)) == "ns", zone=zone)
        stamps = dates.nanoseconds(column, replace(options, time_zone=options.time_zone or schema.zone), table.notes)
        zone = options.time_zone or dates.zone_of(column, stamps)
        return Clock(stamps.rename(name), kind, Unit("ns", ""), dated=True, zone=zone)
    if options.unit is not None:
        unit = Unit(options.unit, "as given")
    elif name == schema.time and schema.unit is not None:
        unit = Unit(schema.unit, "as the format defines")
    elif len(values := numbers(column, None)) < 1 + (kind == "time"):
        unit = Unit("s", "assumed")  # the rows are refused later, with the reason
    else:
        with np.errstate(all="ignore"):
            unit = units.of_stamps(values, name, layout) if kind == "time" else units.of_gaps(values, name)
    return Clock(column, kind, unit, zone=zone)


def _offsets(stamps: pl.Series, unit: str) -> np.ndarray:
    stamps = stamps.fill_nan(None) if stamps.dtype.is_float() else stamps
    offsets = stamps.to_frame().select(pl.all() - pl.all().min()).to_series().cast(pl.Float64).to_numpy()
    return in_seconds(_without_noise(offsets, stamps.to_numpy()) if stamps.dtype.is_float() else offsets, unit)


def _between(stamps: pl.Series, unit: str, schema: Schema, notes: list[str]) -> tuple[np.ndarray, np.ndarray | slice]:
    """The gaps, and the rows that they lead to: all but the earliest, in order of time."""
    steps = _steps(stamps)
    if not (backwards := int((steps < 0).sum())):
        return _steady(in_seconds(steps, unit), schema, notes), slice(1, None)
    if backwards > 1 and not (steps > 0).any():
        notes.append("the rows run from newest to oldest; reversed")
        return in_seconds(-steps[::-1] + 0.0, unit), slice(-2, None, -1)
    order = stamps.to_frame("stamp").with_row_index().sort("stamp", maintain_order=True)["index"].to_numpy()
    notes.append(f"time steps backwards at {counted(backwards, 'row')}; sorted by time")
    gaps, furthest = in_seconds(_steps(stamps.gather(order)), unit), in_seconds(-steps.min(), unit)
    if schema.in_order and (furthest > max(1.0, 20 * gaps.mean()) or furthest > gaps.sum() / 2):
        warn(
            f"time steps back by up to {furthest:.6g} s, and the rows were sorted; if the clock was reset or the "
            "file joins several traces, split it first"
        )
    return _steady(gaps, schema, notes), order[1:]


def _steps(stamps: pl.Series) -> np.ndarray:
    if stamps.dtype.is_integer():
        return stamps.cast(pl.Int128).diff().slice(1).cast(pl.Float64).to_numpy()
    if stamps.dtype.is_decimal():
        return stamps.diff().slice(1).cast(pl.Float64).to_numpy()
    values = stamps.to_numpy()
    return _without_noise(np.diff(values.astype(np.float64)), values)


def _without_noise(steps: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """Digits below the stamps' own precision are noise, which would make equal gaps differ."""
    noise = 2 * float(np.spacing(np.nanmax(np.abs(stamps), initial=0)))
    digits = math.floor(-math.log10(noise)) if 0 < noise < math.inf else 0
    return np.round(steps, digits) + 0.0 if 0 < digits < 23 and stamps.dtype == np.float64 else steps


def _steady(gaps: np.ndarray, schema: Schema, notes: list[str]) -> np.ndarray:
    """Stamps of a constant rate such as 30 a second are rounded in print, which is no jitter."""
    low, high = gaps.min(), gaps.max()
    rounding = max(1e-6 * low, min(1.5 * (schema.tick or 0), 1e-3 * low))
    if 0 < high - low < rounding and len(gaps) > 10 and len(np.unique(gaps)) <= 3:
        notes.append("the gaps differ only by the rounding of the stamps; taken as constant")
        return np.full_like(gaps, gaps.mean())
    return gaps
