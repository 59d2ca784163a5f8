"""Read date-times and times of day, in whatever zone, as nanoseconds."""

import re
from contextlib import suppress
from typing import Literal

import polars as pl

from jtraffic.errors import InputError, refusing
from jtraffic.messages import warn
from jtraffic.reading.columns import zones
from jtraffic.reading.columns.zones import DAY, HOUR, spread_sample
from jtraffic.reading.options import Options
from jtraffic.reading.text.cells import look_like_stamps

_DATES = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d/%b/%Y"]
_DATES += ["%d-%b-%Y", "%d %b %Y", "%b %d, %Y", "%b %d %Y", "%B %d, %Y", "%d %B %Y", "%a, %d %b %Y", "%Y%m%d"]
_CLOCKS = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"]
_FORMATS = [f"{date}{joint}{clock}" for date in _DATES for joint in (" ", "T", ":", ", ") for clock in _CLOCKS]
_FORMATS += [*_DATES, "%a %b %d %H:%M:%S%.f %Y", "%a %b %d %Y %H:%M:%S%.f"]
_FORMATS += [f"%Y%m%d{joint}%H%M%S%.f" for joint in ("T", " ", "_", "-", "")]
_FORMATS += [layout.replace("%Y", "%y") for layout in _FORMATS if re.match(r"%[dm].%[dmb].%Y( |$)", layout)]
_EITHER_FIRST = r"0?([1-9]|1[0-2])[-/]0?([1-9]|1[0-2])[-/]"  # the day or the month
_TIME_ALONE = r"^(\d{1,6}):([0-5]\d)(?::([0-5]\d|60))?(?:\.(\d{1,9})\d*)?$"


def nanoseconds(column: pl.Series, options: Options, notes: list[str]) -> pl.Series:
    """Nanoseconds since some origin; null where a cell is no date-time."""
    if column.dtype == pl.Time:
        return _past_midnight(column.cast(pl.Int64), notes)
    if column.dtype.is_temporal():
        if getattr(column.dtype, "time_zone", None):
            return column.dt.epoch("ns")
        return zones.from_local(column.cast(pl.Datetime("ns"), strict=False).to_physical(), options, notes)
    column = column.cast(pl.String)
    if options.time_format is not None:
        return _as_told(column, options, notes)
    repeats = column.head(10_000).rle_id().max() < min(len(column), 10_000) // 2  # type: ignore[operator]
    if len(column) > 10_000 and repeats:  # a busy log in whole seconds
        return _from_text(column.rle().struct.field("value"), options, notes).gather(column.rle_id())
    return _from_text(column, options, notes)


def zone_of(column: pl.Series, stamps: pl.Series) -> str:
    """The zone that a column's date-times name, given their nanoseconds. It is UTC if they name none."""
    if column.dtype.is_temporal():
        return getattr(column.dtype, "time_zone", None) or "UTC"
    read = stamps.is_not_null()
    try:
        east = zones.split(_tidy(spread_sample(column.filter(read)).cast(pl.String)))[1]
    except InputError:  # which only --time-format can read
        return "UTC"
    return "UTC" if east is None else zones.with_offsets(spread_sample(stamps), east)


def is_readable(column: pl.Series) -> bool:
    """Whether most of a text column is date-times, or times of day, in a layout that needs no --time-format."""
    sample = spread_sample(column.head(10_000)).cast(pl.String)
    if not look_like_stamps(sample):
        return False
    try:
        sample = zones.split(_tidy(sample))[0]
    except InputError:
        return True  # of an unknown zone, which the reading will name
    if 2 * sample.str.contains(_TIME_ALONE + r"|^\d\d?:\d\d[\d:.]* ?[AaPp][Mm]$").sum() > len(sample):
        return True
    return any(_fits(sample, layout) for layout in _FORMATS)


def are_shared_days(column: pl.Series) -> bool:
    """Whether a column holds days with no time, which most rows share with others."""
    cells = column.head(10_000)
    days = cells.dtype == pl.Date or (cells.dtype == pl.String and not cells.str.contains(r"\d:\d\d").any())
    return days and 2 * cells.n_unique() < len(cells)


def moment(text: str, flag: str, stamps: pl.Series, origin: int, options: Options) -> int:
    """A user's date-time, or time of day, on the scale of `stamps`, of which `origin` is the earliest.

    Without a zone it is in the stamps' own, or else in --time-zone or UTC.
    """
    cell, east = zones.split(_tidy(pl.Series([text.strip()])))
    if east is None and stamps.dtype == pl.String and options.time_format is None:
        east = zones.split(_tidy(stamps.drop_nulls().head(1)))[1]
    shift = 0 if east is None else east[0] or 0
    zone = getattr(stamps.dtype, "time_zone", None) or options.time_zone
    local = Options(time_zone=zone if east is None else None)
    with suppress(InputError):
        if cell.str.contains(_TIME_ALONE).all():
            since_midnight = _times_alone(cell, [], minutes=False)[0]
            midnight = (origin + shift) // DAY * DAY
            if origin > 1_000 * DAY and local.time_zone:
                day = pl.Series([origin]).cast(pl.Datetime("ns", "UTC")).dt.convert_time_zone(local.time_zone)
                midnight = day.dt.truncate("1d").dt.epoch("ns")[0]
            found = midnight + since_midnight - shift
            return found + DAY * (found < origin - DAY // 2)
        if origin > 1_000 * DAY or origin < -DAY:
            if (either := re.match(_EITHER_FIRST, cell[0] or "")) and either[1] != either[2]:
                warn(f"{flag}: took {text!r} as day, month and year; write it as in 2024-03-05 to leave no doubt")
            return zones.from_local(_parse(cell), local, [])[0] - shift
    raise InputError(f"{flag}: {text!r} is no time on the trace's clock; write 2024-03-05 10:00:00, or 10:00:00")


def _from_text(column: pl.Series, options: Options, notes: list[str]) -> pl.Series:
    column, offsets = zones.split(_tidy(column))
    sample = spread_sample(column)
    if 2 * sample.str.contains(_TIME_ALONE).sum() > len(sample):
        times = _times_alone(column, notes, minutes=_are_minutes(column))
        return times if offsets is None else _past_midnight(times - offsets, notes)
    for clock in _CLOCKS[2:]:
        if _fits(pl.Series(["2000-01-01 "]) + sample, f"%Y-%m-%d {clock}"):
            times = column.str.to_time(clock, strict=False).cast(pl.Int64)
            return _past_midnight(times if offsets is None else times - offsets, notes)
    local = _parse(column)
    return zones.from_local(local, options, notes) if offsets is None else local - offsets


def _tidy(column: pl.Series) -> pl.Series:
    """Without brackets and decimal commas, and with any zone in words as an offset or not at all."""
    if spread_sample(column).str.starts_with("[").any():
        column = column.str.strip_chars("[]")
    if spread_sample(column).str.contains(r":\d\d,\d").any():
        column = column.str.replace(r"(:\d\d),(\d)", "${1}.${2}")
    return zones.words_to_offsets(column)


def _are_minutes(column: pl.Series) -> bool:
    """Whether stamps such as 00:08 are minutes and seconds, and not hours and minutes."""
    first, _, third, fraction = column.str.extract_groups(_TIME_ALONE).struct.unnest()
    if third.count():
        return False
    leading = first.cast(pl.Int64).drop_nulls()
    if fraction.count() or (leading > 24).any():
        return True
    if not ((leading.shift() >= 20) & (leading < 4)).any():  # which is how hours pass midnight
        warn(
            f"times such as {spread_sample(column)[-1]!r} were taken as hours and minutes (--time-format '%H:%M'); "
            "for minutes and seconds give --time-format '%M:%S'"
        )
    return False


def _times_alone(column: pl.Series, notes: list[str], *, minutes: bool) -> pl.Series:
    """Times of day, or times elapsed, whose first field may then pass 24 or 60."""
    *fields, fraction = column.str.extract_groups(_TIME_ALONE).struct.unnest()
    first, second, third = (field.cast(pl.Int64) for field in fields)
    seconds = first * 60 + second if minutes else first * 3_600 + second * 60 + third.fill_null(0)
    times = seconds * 10**9 + fraction.str.pad_end(9, "0").cast(pl.Int64).fill_null(0)
    if minutes:
        notes.append("the times are minutes and seconds")
    return _past_midnight(times, notes, HOUR if minutes else DAY)


def _read(column: pl.Series, layout: str) -> pl.Series:
    """A year beyond the reach of nanoseconds wraps round unnoticed, so the extremes are read again in microseconds."""

    def parsed(cells: pl.Series, unit: Literal["us", "ns"]) -> pl.Series:
        return cells.str.to_datetime(layout, time_unit=unit, strict=False, cache=False)

    def in_reach(cells: pl.Series) -> pl.Series:
        return parsed(cells, "us").dt.year().is_between(1700, 2250).fill_null(False)

    moments = parsed(column, "ns")
    if moments.count() and not in_reach(column.gather([moments.arg_min() or 0, moments.arg_max() or 0])).all():
        return pl.select(pl.when(in_reach(column)).then(moments)).to_series()
    return moments


def _fits(sample: pl.Series, layout: str) -> bool:
    return 2 * _read(sample, layout).count() > len(sample)


def _as_told(column: pl.Series, options: Options, notes: list[str]) -> pl.Series:
    layout = str(options.time_format).replace(".%f", "%.f")  # Python's spelling of the fraction
    if re.fullmatch(r"%M:%S(%\.f)?", layout):
        return _times_alone(_tidy(column), notes, minutes=True)
    if layout.endswith("%H"):  # Polars takes no hours without minutes
        column, layout = column + ":00", layout + ":%M"
    if not re.search("%[^HIMSpfTR.369]", layout):  # a time of day alone
        column, layout = "1970-01-01 " + column, "%Y-%m-%d " + layout
        return _past_midnight(_parsed_as_told(column, layout, options).to_physical(), notes)
    if not re.search(r"%[YyCGgsFDvxc+]", layout):  # only differences count, so any year will do, and a leap year best
        month = "" if re.search("%[mbBhj]", layout) else "01 "
        column, layout = f"2000 {month}" + column.str.strip_chars("[]"), f"%Y {month and '%m '}" + layout.strip("[]")
    return nanoseconds(_parsed_as_told(column, layout, options), options, notes)


def _parsed_as_told(column: pl.Series, layout: str, options: Options) -> pl.Series:
    with refusing(pl.exceptions.PolarsError, f"cannot use --time-format {options.time_format!r}: {{reason}}"):
        moments = _read(column, layout)
        if not moments.count():
            moments = _read(_tidy(column), layout)
    if not moments.count():
        cell = re.sub("^(1970-01-01 |2000 (01 )?)", "", str(spread_sample(column).first()))
        raise InputError(f"--time-format {options.time_format!r} does not match {cell!r}")
    return moments


def _parse(column: pl.Series) -> pl.Series:
    sample = spread_sample(column)
    # A layout with the year first is never ambiguous, and is by far the most common.
    common = [layout for layout in _FORMATS[:5] if _fits(sample, layout)]
    layouts = common or [layout for layout in _FORMATS if _fits(sample, layout)]
    if not layouts:
        raise InputError(
            f"cannot read {sample.first()!r} as a time; describe it with --time-format, such as '%d/%m/%Y %H:%M:%S', "
            "or name another column with --time"
        )
    readings = {layout: _read(column, layout).to_physical() for layout in layouts}
    most = max(reading.count() for reading in readings.values())
    (layout, best), *others = [item for item in readings.items() if item[1].count() == most]
    for other, reading in others:
        if not reading.diff().equals(best.diff()):
            raise InputError(
                f"dates such as {sample.first()!r} can be read in two ways that give different gaps; "
                f"choose --time-format '{layout}' or --time-format '{other}'"
            )
    if best.null_count() > column.null_count():  # ISO stamps may drop their seconds, or their time at midnight
        for layout in ("%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M", "%Y-%m-%d"):
            best = best.fill_null(_read(column, layout).to_physical())
    return best


def _past_midnight(times: pl.Series, notes: list[str], turn: int = DAY) -> pl.Series:
    """A clock with no date starts again after each `turn`. A row that is written late may step back over that."""
    steps = times.forward_fill().diff().fill_null(0)
    if (times >= turn + 10**9).any():  # time elapsed, which never turns
        return times
    onward = (steps < -turn // 2).cast(pl.Int64)
    late = (steps > turn - turn // 240) & (onward.cum_sum() > 0)
    turns = (onward - late.cast(pl.Int64)).cum_sum()
    if turns.max():
        passed = "midnight" if turn == DAY else "the hour"
        notes.append(f"the times have no date; taken to pass {passed} {turns.max()!s} time(s)")
    return times + turns * turn
