"""The profile of the week and the trend, from loads with holes."""

import warnings

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array

from jtraffic.fitting.calendar.days import expected_days
from jtraffic.fitting.calendar.settings import DEFAULTS, Settings
from jtraffic.models.calendar import zones
from jtraffic.models.calendar.profile import Calendar, round_week
from jtraffic.models.calendar.zones import DAY

Loads = Float[np.ndarray, "steps sources"]
Times = Float[np.ndarray, " steps"]

_BINS = 1440, 288, 144, 96, 48, 24  # in a day
_LEAST = 1e-4  # of the mean load, where a profile has none
_AT_ONCE = 16  # sources


def estimate_calendar(loads: Loads, times: Times, zone: str) -> Calendar:
    """Each source's expected load over its mean. `times` are even, in seconds since 1970, and a hole is NaN."""
    recent = times > times[-1] - DEFAULTS.most_days * DAY
    return fit_calendar(loads[recent] / (np.nanmean(loads, axis=0) + 1e-30), times[recent], zone, 1.0, DEFAULTS)[0]


def fit_calendar(loads: Loads, times: Times, zone: str, power: float, settings: Settings) -> tuple[Calendar, Loads]:
    """The calendar of loads with a mean near 1, and the logarithm of its profile at each step, had its day been unseen.

    The days are averaged as that `power` of the load. The profile is that of the week after the history.
    """
    clock, step, sources = zones.on_wall_clock(times, zone), float(np.median(np.diff(times))), loads.shape[1]
    affordable = next((bins for bins in _BINS if 7 * bins * sources <= settings.profile_numbers), _BINS[-1])
    bins = int(np.clip(round(DAY / step), 1, affordable)) if np.ptp(times) >= DAY else 1
    phase = clock[-1] % (DAY / bins)
    places = (clock - phase) * bins / DAY
    nearest = np.floor(places + 0.5 - 1e-6).astype(int)
    cut = _quiet_bin(means_by(nearest % bins, loads**power, bins))
    first_day, last_day = (nearest.min() - cut) // bins, (nearest.max() - cut) // bins
    origin, count = first_day * bins + cut, last_day - first_day + 1

    def by_day(values: Loads) -> np.ndarray:
        return means_by(nearest - origin, values, count * bins).T.reshape(-1, count, bins)

    fade = settings.trend_lasts * max(np.ptp(times) / DAY, 1)
    slope = _trend(by_day(loads**power), settings) / power
    days = by_day((loads / np.exp(slope * fade * np.tanh((times - times[-1])[:, None] / DAY / fade))) ** power)
    weekdays = np.arange(first_day, last_day + 8) % 7
    found = [expected_days(days[at : at + _AT_ONCE], weekdays, settings) for at in range(0, sources, _AT_ONCE)]
    powers = (np.concatenate(part).reshape(sources, -1).T for part in zip(*found, strict=True))
    held_out, coming = (np.log(np.maximum(part, _LEAST**power)) / power for part in powers)
    if np.ptp(times) < DAY:  # too short to tell one day from another
        held_out[:] = coming[:] = coming.mean(axis=0)
    profile = np.roll(coming, (last_day + 1) * bins + cut, axis=0).round(3)
    expected = round_week(held_out, np.clip(places - origin, 0, len(held_out) - 1), len(held_out))
    return Calendar.of(profile, times[-1], zone, slope, fade, phase), expected


def means_by(groups: np.ndarray, values: Loads, count: int) -> Float[np.ndarray, "count sources"]:
    """Of the known values in each group of rows, or NaN."""
    members = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), (count, len(groups)))
    known = members @ ~np.isnan(values)
    return members @ np.nan_to_num(values) / np.where(known > 0, known, np.nan)


def _quiet_bin(usual: Float[np.ndarray, "bins sources"]) -> int:
    """Where days are cut apart, so that Friday's night stays with Friday."""
    bins = len(usual)
    quietest = int(gaussian_filter1d(np.nan_to_num(usual).sum(axis=1), bins / 24, mode="wrap").argmin())
    return quietest - bins if quietest > 0.6 * bins else quietest


def _trend(days: Float[np.ndarray, "sources days bins"], settings: Settings) -> Float[np.ndarray, " sources"]:
    """The logarithm's change in a day, as far as the weeks' levels lie on a line. A wandering level is no trend."""
    seen = 1 - np.isnan(days).mean(axis=2)
    levels = np.log(np.nan_to_num(days).mean(axis=2) / np.maximum(seen, 1e-9) + 0.02)
    levels[seen <= 0.7 * seen.max(axis=1, keepdims=True)] = np.nan
    levels = np.pad(levels, ((0, 0), (-levels.shape[1] % 7, 0)), constant_values=np.nan).reshape(len(days), -1, 7)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # a week with too few days is left out
        weeks = np.nanmedian(levels - np.nanmedian(levels, axis=1, keepdims=True), axis=2)
        weeks[np.isfinite(levels).sum(axis=2) < 3] = np.nan
        ages = np.arange(weeks.shape[1]) * 7.0 + 0 * weeks
        ages, weeks = (each - np.nanmean(each, axis=1, keepdims=True) for each in (ages, weeks))
        spare, squares = np.isfinite(weeks).sum(axis=1) - 2, np.nansum(ages**2, axis=1)
        slope = np.nansum(ages * weeks, axis=1) / squares
        variance = np.nansum((weeks - slope[:, None] * ages) ** 2, axis=1) / spare / squares
        kept = 1 - settings.trend_errors**2 * (0.5 + 2 / spare) * variance / slope**2
    return np.where((spare > 0) & (kept > 0), slope * np.sqrt(abs(kept)), 0)
