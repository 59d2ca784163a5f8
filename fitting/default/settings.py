"""The tuned numbers of the default fit. Every stage takes them as an argument.

A *budget* bounds time, memory or the size of a file, and was not tuned for fidelity. A *choice* was set by judgement
and not varied. The other numbers say what they were measured on; "the traces" are those of docs/evidence/fidelity.md.
Numbers that give a saved model its meaning, such as the length of a block, stand beside the model and never change.
"""

import math
from typing import NamedTuple


class SelectionSettings(NamedTuple):
    """How candidates are compared. All are choices."""

    least_events: int = 600
    """A shorter trace gets a linear model, since a network would learn it by heart."""
    aims: tuple[float, ...] = (math.inf, math.inf, 0.06, 0.1, 0.03)
    """For the logs of the typical and the worst factor of delay, a rank correlation, the classifier's AUC over 0.5 and
    the distance of the laws. The delay of one recording is too much chance to choose a model by."""
    noise: float = 2.5
    """No aim is stricter than this over the root of the trace's length."""
    cycle_misses: float = 1.6
    cycle_worth: float = 1.2
    """A cycle stays if its model is within that multiple of the aims, or at most this many times as bad as without."""


class PeriodSettings(NamedTuple):
    """The search for seasons, cycles and repeating kinds. All are choices, which find nothing in the tests' noise."""

    false_alarms: float = 0.004
    """The share of traces in which chance passes for a period, or in a short trace for a correlation."""
    false_harmonics: float = 0.15
    """The share of periods whose shape keeps a harmonic that is only chance."""
    nearly_best: float = 0.97
    """A shorter period wins if it explains this share of what the best does."""
    level_widths: tuple[int, int] = (65, 9)
    """The frequencies in the running median that gives the level of chance: in general, and near 0."""
    least_cycles: int = 4
    many_cycles: int = 12
    """The cycles that a season or labels need, and those that kinds of value or a resonance need."""
    least_share: float = 0.03
    clear_share: float = 0.2
    """The variance that a season or a resonance must explain, and that kinds or a multiple of a period must."""
    longest_season: int = 2016
    """A week of five-minute counts."""
    most_clipped: float = 0.05
    burst_factor: float = 4
    """The largest share of values that are clipped as spikes, and the multiple of the mean that is a burst."""
    least_factor: float = 0.02
    """The deepest trough of a season or a cycle."""


class ClockSettings(NamedTuple):
    """Which patterns in the rate of events are cycles on the clock. All are choices."""

    even_gaps: float = 0.3
    """Gaps whose deviation is under this share of their mean have no such cycle."""
    least_cycles: float = 2.9
    least_slots: int = 16
    cycles_off: float = 0.3
    """A period is a harmonic of a usual one, such as a day, if the two drift apart by less than this over the trace."""
    least_swing: float = 0.2
    """The least deviation of the rate over its mean, for an unusual period."""
    harmonics: int = 84
    """A budget, which resolves an hour of a week."""
    least_days: float = 2
    least_dated_events: int = 200
    """A dated log that has so many days and events gets the calendar."""
    events_per_piece: int = 100
    """A burst's period is cut into pieces of so many events, and so is a calendar's hour, into four at most."""
    least_bursts: int = 8
    least_ticks: int = 5
    least_events: int = 16
    """The periods that a burst needs, the ticks in each, and without dates the events: the texture makes fewer."""
    least_gain: float = 0.03
    least_height: float = 4
    """The nats an event that a burst must foretell, as one of 5% of the events in a second of each minute does, and its
    rate over the mean."""
    least_steady: float = 0.15
    """Without dates, a burst needs steady traffic under it, of this share of the mean rate. Else it is a cycle."""


class LinearSettings(NamedTuple):
    """A pole bank and its repeating kinds of event. The first four are budgets, and the others choices."""

    steps: int = 500
    longest_pattern: int = 600
    most_kinds: int = 8
    most_columns: int = 6
    """With more tables than this, the kinds of a channel share one latent column."""
    share_tolerance: float = 0.02
    """The relative error of a label's share beyond which a pattern takes in scene cuts."""
    most_levels: int = 4
    level_jump: float = 0.04
    """A numeric channel's means are parted into at most so many kinds, at jumps of this share of their range."""
    tested_lags: int = 8
    """A short trace's channels are related if they are at one of these lags."""


class ChannelSettings(NamedTuple):
    """Each channel's table, and the rules between channels. The first two are budgets, and the others choices."""

    knots: int = 1024
    most_totals: int = 3
    """The knots of all tables together, and the channels whose sum over each block the envelope sets."""
    events_per_knot: int = 24
    least_knots: int = 48
    extremes: int = 8
    """So many of the largest values are kept exactly."""
    settled: float = 0.02
    """A season settles a channel if it leaves less than this share of its variance."""
    least_gain: float = 0.05
    """The nats of dependence that fitting a channel as a fraction must save: those of a correlation of 0.3."""
    most_cells: int = 8
    """That dependence is measured on a grid of up to so many cells a side, with as many events in each."""
    least_redrawn: float = 0.005
    """The least share of events whose labels a redraw must correct."""


class TextureSettings(NamedTuple):
    """The texture's network and its training, chosen on the first sixteen traces.

    There a larger network, or more steps, lowered the classifier's AUC by about 0.05 at most.
    """

    shape: tuple[int, int, int, int] = (24, 5, 4, 4)
    wide_shape: tuple[int, int, int, int] = (32, 4, 3, 1)
    wide_channels: int = 4
    """Units, components, near lags and far lags. Past so many channels they follow from the budget of a 128 kB file."""
    total_noise: float = 0.4
    """A stream never meets its totals exactly, so training adds noise to what remains of them, of this many typical
    differences between events. From 0.2 to 0.6 did about equally well."""
    most_extra_weight: float = 100
    extra_share: float = 0.25
    """How much more often a block with a rare total may be seen, and the share of examples that such may add."""
    batch_size: int = 256
    steps_per_root_event: float = 40
    step_range: tuple[int, int] = (2000, 10_000)
    learning_rate: float = 0.015
    second_moment_decay: float = 0.99
    """The learning rate rises for as long as this moment remembers, and then falls to 0 along a cosine."""
    gradient_norm: float = 2.0
    weight_decay: float = 2.8
    """This is divided by the root of the number of events."""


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


class Settings(NamedTuple):
    """All the tuned numbers, in one group for each stage of the fit."""

    search_events: int = 2**16
    sample_events: int = 2**20
    """The budgets of events that are searched for structure, and that a sample of a trace or of streams holds."""
    selection: SelectionSettings = SelectionSettings()
    periods: PeriodSettings = PeriodSettings()
    clock: ClockSettings = ClockSettings()
    linear: LinearSettings = LinearSettings()
    channels: ChannelSettings = ChannelSettings()
    texture: TextureSettings = TextureSettings()
    source: SourceSettings = SourceSettings()


DEFAULTS = Settings()
