"""The tuned numbers of the model of the source. Those that it shares with the replica are in the folder above.

"The corpus" is the sixteen traces of docs/evidence/fidelity.md, each fitted on one half and judged on the other, both
ways round, and again in quarters. "The known sources" are simulated ones, of which any number of recordings can
be had. Budgets and choices are as above.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class TailSettings:
    """Whether a law goes on past its largest value, and how. All are choices, checked on the known sources."""

    values_per_root: float = 0.5
    value_range: tuple[int, int] = (8, 200)
    """A tail is fitted to this many values for each root of the trace's length, within this range."""
    ties_at_limit: int = 3
    """The largest value is a limit if so many rows have it."""
    bounded_shape: float = -0.45
    """A tail is closed if its shape is under this. That of a uniform law is -1, and that of a normal one about -0.2."""
    usual_shape: float = 0.15
    prior_values: int = 14
    """The shape is drawn towards the usual one, which counts as so many values."""
    heaviest_shape: float = 0.85
    """At 1 the mean would be infinite."""
    reach: float = 30
    """No value is rarer than once in so many recordings."""
    body_width: float = 2.2
    """The Gaussian score over which widening fades out."""
    most_widening: float = 1.3
    most_shift: float = 0.5
    """The largest factor on a table's scores, and the largest shift of them that restores its mean."""


@dataclass(frozen=True)
class BankSettings:
    """The poles that a trace shows."""

    slowest_fast: float = 1 / 12
    slow_spans: tuple[float, ...] = (1 / 5, 1 / 2, 2, 8)
    """Time scales as shares of the trace's length. From 1 / 2π on, a pole's natural period is longer than the trace."""
    most_count: float = 200
    """An octave counts as no more changes than this, since blocks are not truly Gaussian. A choice."""
    deviances: tuple[float, float] = (1.2, 2.2)
    """Between these deviances an octave, a quantity goes from white to its own octaves. White noise passes
    the first in one case of twenty, and the second in one of four hundred."""
    tie_errors: float = 2
    """A correlation between quantities that is within so many standard errors of 0 is dropped. A choice."""
    ridge: float = 1e-4
    steps: int = 150
    """The budget of the optimiser."""


@dataclass(frozen=True)
class LevelSettings:
    """The level that differs between recordings, as one recording suggests it.

    Without it, the 90% range of the need holds the corpus' other half about 6 times in 10. Factors from 1.5 to 4 and
    widest shares from 0.24 to 0.3 all give about 8 in 10, and the same proper score. A wider level makes the median
    stream's delays less like the trace's.
    """

    octaves: int = 5
    most_count: float = 30
    usual_slope: float = -0.4
    slope_deviation: float = 0.3
    """The prior on the slope of log variance against log width. White noise has -1, and a level that wanders 0."""
    slopes: tuple[float, float] = (-0.85, -0.5)
    factors: tuple[float, float] = (2.0, 3.5)
    """Between these slopes, the level's deviation goes from the first to the second multiple of the power law's."""
    standard_errors: tuple[float, float] = (1.5, 3.5)
    """The level fades in as the slow octaves stand so far above white noise."""
    widest_share: float = 0.27
    """The deviation of the logarithm of the load at which the guess levels off."""
    widest_total: float = 1.0
    widest_rank: float = 0.4
    """The same limit on the score of a total, and on that of a rank. Choices."""
    tie_share: float = 0.25
    """The levels of two quantities get this share of the correlation of their slow octaves. A choice."""


@dataclass(frozen=True)
class CurveSettings:
    """The curves from scores to rates."""

    body: float = 1.3
    """The score at which the excess begins. With no excess, rare blocks become common in some streams, and on
    the corpus' `movie` a classifier's AUC rises from 0.6 to 0.9."""
    tail_per_root: float = 2
    least_tail: int = 16
    """The overlapping blocks to which a total's tail is fitted. Choices."""
    prior_blocks: int = 120
    """How many of them the shape of the events' own tail counts as. Where the two tails disagree, the known source with
    heavy sizes gets up to three times its true spread."""
    knots_per_root: float = 0.7
    knot_range: tuple[int, int] = (3, 12)
    rank_reach: float = 2.6
    smoothing: float = 0.5
    scale_prior_blocks: int = 2
    """The regression of a mean rank on its total. Choices."""


@dataclass(frozen=True)
class QueueSettings:
    """The tuning on a queue. For a queue of blocks, it takes the corpus' typical factor of delay from 1.4 to 1.25."""

    loads: tuple[float, ...] = (0.2, 0.35, 0.5, 0.65, 0.8, 0.9)
    likelihood_weight: float = 0.05
    most_count: float = 30
    ridge: float = 0.03
    """What holds the gains back. With less, the order of events suffers on the corpus, and a known source's model
    learns the chance of its recording."""
    tie_unit: float = 0.25
    """How far the tie between the gap and the work moves for the cost of a gain of e."""
    least_within: float = 0.15
    steps: int = 3
    dampings: tuple[float, ...] = (0.02, 0.06, 0.2)
    probe: float = 0.25
    longest_step: float = 0.7
    blocks: int = 2**15
    stream_range: tuple[int, int] = (24, 128)
    longest_piece: int = 2**12
    most_pieces: int = 24
    """The budgets of simulated blocks and streams, and of the trace's blocks."""


@dataclass(frozen=True)
class SourceSettings:
    tails: TailSettings = TailSettings()
    bank: BankSettings = BankSettings()
    level: LevelSettings = LevelSettings()
    curves: CurveSettings = CurveSettings()
    queue: QueueSettings = QueueSettings()
    aims: tuple[float, ...] = (math.inf, math.inf, 0.06, 0.1, 0.03)
    """In place of the replica's `aims`. The delay of one recording is too much chance to choose a model by."""
    temperatures: tuple[float, ...] = (0.85, 1.0, 0.7)
    close_enough: float = 0.04
    margin: float = 0.005
    """Unless the first temperature brings every rank correlation so close, a channel takes another that is better by
    the margin."""
    tail_draws: int = 150
    """So many of the highest simulated draws are too few to set a tail by. A choice."""
    pooled_runs: int = 1024
    typical_events: int = 2**18
    """The budgets of the runs that set the laws, and of the events that choose a temperature."""


SOURCE = SourceSettings()
