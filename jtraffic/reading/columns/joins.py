"""Make one column of times from several, and from dates and clocks that are written as digits, such as 20240131."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl

from jtraffic.messages import warn
from jtraffic.naming import vocabulary
from jtraffic.reading.columns import dates, units
from jtraffic.reading.options import UNSTAMPED, Options
from jtraffic.reading.table import RawTable, Schema, is_countable, is_whole, numbers

_PARTS = {"ms": 10**3, "us": 10**6, "ns": 10**9}
_DATE_WORDS = {"date", "day", "datum", "dt", "ds", "month", "period", "yymmdd", "yyyymm", "yyyymmdd"}
_OF_NAMED_DATES = {6: ["%y%m%d", "%d%m%y", "%m%d%y", "%Y%m"], 8: ["%Y%m%d", "%d%m%Y", "%m%d%Y"]}
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
_WRITTEN_DATE = r"^\[?\d+[-/.]\w+[-/.]\d+$"


def join_times(table: RawTable, options: Options) -> None:
    if options.unit is None and options.time_format is None and (table.schema is None or table.schema.keeps_others):
        _read_dates(table, options)
    _join_date_and_time(table)
    if options.unit is None and table.schema is None and not options.given(*UNSTAMPED):
        _join_clock(table, options)
    if options.time_format is None:
        _join_bracketed_zone(table)
    if options.unit in (None, "s") and not options.given(*UNSTAMPED, "time_format"):
        _join_fraction(table, options)
    # An option may still select or group by a part.
    for name in [name for name, why in table.unusable.items() if why.startswith("joined") and options.mentions(name)]:
        del table.unusable[name]


def _join_date_and_time(table: RawTable) -> None:
    texts = [x.drop_nulls().head(20).cast(pl.String) for x in table.frame if x.dtype in (pl.String, pl.Date, pl.Time)]
    days = [cells.name for cells in texts if cells.str.contains(_WRITTEN_DATE).sum() > 0.7 * len(cells)]
    hours = [cells.name for cells in texts if cells.str.contains(r"^\d\d?:\d\d").sum() > 0.7 * len(cells)]
    if len(days) == len(hours) == 1:
        joined = table.frame[days[0]].cast(pl.String) + " " + table.frame[hours[0]].cast(pl.String)
        table.join(joined.alias(hours[0]), days[0])


def _join_bracketed_zone(table: RawTable) -> None:
    """Spaces cut `[10/Oct/2000:13:55:36 -0700]` in two."""
    for stamp, zone in pairwise(table.frame):
        opened = stamp.dtype == pl.String and re.fullmatch(r"\[[^\]]+", stamp[0] or "")
        if opened and re.fullmatch(r"([+-]\d\d:?\d\d|[A-Z]{1,5})\]", str(zone[0])):
            table.join(stamp + " " + zone.cast(pl.String), zone.name)


def _join_fraction(table: RawTable, options: Options) -> None:
    """Whole seconds beside their micro- or nanoseconds, as a `timeval` or a `timespec` holds them."""
    if table.schema is not None or "stream" in table.unusable:
        return
    pairs = list(pairwise(enumerate(table.frame, 1)))
    for (first, seconds), (position, fraction) in pairs + [pair[::-1] for pair in pairs if table.named]:
        if not all(column.dtype.is_numeric() and is_whole(column) for column in (seconds, fraction)):
            continue
        elsewhere = options.time is not None and not Options(time=options.time).mentions(seconds.name, first)
        taken = options.mentions(fraction.name, position) or (options.time is None and options.mentions(seconds.name))
        if not (elsewhere or taken) and (parts := _parts_of_a_second(seconds, fraction, named=table.named)):
            whole, part = (column.cast(pl.Int64, strict=False) for column in (seconds, fraction))
            sound = whole.is_between(-9 * 10**9, 9 * 10**9) & part.is_between(0, parts)
            joined = pl.select(pl.when(sound).then(whole * 10**9 + part * (10**9 // parts))).to_series()
            table.join(joined.cast(pl.Duration("ns")).rename(seconds.name), fraction.name)
            table.schema = Schema(time=seconds.name, unit="s", keeps_others=True)
            return


def _parts_of_a_second(seconds: pl.Series, fraction: pl.Series, *, named: bool) -> int | None:
    both = pl.DataFrame([seconds, fraction]).head(100_000).cast(pl.Float64).fill_nan(None).drop_nulls()
    coarse, fine = map(numbers, both)
    if len(coarse) != len(fine) or len(fine) < 2 or fine.min() < 0 or np.mean(np.diff(coarse) >= 0) < 0.9:
        return None
    # Within one second a fraction rises, where any other column goes up and down.
    within = np.diff(fine)[np.diff(coarse) == 0]
    rises = len(within) >= 6 and np.mean(within >= 0) > 0.9 and np.mean(within > 0) > 0.3
    if not named:
        wraps = (np.diff(fine) < 0).any()
        parts = next((parts for parts in (10**6, 10**9) if parts / 2 < fine.max() < parts), None)
        return parts if rises and wraps else None
    parts = _PARTS.get(vocabulary.unit(fraction.name) or "")
    stems = [set(vocabulary.words(column.name)) - set(vocabulary.UNITS) for column in (seconds, fraction)]
    in_seconds = vocabulary.unit(seconds.name) == "s"
    clock = vocabulary.mentions_time(seconds.name) or stems[0] <= {"tv"} or units.epoch_unit(coarse) == "s"
    if not (parts and clock and fine.max() < parts and vocabulary.unit(seconds.name) in (None, "s")):
        return None
    if not stems[1] <= stems[0] | {"frac", "fraction", "sub", "time", "ts"}:
        return None
    paired = stems[0] == stems[1] and (in_seconds or bool(stems[0]))
    untold = in_seconds and len(within) < 6 and parts > 10**3  # a bare `ms` is as often a duration
    return parts if rises or paired or untold else None


def _read_dates(table: RawTable, options: Options) -> None:
    """Give such columns a type of dates, unless the user has said that they are numbers or labels."""
    claims = replace(options, time=None, where=None)
    for position, column in enumerate(table.frame, 1):
        free = column.dtype.is_numeric() and not claims.mentions(column.name, position)
        if free and not vocabulary.mentions_size(column.name) and (read := _as_dates(column, table)) is not None:
            table.frame = table.frame.with_columns(read)
    names = {column.name.casefold(): column.name for column in table.frame if column.dtype.is_numeric()}
    if {"year", "month", "day"} <= set(names) and not any(map(vocabulary.is_time, table.frame.columns)):
        fields = [
            pl.col(names[part]).cast(pl.Int64, strict=False) if part in names else pl.lit(0) for part in _DATE_PARTS
        ]
        written = table.frame.select(date=pl.format("{}-{}-{} {}:{}:{}", *fields)).to_series()
        joined = written.str.to_datetime("%Y-%m-%d %H:%M:%S", time_unit="us", strict=False)
        if 2 * joined.count() > len(joined) and not options.given("time", *UNSTAMPED):
            table.join(joined, *(names[part] for part in _DATE_PARTS if part in names))


def _as_dates(column: pl.Series, table: RawTable) -> pl.Series | None:
    """Any column may start with the year. One that is named as a date, or leads a clock, may have another layout."""
    if not len(values := numbers(column, 1_000)) or not 10_100 < (largest := np.median(values)) < 2.1e16:
        return None
    width, named = len(str(int(largest))), bool(_DATE_WORDS & set(vocabulary.words(column.name)))
    if named and width <= 8 and not units.SERIAL_DAYS[0] < largest < units.SERIAL_DAYS[1]:
        width += width % 2
        layouts = _OF_NAMED_DATES[width]
    elif width <= 6 and _leads_a_clock(column, table):
        width, layouts = 6, _OF_NAMED_DATES[6][:3]
    elif width in (8, 10, 12, 14, 17) and 1970 <= largest / 10 ** (width - 4) < 2100:
        layouts = ["%Y%m%d"]
    else:
        return None
    if width != 14 and not is_whole(column):
        return None
    digits = _digits(column).str.splitn(".", 2).struct.unnest()
    whole = digits.to_series(0).str.zfill(width)
    days, clock = whole.str.head(8), whole.str.slice(8) + (digits.to_series(1).fill_null("") if width == 14 else "")
    clock = clock.str.pad_end(15, "0").str.head(15)
    readings = {}
    for layout in layouts:
        first, more = ("01", "%d") if layout == "%Y%m" else ("", "")
        text, full = days + first + " " + clock, f"{layout}{more} %H%M%S%9f"
        if text.head(1_000).str.to_datetime(full, time_unit="us", strict=False).count() >= 0.99 * len(values):
            read = text.str.to_datetime(full, time_unit="us", strict=False)
            if read.dt.year().is_between(1970, 2099).sum() >= 0.99 * column.count():
                readings[layout] = read
    if not readings:
        return None
    spans = {layout: np.ptp(numbers(read.to_physical(), None)) for layout, read in readings.items()}
    best = "%Y%m%d" if "%Y%m%d" in spans else min(spans, key=spans.__getitem__)
    best = "%Y%m" if "%Y%m" in spans and "date" not in column.name.casefold() else best
    if best != "%Y%m%d" and len(set(spans.values())) > 1:
        advice = f"--time-format '{best} %H%M%S' confirms that with a clock of digits, and another layout overrides"
        warn(f"took the dates in {column.name!r} as '{best}'; {advice}")
    return (readings[best].dt.date() if width <= 8 else readings[best]).rename(column.name)


def _leads_a_clock(column: pl.Series, table: RawTable) -> bool:
    """Whether, with no header, the next column has hours, minutes and seconds that rise while this one stays."""
    clock = dict(zip(table.frame.columns, table.frame.get_columns()[1:], strict=False)).get(column.name)
    if table.named or clock is None or not clock.dtype.is_numeric() or numbers(clock).max(initial=0) <= 2_400:
        return False
    return _seconds_of_day(clock, column, named=False) is not None


def _join_clock(table: RawTable, options: Options) -> None:
    """A date, and a number that is named as its time of day or that follows it and rises within each day."""
    days = [column for column in table.frame if _is_date(column, table, options) and column.name not in table.unusable]
    if len(days) != 1:
        return
    date, claims = days[0], replace(options, time=None, where=None)
    for position, column in enumerate(table.frame, 1):
        if column.name == date.name or not is_countable(column) or claims.mentions(column.name, position):
            continue
        is_time = vocabulary.is_time(column.name)
        named = is_time or re.fullmatch(r"(?i)hour(.of.day)?|hr|clock|hhmm(ss)?", column.name) is not None
        follows = position > 1 and table.frame.columns[position - 2] == date.name
        if options.time_format is not None:
            if (named or (follows and not table.named)) and column.dtype.is_numeric() and is_whole(column):
                clock = _digits(column).str.zfill(6 if re.search("%[ST]", options.time_format) else 4)
                written, local = _digits(date).str.zfill(6) + " " + clock, replace(options, time_zone="UTC")
                table.join(dates.nanoseconds(written, local, []).cast(pl.Datetime("ns")).rename(column.name), date.name)
                return
        elif (named or follows) and (seconds := _seconds_of_day(column, date, named=named)) is not None:
            name, spent = column.name if is_time else f"{date.name} {column.name}", [date.name, column.name]
            if minute := table.first_numeric("minute", "Minute"):
                seconds = seconds + 60 * table.frame[minute].cast(pl.Float64).to_numpy() * (seconds % 3_600 == 0)
                spent.append(minute)
            since = pl.Series(np.rint(seconds * 1e6) * 1e3).cast(pl.Int64, strict=False)
            joined = dates.nanoseconds(date, Options(time_zone="UTC"), []) + since
            table.join(joined.cast(pl.Datetime("ns")).rename(name), *(part for part in spent if part != name))
            return


def _digits(column: pl.Series) -> pl.Series:
    """A float would gain digits on its way to a decimal."""
    return (column.cast(pl.Int64, strict=False) if column.dtype.is_float() else column).cast(pl.String)


def _is_date(column: pl.Series, table: RawTable, options: Options) -> bool:
    if column.dtype == pl.String:
        return bool(column.drop_nulls().head(20).str.contains(_WRITTEN_DATE).all())
    if options.time_format is None or not column.dtype.is_numeric():
        return column.dtype == pl.Date
    return column.name.casefold() == "date" or (" " in options.time_format and _leads_a_clock(column, table))


def _seconds_of_day(column: pl.Series, date: pl.Series, *, named: bool) -> np.ndarray | None:
    """The digits are hours, then minutes, seconds and milliseconds as far as they go, or else seconds of the day."""
    if column.dtype == pl.Duration:
        seconds = column.dt.total_microseconds().to_numpy() / 1e6
        return seconds if named and np.nanmax(seconds) <= 86_400 else None
    values = column.cast(pl.Float64).to_numpy()
    if not len(known := values[np.isfinite(values)]) or known.min() < 0 or (largest := known.max()) > 235_960_000:
        return None
    steps = np.diff(values)[(date == date.shift()).fill_null(False).to_numpy()[1:]]
    rises = len(steps) >= 2 and np.mean(steps >= 0) > 0.9 and np.mean(steps > 0) > 0.1
    places = 10_000 if largest <= 24 else 100 if largest <= 2_400 else 1
    padded = values / 1_000 if largest > 235_960 else values * places
    hours, minutes, seconds = padded // 10_000, padded // 100 % 100, padded % 100
    unit, fractions = vocabulary.unit(column.name), (known % 1).any()
    if unit not in (None, "h") or (minutes > 59).any() or (seconds >= 61).any() or (places > 1 and fractions):
        wraps = rises and (np.diff(known) < -43_200).any()
        return values if named and wraps and largest <= 86_400 and unit in (None, "s") else None
    # Small numbers beside a date may as well be durations or counts, unless they rise through each day.
    doubtful = places > 1 and (vocabulary.is_time(column.name) or not named)
    if (doubtful or not named) and not (rises and (named or places == 1 or len(known) > 20)):
        return None
    if doubtful:
        layout = "HH" if largest <= 24 else "HHMM"
        warn(f"took {column.name!r} for the time of day, as {layout}; --time-format overrides")
    return hours * 3_600 + minutes * 60 + seconds
