"""Estimators on data. They know no model."""

from typing import TYPE_CHECKING

from jtraffic.lazy import load_on_use

if TYPE_CHECKING:
    from jtraffic.stats.buffer import buffer_loss as buffer_loss
    from jtraffic.stats.correlation import correlation as correlation
    from jtraffic.stats.delay import fifo_delay as fifo_delay
    from jtraffic.stats.hurst import estimate_hurst as estimate_hurst
    from jtraffic.stats.moments import joint_moments as joint_moments
    from jtraffic.stats.occupancy import queue_lengths as queue_lengths
    from jtraffic.stats.scaling import periodogram as periodogram
    from jtraffic.stats.scaling import rescaled_range as rescaled_range
    from jtraffic.stats.scaling import variance_time as variance_time
    from jtraffic.stats.scaling import wavelet_variance as wavelet_variance
    from jtraffic.stats.slots import merge as merge
    from jtraffic.stats.slots import to_events as to_events
    from jtraffic.stats.slots import to_slots as to_slots

_HOMES = {
    "buffer_loss": "stats.buffer",
    "correlation": "stats.correlation",
    "estimate_hurst": "stats.hurst",
    "fifo_delay": "stats.delay",
    "joint_moments": "stats.moments",
    "merge": "stats.slots",
    "periodogram": "stats.scaling",
    "queue_lengths": "stats.occupancy",
    "rescaled_range": "stats.scaling",
    "to_events": "stats.slots",
    "to_slots": "stats.slots",
    "variance_time": "stats.scaling",
    "wavelet_variance": "stats.scaling",
}

__all__ = sorted(_HOMES)

load_on_use(__name__, _HOMES)
