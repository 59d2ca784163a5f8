"""Estimators on data. They know no model."""

from jtraffic.stats.buffer import buffer_loss
from jtraffic.stats.correlation import correlation
from jtraffic.stats.delay import fifo_delay
from jtraffic.stats.hurst import estimate_hurst
from jtraffic.stats.moments import joint_moments
from jtraffic.stats.occupancy import queue_lengths
from jtraffic.stats.scaling import periodogram, rescaled_range, variance_time, wavelet_variance
from jtraffic.stats.slots import merge, to_events, to_slots

__all__ = [
    "buffer_loss",
    "correlation",
    "estimate_hurst",
    "fifo_delay",
    "joint_moments",
    "merge",
    "periodogram",
    "queue_lengths",
    "rescaled_range",
    "to_events",
    "to_slots",
    "variance_time",
    "wavelet_variance",
]
