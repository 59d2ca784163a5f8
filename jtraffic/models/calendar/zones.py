"""The wall clock of a time zone. Times are seconds since 1970 in UTC."""

import re
import zoneinfo
from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np
from jaxtyping import ArrayLike, Float

from jtraffic.errors import InputError

HOUR, DAY, WEEK = 3_600, 86_400, 604_800
QUARTER = 900  # clocks change on a quarter of an hour
MONDAY = 4 * DAY  # the first of 1970


def time_zone(zone: str) -> tzinfo:
    """Of a name such as Europe/Vienna, or of an offset such as +02:00."""
    if match := re.fullmatch(r"([+-])([01]\d):([0-5]\d)", zone):
        return timezone(int(f"{match[1]}1") * timedelta(hours=int(match[2]), minutes=int(match[3])))
    try:
        return UTC if zone == "UTC" else zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise InputError(f"the time zone {zone!r} is unknown; give a name such as Europe/Vienna, or UTC") from None


def changes(zone: str, first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
    """The times at which the zone's clocks change, and their seconds east of Greenwich before, between and after."""
    clock = time_zone(zone)

    def east(time: float) -> float:
        offset = (datetime.fromtimestamp(0, UTC) + timedelta(seconds=time)).astimezone(clock).utcoffset()
        return offset.total_seconds() if offset else 0.0

    times, offsets = [], [east(first)]
    for early in range(int(first // QUARTER) * QUARTER, int(last) + 1, WEEK):
        if (offset := east(late := early + WEEK)) != offsets[-1]:
            while late - early > QUARTER:
                middle = (early + late) // (2 * QUARTER) * QUARTER
                early, late = (early, middle) if east(middle) == offset else (middle, late)
            times.append(late)
            offsets.append(offset)
    return np.array(times, float), np.array(offsets)


def on_wall_clock(times: ArrayLike, zone: str) -> Float[np.ndarray, "..."]:
    """Seconds since the Monday of 5 January 1970 began, as the zone's clocks count them."""
    times = np.asarray(times, np.float64)
    moments, offsets = changes(zone, times.min(), times.max())
    return times + offsets[np.searchsorted(moments, times, side="right")] - MONDAY


def in_week(times: ArrayLike, zone: str) -> Float[np.ndarray, "..."]:
    """Seconds since Monday began, on the zone's clocks."""
    return on_wall_clock(times, zone) % WEEK
