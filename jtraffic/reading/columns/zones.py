"""Time zones: those that stamps name, and the changes of a local clock."""

import re
import zoneinfo
from datetime import datetime, timedelta

import numpy as np
import polars as pl

from jtraffic.errors import InputError
from jtraffic.reading.options import Options

HOUR = 3_600 * 10**9
DAY = 24 * HOUR
# Hours east of Greenwich. A name that several regions share keeps the gaps and the wall clock right in all.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONES |= {"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONES |= {"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_ZONE_NAME = r"(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|Z|[A-Z]{3,5}"
_ZONE = r"(?i)(\d:\d\d(?:[.,]\d+)?(?: ?[AP]M)?|\d{8}T[\d.]+) ?(" + _ZONE_NAME + ")$"
# A zone in words, as Windows writes it in any language, or in brackets after an offset.
_LONG_ZONE = r"^(.*\d:\d\d(?:[.,]\d+)?(?: ?[AP]M)?(?: (?:GMT|UTC)[+-][\d:]+)?) +([^\d\s+-][^\d]{4,})$"
_SUMMER = r"(?i)daylight|summer|sommer|zomer|été|verano|verão|legale|sommar|letni|летн|夏"
_SLICE_ROWS = 2**19
_POPULOUS = ["Europe/London", "Europe/Berlin", "Europe/Athens", "America/New_York", "America/Chicago", "America/Denver"]
_POPULOUS += ["America/Los_Angeles", "Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland", "America/Santiago"]


def spread_sample(column: pl.Series) -> pl.Series:
    """Some fifty cells from all over a column."""
    filled = column.drop_nulls()
    return filled.gather_every(max(1, len(filled) // 50))


def words_to_offsets(column: pl.Series) -> pl.Series:
    """The stamps, with an offset in place of a zone in words."""
    sample = spread_sample(column)
    if not (sample.str.contains(_LONG_ZONE) & ~sample.str.contains(r"\d ?(?:[AP]M )?[A-Z]{3,5}$")).any():
        return column
    stamps, zones = column.str.extract_groups(_LONG_ZONE).struct.unnest()
    if spread_sample(stamps).str.contains(_ZONE).any():
        return stamps.fill_null(column)
    # Only differences reach the gaps, so all that matters of the name is whether it says summer time.
    names = zones.drop_nulls().unique(maintain_order=True)
    if len(names) > 1 and (len(names) > 2 or names.str.contains(_SUMMER).sum() != 1):
        raise InputError(f"the stamps name the zones {names[0]!r} and {names[1]!r}; write offsets such as +02:00")
    summer = zones.str.contains(_SUMMER).cast(pl.Int8)
    return stamps + (summer - summer.drop_nulls()[0]).replace_strict({0: "+00", 1: "+01", -1: "-01"}, default=None)


def split(column: pl.Series) -> tuple[pl.Series, pl.Series | None]:
    """The stamps without their zones, and each zone's nanoseconds east of Greenwich."""
    if not spread_sample(column).str.contains(_ZONE).any():
        return column, None
    offsets: dict[str, int | None] = {}
    stamps, east = [], []
    for start in range(0, len(column), _SLICE_ROWS):  # each step copies the text
        cells = column.slice(start, _SLICE_ROWS)
        zones = cells.str.extract(f"(?i)({_ZONE_NAME})$")
        offsets |= {name: _offset(name.upper()) for name in zones.drop_nulls().unique().head(1_000)}
        if unknown := [name for name, offset in offsets.items() if offset is None and len(offsets) > 1]:
            raise InputError(f"the time zone {unknown[0]!r} is unknown; write zones as offsets, such as +02:00")
        known = {name: offset or 0 for name, offset in offsets.items()}
        east.append(zones.replace_strict(known, default=None, return_dtype=pl.Int64))
        stamps.append(pl.select(pl.lit(cells).str.strip_suffix(pl.lit(zones)).str.strip_chars_end()).to_series())
    return pl.concat(stamps), pl.concat(east)


def with_offsets(stamps: pl.Series, east: pl.Series) -> str:
    """A zone whose clocks were so far east at these times: the last offset itself, unless summer time changes it."""
    pairs = [pair for pair in zip(stamps, east, strict=True) if None not in pair]
    for name in _POPULOUS if len({offset for _, offset in pairs}) > 1 else ():
        if name in zoneinfo.available_timezones() and all(
            datetime.fromtimestamp(stamp // 10**9, zoneinfo.ZoneInfo(name)).utcoffset() == timedelta(seconds=ns / 1e9)
            for stamp, ns in pairs
        ):
            return name
    hours, minutes = divmod(abs(last := max(pairs, default=(0, 0))[1]) * 60 // HOUR, 60)
    return f"{'-' if last < 0 else '+'}{hours:02}:{minutes:02}" if last and hours < 20 else "UTC"


def _offset(zone: str) -> int | None:
    if match := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        return int(f"{match[1]}1") * (int(match[2]) * 60 + int(match[3] or 0)) * HOUR // 60
    return _ZONES[zone] * HOUR if zone in _ZONES else None


def from_local(local: pl.Series, options: Options, notes: list[str]) -> pl.Series:
    if options.time_zone == "UTC":
        return local
    steps = local.drop_nulls().diff()
    if (steps < 0).sum() > 2 * (steps > 0).sum() + 1:  # newest first, but a change of clocks is told in order of time
        return from_local(local.reverse(), options, notes).reverse()
    if options.time_zone is None:
        _refuse_clock_change(local.drop_nulls().to_numpy())
        return local
    moments = local.cast(pl.Datetime("ns"))
    early, late = (
        moments.dt.replace_time_zone(options.time_zone, ambiguous=choice, non_existent="null").dt.epoch("ns")
        for choice in ("earliest", "latest")
    )
    if (skipped := early.is_null() & local.is_not_null()).any():
        raise InputError(f"clocks in {options.time_zone} never showed {moments.filter(skipped)[0]}; check --time-zone")
    # In the hour that happens twice, the rows after the clock steps back belong to the second pass.
    twice = (early != late).fill_null(False)
    stepped = (local.diff() < -(late - early) // 60).fill_null(False) & twice
    second = pl.DataFrame({"stepped": stepped, "run": twice.rle_id()}).select(pl.col("stepped").cum_sum().over("run"))
    notes.append(f"date-times are local to {options.time_zone}")
    return late.zip_with(second.to_series() > 0, early)


def _refuse_clock_change(local: np.ndarray) -> None:
    """Clocks change by an hour, on a Sunday night in spring or autumn; local stamps then jump or run twice."""
    steps = np.diff(local)
    usual = np.partition(steps, -2)[-2] if len(steps) > 10 else DAY
    forward = (steps >= HOUR) & (steps <= HOUR + 3 * usual) & (usual < HOUR // 2)
    backward = (steps > -HOUR - 1) & (steps < -HOUR // 6) & (np.count_nonzero(steps < 0) < max(2, len(steps) / 100))
    for row in np.flatnonzero(forward | backward):
        moment = np.datetime64(int(local[row + 1]) // 10**9, "s").item()
        if moment.month in (3, 4, 9, 10, 11) and moment.weekday() == 6 and moment.hour <= 4:
            raise InputError(
                f"the clock {'jumps' if steps[row] > 0 else 'steps back'} by {abs(steps[row]) / 6e10:.0f} minutes to "
                f"{moment}, which looks like a change to or from summer time; give the zone, such as "
                "--time-zone Europe/Vienna, or --time-zone UTC to take the stamps as they are"
            )
