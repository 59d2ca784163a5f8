"""Estimators on data. They know no model."""

from jtraffic.stats.buffer import buffer_loss
from jtraffic.stats.correlation import correlation
from jtraffic.stats.delay import fifo_delay
from jtraffic.stats.moments import joint_moments
from jtraffic.stats.occupancy import queue_lengths

__all__ = ["buffer_loss", "correlation", "fifo_delay", "joint_moments", "queue_lengths"]
