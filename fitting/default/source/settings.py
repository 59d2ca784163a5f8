"""The tuned numbers of the model of the source, as the settings in the folder above describe them."""

from typing import NamedTuple


class TailSettings(NamedTuple):
    """Whether a law goes on past its largest value, and how. All are choices, checked on simulated sources."""

    values_per_root: float = 0.5
    """A tail is fitted to this many values for each root of the trace's length."""
    ties_at_limit: int = 3
    """The largest value is a limit if so many rows have it."""
    shapes: tuple[float, float, float] = (-0.45, 0.15, 0.85)
    """Under the first shape a tail is closed: a uniform law has -1, and a normal one about -0.2. Otherwise its shape is
    drawn towards the second, and held under the third, since at 1 the mean would be infinite."""
    prior_values: int = 14
    prior_blocks: int = 120
    """What that usual shape counts as, and what the shape of a channel's tail counts as for that of its totals."""
    reach: float = 30
    """No value is rarer than once in so many recordings."""


class CurveSettings(NamedTuple):
    """The curves from scores to rates."""

    body: float = 1.3
    """The score at which the excess begins. With no excess, rare blocks become common in some streams."""
    knots: int = 9
    prior_blocks: float = 1
    """The regression of a mean rank on its total, and the blocks that its smoothness counts as. Choices."""


class DescentSettings(NamedTuple):
    """The fit of the poles' weights."""

    false_memory: float = 0.2
    """A quantity stays white unless its octaves differ by more than chance makes them in this share of traces, or its
    channel has a level. Without the test, the means of a Poisson source's streams vary twice as much as they should."""
    most_count: float = 200
    """An octave counts as no more changes than this, since blocks are not truly Gaussian. A choice."""
    loads: tuple[float, ...] = (0.2, 0.35, 0.5, 0.65, 0.8, 0.9)
    powers: tuple[int, ...] = (1, 3)
    """The queue's utilisations, and the power means of its delays. Choices."""
    queue_weight: float = 900
    order_weight: float = 45_000
    """Of the mean squared errors, beside the log likelihood. On the traces, from 400 to 900 the first brings the
    median delay from 1.29 to 1.25 times the trace's, and from 15,000 to 60,000 the second cuts order by a tenth."""
    steps: tuple[int, int] = (150, 70)
    learning_rate: float = 0.03
    """The budgets of steps in closed form and with simulation, and Adam's rate at the start of each."""


class LevelSettings(NamedTuple):
    """The level that differs between recordings, as one recording suggests it."""

    parts: int = 8
    false_alarms: float = 0.004
    """A channel gets a level if so many parts of the trace differ by more than chance does this often. Choices."""
    floor: float = 0.4
    share: float = 1.0
    """One stream in twenty is shifted by over the floor plus this share of the parts' deviation. On the traces, floors
    from 0.2 to 0.5 have about the same score, and cover from 80% to 90%."""
    power: float = 2
    """The shift is a Gaussian to this power, so most streams are near the trace."""


class SourceSettings(NamedTuple):
    tails: TailSettings = TailSettings()
    curves: CurveSettings = CurveSettings()
    descent: DescentSettings = DescentSettings()
    level: LevelSettings = LevelSettings()
    temperature: float = 0.85
    """A network that follows its own draws strays further than one that follows the trace, which this makes up for."""
    remappings: int = 1
    runs: int = 1024
    """The budgets of the simulations that set the laws, and of the runs in each."""
    tail_draws: int = 150
    most_lacking: float = 0.05
    """So many of their highest draws are too few to set a tail by, and a mean is corrected by at most this. Choices."""
