"""The profile of the week and the trend, from loads with holes."""

import numpy as np
from jaxtyping import Float

from jtraffic.models.calendar import zones
from jtraffic.models.calendar.profile import Calendar


def estimate_calendar(
    loads: Float[np.ndarray, "steps sources"], times: Float[np.ndarray, " steps"], zone: str
) -> Calendar:
    """Each source's expected load over its mean. `times` are even, in seconds since 1970, and a hole is NaN."""
    period = zones.WEEK if times[-1] - times[0] >= 2 * zones.WEEK else zones.DAY
    bins = max(1, min(round(period / (times[1] - times[0])), period // 900))
    places = np.rint(zones.in_week(times, zone) * bins / period).astype(int) % bins
    totals, counts = np.zeros((2, bins, loads.shape[1]))
    np.add.at(totals, places, np.nan_to_num(loads / np.nanmean(loads, axis=0)))
    np.add.at(counts, places, ~np.isnan(loads))
    profile = np.log(np.where(counts > 0, totals / np.maximum(counts, 1), 1) + 1e-3)
    return Calendar.of(np.tile(profile, (zones.WEEK // period, 1)), times[-1], zone)
