"""The unit of numeric times: from the user, the format, the name, or the span and gaps that each unit would imply."""

import time
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jtraffic.errors import InputError
from jtraffic.messages import warn
from jtraffic.naming import vocabulary

_PER_SECOND = {"ns": 1e9, "us": 1e6, "ms": 1e3, "s": 1.0}
_SECONDS = {"min": 60.0, "h": 3_600.0, "d": 86_400.0}
_YEAR = 365.25 * 86_400
_EPOCH = (4.7e8, 4.1e9)  # the years 1985 to 2100, in seconds since 1970
_WINDOWS_TICKS = {1601: (1.25e17, 1.42e17), 1: (6.3e17, 6.47e17)}  # FILETIME and .NET, from 1997 to 2050
SERIAL_DAYS = (32_874, 54_789)  # 1990 to 2050, as spreadsheets count days
_FRAME_RATES = np.array([12, 15, 20, 24, 25, 30, 48, 50, 60, 90, 100, 120])


class Unit(NamedTuple):
    name: str
    reason: str
    whole_seconds: bool = False  # whether what is finer is only the rounding of the print


def in_seconds(values: np.ndarray, unit: str) -> np.ndarray:
    """Dividing by a whole number rounds once, so that 250 ns is exactly the float 250e-9."""
    if "/" in unit:
        return values * Fraction(unit).numerator / Fraction(unit).denominator
    return values / _PER_SECOND[unit] if unit in _PER_SECOND else values * _SECONDS[unit]


def epoch_unit(values: np.ndarray) -> str | None:
    """The unit in which these are times since 1970. A few stray stamps, such as a zero, do not count."""
    values = values[np.isfinite(values)]
    if not len(values):
        return None
    strays = max(len(values) // 100, len(values) >= 8)
    low, high = np.partition(values, [strays, -1 - strays])[[strays, -1 - strays]]
    return next((unit for unit, by in _PER_SECOND.items() if _EPOCH[0] < low / by <= high / by < _EPOCH[1]), None)


def of_gaps(values: np.ndarray, name: str) -> Unit:
    if unit := vocabulary.unit(name):
        return Unit(unit, "from its name")
    return Unit("s", "--time-unit overrides") if name.casefold() == "gap" else _assumed(values, 0.0)


def of_stamps(values: np.ndarray, name: str, layout: str | None) -> Unit:
    """`layout` names a well-known table that the columns resemble: mooncake, mahimahi, video or indexed video."""
    if unit := vocabulary.unit(name):
        return Unit(unit, "from its name")
    ticks = bool({"pts", "dts", "effort"} & set(vocabulary.words(name))) and "time" not in vocabulary.words(name)
    if ticks and _whole(values):
        return _ticks(values)
    for year, (low, high) in _WINDOWS_TICKS.items():
        if low < np.median(values) < high:
            return _guessed("1/10000000", f"Windows' ticks since the year {year}, by their magnitude")
    low, high = values.min(), values.max()
    if len({epoch_unit(np.array([end])) for end in (low, high)} - {None}) == 2:
        advice = "bring them to one unit, or give --time-unit to take them as they are"
        raise InputError(f"the times {low:.0f} and {high:.0f} look like epochs in different units; {advice}")
    if unit := epoch_unit(values):
        _doubt_epoch(values, unit, name)
        return _guessed(unit, "since 1970, by their magnitude")
    if layout == "mooncake":
        return _of_requests(values)
    if layout == "mahimahi":
        return _guessed("ms", "as in Mahimahi traces")
    if layout is not None and (np.ptp(values) > 2 * len(values) or (_whole(values) and layout == "indexed video")):
        steps = _steps(values)
        # Under four frames a second, at a steady pace, is no video in milliseconds.
        if _whole(values) and len(steps) and 250 < np.median(steps) < 1.1 * np.quantile(steps, 0.2):
            if layout == "video" and not vocabulary.mentions_time(name):
                return _ticks(values)
            step = np.median(steps)
            warn(f"frames {step:,.0f} apart were taken as ms; if they count ticks, give --time-unit 1/90000")
        return _guessed("ms", "as in video frame traces")
    return _serial_dates(values, name) or _assumed(values, float(np.ptp(values)))


def _guessed(name: str, reason: str, whole_seconds: bool = False) -> Unit:
    return Unit(name, f"{reason}; --time-unit overrides", whole_seconds)


def _whole(values: np.ndarray) -> bool:
    return np.array_equal(values, np.rint(values))


def _steps(values: np.ndarray) -> np.ndarray:
    """Between distinct stamps, near the start."""
    return np.diff(np.unique(values[:100_000]))


def _assumed(values: np.ndarray, span: float) -> Unit:
    if _whole(values):
        warn("the times are whole numbers and nothing gives their unit; taken as seconds, which --time-unit overrides")
    elif span > 30 * 86_400 and span > 300 * len(values):
        days = span / 86_400
        warn(f"nothing gives the times' unit; as seconds they span {days:,.0f} days, and --time-unit overrides")
    return _guessed("s", "assumed")


def _doubt_epoch(values: np.ndarray, unit: str, name: str) -> None:
    """A finer count since boot has an epoch's magnitude too, but then implies a slow trace, or a date to come."""
    by, steps = _PER_SECOND[unit], _steps(values)
    if unit == "ns" or not len(steps):
        return
    gap, middle = np.median(steps) / by, np.median(values) / by
    # Samples on a grid of minutes, hours or days may be as slow as they like.
    minutes = np.rint(steps / by / 60).clip(0, 1e9)
    grid = int(np.gcd.reduce(minutes.astype(np.int64))) or 7
    by_calendar = np.mean(abs(steps / by - 60 * minutes) < 1) > 0.9 and not (1_440 % grid and grid % 1_440)
    # The older the date, the fewer such logs are still about: before 2002, before 2016, and since.
    slow = gap > (10 if middle < 1e9 else 60 if middle < 1.45e9 else 600) or gap * len(values) > 3 * _YEAR
    named = {"boot", "uptime", "monotonic", "ktime"} & set(vocabulary.words(name))
    if named or middle > time.time() + _YEAR or (slow and not by_calendar):
        warn(
            f"read as {unit} since 1970, the times fall in {1970 + middle // _YEAR:.0f} and are typically {gap:,.6g} s "
            f"apart; if they count from a boot, give --time-unit us or --time-unit ns (--time-unit {unit} confirms)"
        )


def _of_requests(values: np.ndarray) -> Unit:
    """Mooncake's keys hold whole milliseconds; GuideLLM and vLLM use the same keys for seconds."""
    gap = np.ptp(values) / max(len(values) - 1, 1)
    unit = "ms" if _whole(values) or gap > 20 else "s"
    if 0 < gap < 10 if _whole(values) else gap > 2:
        other = "s" if unit == "ms" else "ms"
        found = f"taken as {unit}, which gives {_PER_SECOND[unit] / gap:.3g} requests a second"
        warn(f"these keys are used with both s and ms; {found}; --time-unit {other} overrides")
    source = "fractions, as in GuideLLM" if unit == "s" else "by the gaps of"
    return _guessed(unit, f"{'whole numbers, as in Mooncake' if _whole(values) else source} traces")


def _ticks(values: np.ndarray) -> Unit:
    """The time base is not in the file, so take a common one that gives a common frame rate."""
    step = int(np.clip(np.median(steps), 1, 1e10)) if len(steps := _steps(values)) else 1
    bases = [30_000, 1_000, 90_000, 1_000_000] if step % 1_001 == 0 else [1_000, 90_000, 1_000_000]
    base = next((base for base in bases if (abs(base / step / _FRAME_RATES - 1) < 0.03).any()), 30 * step)
    warn(
        f"the times count ticks of a time base that the file does not give; guessed --time-unit 1/{base}, or "
        f"{base / step:.4g} frames a second. ffprobe shows the stream's time_base, or prints pts_time in seconds"
    )
    return _guessed(f"1/{base}", "guessed")


def _serial_dates(values: np.ndarray, name: str) -> Unit | None:
    """Days since 1900 have the magnitude of seconds since midnight. Their fractions may tell, being whole seconds."""
    if not SERIAL_DAYS[0] < values.min() <= values.max() < SERIAL_DAYS[1]:
        return None
    distinct = np.unique(values[:100_000])
    # At six decimals a stamp is within 0.05 s of its second, which chance gives one time in ten.
    on_seconds = bool((abs(distinct * 86_400 - np.rint(distinct * 86_400)) < 0.05).all())
    telling = np.count_nonzero(abs(distinct * 200 - np.rint(distinct * 200)) > 1e-6)
    if (on_seconds and telling >= 3) or {"date", "datetime"} & set(vocabulary.words(name)):
        return _guessed("d", "a spreadsheet's serial dates", on_seconds)
    on_milliseconds = (abs(distinct * 86_400_000 - np.rint(distinct * 86_400_000)) < 0.01).all()
    if on_milliseconds and np.count_nonzero(abs(distinct * 1e6 - np.rint(distinct * 1e6)) > 1e-3) >= 3:
        return _guessed("d", "a spreadsheet's serial dates")
    if np.ptp(values) < 1_000 and not _whole(values):
        warn("the times were taken as seconds (--time-unit s); if they are a spreadsheet's dates, give --time-unit d")
    return None
