"""The tuned numbers that only the replica has. They were chosen on the first sixteen traces of the evidence.

The default's settings explain the terms, and hold the numbers that the two fits share.
"""

import math
from typing import NamedTuple

from jtraffic.fitting.default.settings import SelectionSettings, Settings


class LinearTestSettings(NamedTuple):
    """The tests of whether a pole bank can do."""

    surrogates: int = 12
    """A budget."""
    detection: float = 0.57
    delay_factor: float = 1.25
    """No bank is fitted if its surrogates have a larger AUC. No larger typical factor of delay is put down to the
    trace's own chance. Choices."""
    slow_windows: int = 24
    slow_ratio: float = 2.5
    """The least groups in the test for slow variation, and the ratio that chance then passes once in ten thousand."""


class EnvelopeSettings(NamedTuple):
    """The size of an envelope's library of splits, and how freely similar splits stand in for each other."""

    numbers: int = 14_000
    numbers_if_wide: int = 5_000
    """The budget of numbers in the envelope and the season together. Each takes about four bytes of a file."""
    most_stretches: int = 64
    most_splits: int = 128
    """The budgets of stretches on the top level, and of splits on each level."""
    ties: float = 0.1
    """A channel sits on a few values if two events have the same one with more than this chance. A choice."""
    rate_weight: float = 3
    """The weight of a stretch's own rates against its inner shape, in judging which stretches are alike. A choice."""
    swap_shares: tuple[float, ...] = (1.0, 0.5, 0.2)
    """The shares of a level's pairs of similar splits that are tried as swaps, the largest first. A choice."""
    delay_tolerance: float = 0.012
    """The mean log error of delay that all swaps may add: a fifth of the typical error on the sixteen traces."""
    loads: tuple[float, ...] = (0.35, 0.65, 0.8, 0.9)
    trial_blocks: int = 2**17
    """The utilisations at which that error is measured, a choice, and the budget of blocks that are simulated."""


class CalibrationSettings(NamedTuple):
    """How simulation chooses among temperatures and networks."""

    fine_cells_events: int = 5000
    """A shorter trace gets half as many cells for its scores."""
    starts: int = 3
    """The most networks that are trained, each from its own random start. A wide or very long trace gets one."""
    temperatures: tuple[float, ...] = (0.85, 1.0, 0.68, 0.55)
    """A network that follows its own draws strays further than one that follows the trace, so at a temperature of 1
    its correlations come out 0.03 to 0.08 low. The first is kept unless another is better."""
    close_enough: float = 0.04
    """An error of correlation that ends the search. Other random starts seldom beat it."""
    margin: float = 0.003
    """How much less error of correlation a channel needs to take another temperature than the first. A choice."""
    queue_weights: tuple[float, float] = (0.37, 0.095)
    """The weights of the log errors of typical and worst delay, beside errors of correlation. They are half of what the
    fit's aims imply, since a few laps measure a queue roughly."""
    queue_laps: int = 32
    simulated_events: int = 6 * 2**16
    search_events: int = 2**19
    """Budgets: the laps of the envelope that feed that queue, the least events in one simulation, and the length past
    which a trace keeps the first network and temperature."""


class ReplicaSettings(NamedTuple):
    """The medians of a model with a texture lie just within the `aims`."""

    shared: Settings = Settings(selection=SelectionSettings(aims=(math.log(1.07), math.log(1.3), 0.05, 0.07, 0.015)))
    linear: LinearTestSettings = LinearTestSettings()
    envelope: EnvelopeSettings = EnvelopeSettings()
    calibration: CalibrationSettings = CalibrationSettings()


REPLICA = ReplicaSettings()
