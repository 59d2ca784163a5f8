"""The tuned numbers of the default fit, each with what it was measured on.

"The sixteen traces" are those of docs/evidence/fidelity.md. A number that is called a budget bounds time, memory or the
size of a file, and was not tuned for fidelity. A number that is called a choice was set by judgement and not varied.
Numbers that give a saved model its meaning, such as the length of a block, are not settings: they stand beside the
model, and never change.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class SelectionSettings:
    """How candidates are compared.

    Each tuple has an entry for five errors: the logs of the typical and of the worst factor of delay, the worst error
    of a rank correlation, the classifier's AUC over 0.5, and the distance of the laws.
    """

    aims: tuple[float, ...] = (math.log(1.07), math.log(1.3), 0.05, 0.07, 0.015)
    """The medians of a model with a texture lie just within these on the sixteen traces."""
    noise: tuple[float, ...] = (0, 0, 3, 2, 1)
    least_noise: tuple[float, ...] = (0, 0, 0, 0.02, 0)
    """An aim is no stricter than `noise` over the root of the trace's length, plus this. A choice."""
    cycle_misses: tuple[float, ...] = (2, 2, 1.6, 1.8, 1.2)
    cycle_worth: float = 1.2
    """A model with a cycle stays if it is within those multiples of the aims, or at most this many times as bad as a
    model without. A choice."""
    chance_delay_factor: float = 1.25
    """The largest typical factor of delay that is put down to the trace's own chance. A choice."""
    least_events: int = 600
    """A shorter trace gets a linear model, since a network would learn it by heart. A choice."""


@dataclass(frozen=True)
class PeriodSettings:
    """The search for a period. None is found in the noise of tests/fitting/default/test_periods.py."""

    events: int = 2**16
    """The budget of events that are searched."""
    prominence: float = 16
    """A line counts from this many times the level of chance. Of 2^15 frequencies, one does in 0.4% of traces."""
    standard_errors: float = 5
    """The same for a correlation. Of 600 lags, one passes it in 0.02% of traces."""
    nearly_best: float = 0.97
    """A shorter period wins if it explains this share of what the best does. A choice."""
    level_widths: tuple[int, int] = (65, 9)
    """The frequencies in the running median that gives the level of chance: in general, and near 0. A choice."""
    wandering_frequencies: int = 16
    """At so many of the lowest frequencies, that level is at least a random walk's. A choice."""


@dataclass(frozen=True)
class SeasonSettings:
    """Which patterns in the count of events are seasons, and how their shape is smoothed. All are choices."""

    longest: int = 2016
    """A week of five-minute counts."""
    least_cycles: int = 4
    least_share: float = 0.03
    least_share_of_rest: float = 0.2
    """The shares of some quantity's variance that a period must explain, and a multiple of it of what is then left."""
    harmonic_prominence: float = 1
    """A harmonic is kept from this plus the log of the period, which lets one of noise through in a fifth of traces."""
    most_clipped: float = 0.05
    """The largest share of values that are clipped as spikes."""
    burst_factor: float = 4
    recurring_share: float = 0.25
    """In a slow season, values over so many means are clipped too, unless they recur in this share of the cycles."""
    least_factor: float = 0.02


@dataclass(frozen=True)
class ClockSettings:
    """Which patterns in the rate of events are cycles on the clock. All are choices."""

    even_gaps: float = 0.3
    """Gaps whose deviation is under this share of their mean have no such cycle."""
    least_cycles: float = 2.9
    least_events: int = 64
    least_slots: int = 16
    """The cycles in the trace, and the events and slots in a cycle. The texture makes faster rhythms."""
    usual_periods: tuple[int, ...] = (86_400, 604_800, 3_600)
    usual_prominence: float = 7
    """A line where people's habits put one needs less evidence. Chance passes this once in a thousand."""
    cycles_off: float = 0.3
    """A period is a harmonic of a usual one if the two drift apart by less than this over the trace."""
    least_swing: float = 0.2
    usual_swing: float = 0.05
    """The least deviation of the rate over its mean: in general, and for a usual period."""
    harmonics: int = 12
    harmonics_if_long: int = 84
    long_slots: int = 256
    """The most harmonics in a cycle's shape, and the most if the cycle has over `long_slots`, as a week may."""
    harmonic_prominence: float = 4
    """A harmonic is kept from this plus the log of its order."""
    least_rate: float = 0.02


@dataclass(frozen=True)
class PatternSettings:
    """Repeating kinds of event, and the resonance, of a linear model. All but the budgets are choices."""

    longest: int = 600
    most_kinds: int = 8
    rare_label: float = 0.001
    """A label with a smaller share of the events has no say in the period."""
    label_cycles: int = 4
    label_share: float = 0.35
    """Labels repeat if the trace has so many cycles, and on average this share of each label's variance repeats."""
    share_tolerance: float = 0.02
    """The relative error of a label's share beyond which a pattern takes in scene cuts."""
    value_cycles: int = 12
    value_share: float = 0.15
    """The same for a numeric channel."""
    most_levels: int = 4
    level_jump: float = 0.04
    """Its means are parted into at most so many kinds, at jumps of this share of their range or more."""
    resonance_cycles: int = 16
    resonance_share: float = 0.02
    """The same for a resonance."""
    resonance_life: float = 10
    """The cycles for which a resonance is first taken to last."""
    most_columns: int = 6
    """The budget of latent columns. With more tables than this, the kinds of a channel share one."""
    values: int = 2**22
    """The budget of events times tables from which correlations between kinds are measured."""


@dataclass(frozen=True)
class LinearSettings:
    """The fit of a pole bank, and the tests of whether one can do."""

    steps: int = 500
    steps_from_init: int = 150
    surrogates: int = 12
    surrogate_events: int = 2**16
    """The budgets of the optimiser, and of the surrogate traces."""
    surrogate_detection: float = 0.57
    surrogate_delay_factor: float = 1.2
    """No bank is fitted if its surrogates have a larger AUC, or with slow variation a larger typical error. Choices."""
    slow_windows: int = 24
    slow_ratio: float = 2.5
    """The least groups in the test for slow variation, and the ratio that chance then passes once in ten thousand."""
    tested_lags: int = 8
    false_alarms: float = 0.02
    """A short trace's channels are related if they are at one of these lags. Chance passes in this share of fits."""


@dataclass(frozen=True)
class ChannelSettings:
    """Each channel's table, and what an envelope holds of the channel. All but the budgets are choices."""

    knots: int = 1024
    """The budget of knots for all tables together."""
    events_per_knot: int = 24
    least_knots: int = 48
    extremes: int = 8
    """So many of the largest values are kept exactly."""
    most_totals: int = 3
    """The budget of channels whose sum over each block the envelope sets."""
    ties: float = 0.1
    """A channel sits on a few values if two events have the same one with more than this chance."""
    settled: float = 0.02
    """A season settles a channel if it leaves less than this share of its variance."""


@dataclass(frozen=True)
class RuleSettings:
    """When a channel that never passes another is fitted as a fraction of it."""

    least_gain: float = 0.05
    """The nats of dependence that this must save, as much as Gaussians with a correlation of 0.3 have. A choice."""
    most_cells: int = 8
    events_per_cell: int = 6
    """Dependence is measured on a grid of up to so many cells a side, with this many events in each. A choice."""
    events: int = 2**16
    """The budget of events on which it is measured."""


@dataclass(frozen=True)
class PairSettings:
    """When labels are drawn again to suit the values beside them."""

    least_redrawn: float = 0.005
    """The least share of events that a redraw must correct. A choice."""
    events: int = 2**20
    """The budget of events in the sample of the model."""


@dataclass(frozen=True)
class EnvelopeSettings:
    """The size of an envelope's library of splits, and how freely similar splits stand in for each other."""

    numbers: int = 14_000
    """The budget of numbers in the envelope and the season together. Each takes about four bytes of a file."""
    numbers_if_wide: int = 5_000
    """The same budget for a wide trace, whose tables and network need more of the file."""
    season_numbers: int = 2400
    """The part of that budget that a season may take."""
    most_stretches: int = 64
    """The budget of stretches on the top level."""
    most_splits: int = 128
    """The budget of splits on each level."""
    rate_weight: float = 3
    """The weight of a stretch's own rates against its inner shape, in judging which stretches are alike. A choice."""
    swap_shares: tuple[float, ...] = (1.0, 0.5, 0.2)
    """The shares of a level's pairs of similar splits that are tried as swaps, the largest first. A choice."""
    delay_tolerance: float = 0.012
    """The mean log error of delay that all swaps may add: a fifth of the typical error on the sixteen traces."""
    loads: tuple[float, ...] = (0.35, 0.65, 0.8, 0.9)
    """The utilisations at which that error is measured. A choice."""
    trial_blocks: int = 2**17
    """The budget of blocks that are simulated to measure it."""


@dataclass(frozen=True)
class ExampleSettings:
    """Which events of a trace the texture's network is trained on."""

    piece_events: int = 2**11
    pieces: int = 512
    """The budget of events: a longer trace is seen through this many evenly spaced pieces of `piece_events`."""
    total_noise: float = 0.4
    """A stream never meets its totals exactly, so training adds noise to what remains of them, of this many typical
    differences between events. On the burstiest of the sixteen traces, 0.2 to 0.6 did about equally well."""
    most_extra_weight: float = 100
    """How many times more often than a usual block one with a rare total may be seen. A choice."""
    extra_share: float = 0.25
    """The most examples that rare blocks may add, as a share of the usual ones. A choice."""
    narrowest_bounds: float = 1 / 64
    """The least width of the Gaussian scores that count as an event's own. It is the kernel's step for a score."""


@dataclass(frozen=True)
class NetworkShape:
    """The size of a texture's network. Each event sees the `near_lags` events before it, and `far_lags` chosen ones."""

    units: int
    components: int
    near_lags: int
    far_lags: int


@dataclass(frozen=True)
class TrainingSettings:
    """The texture's network and its optimiser.

    These were chosen on the sixteen traces. There a larger network, or more steps, lowered the classifier's AUC by
    about 0.05 at most. None of them is wide, so the shapes for wide traces follow from the budget of a 128 kB file.
    """

    shape: NetworkShape = NetworkShape(units=24, components=5, near_lags=4, far_lags=4)
    wide_shape: NetworkShape = NetworkShape(units=32, components=4, near_lags=3, far_lags=1)
    very_wide_shape: NetworkShape = NetworkShape(units=32, components=4, near_lags=2, far_lags=1)
    wide_channels: int = 4
    """A trace with more channels than this is wide, and one with over twice as many is very wide."""
    fine_cells_events: int = 5000
    """From this many events on, a trace that is not wide gets 320 cells for its scores, and otherwise 160."""
    batch_size: int = 256
    batches: int = 512
    steps_per_root_event: float = 40
    step_range: tuple[int, int] = (2000, 10_000)
    """The steps of the optimiser grow with the square root of the trace's length, within this range."""
    learning_rate: float = 0.015
    warmup_steps: int = 50
    """The learning rate rises to its peak over these steps, and then falls to 0 along a cosine."""
    second_moment_decay: float = 0.99
    gradient_norm: float = 2.0
    weight_decay: float = 0.02
    weight_decay_events: int = 20_000
    """Below this many events the weight decay grows, as one over the square root of their number."""
    starts: int = 3
    """The most networks that are trained, each from its own random start. A wide trace gets one."""
    single_start_events: int = 2**18
    """So does a trace of this many events or more. A budget."""


@dataclass(frozen=True)
class CalibrationSettings:
    """How simulation chooses among temperatures and networks."""

    temperatures: tuple[float, ...] = (0.85, 1.0, 0.68, 0.55)
    """A network that follows its own draws strays further than one that follows the trace, so at a temperature of 1
    its correlations come out 0.03 to 0.08 low on the sixteen traces. The first is kept unless another is better."""
    close_enough: float = 0.04
    """An error of correlation that ends the search. Other random starts seldom beat it on the sixteen traces."""
    margin: float = 0.003
    """How much less error of correlation a channel needs to take another temperature than the first. A choice."""
    queue_weights: tuple[float, float] = (0.37, 0.095)
    """The weights of the log errors of typical and worst delay, beside errors of correlation. They are half of what the
    fit's aims imply, since a few laps measure a queue roughly. On `umts-up`, trials with equal correlations have worst
    delays from 1.2 to 1.8."""
    queue_laps: int = 32
    """The budget of laps of the envelope that feed that queue."""
    simulated_events: int = 6 * 2**16
    """The least events in one simulation. A budget."""
    search_events: int = 2**19
    """A longer trace keeps the first temperature, and is not tried in a queue. A budget."""


@dataclass(frozen=True)
class Settings:
    """All the tuned numbers, in one group for each stage of the fit."""

    selection: SelectionSettings = SelectionSettings()
    periods: PeriodSettings = PeriodSettings()
    season: SeasonSettings = SeasonSettings()
    clock: ClockSettings = ClockSettings()
    patterns: PatternSettings = PatternSettings()
    linear: LinearSettings = LinearSettings()
    channels: ChannelSettings = ChannelSettings()
    rules: RuleSettings = RuleSettings()
    pairs: PairSettings = PairSettings()
    envelope: EnvelopeSettings = EnvelopeSettings()
    examples: ExampleSettings = ExampleSettings()
    training: TrainingSettings = TrainingSettings()
    calibration: CalibrationSettings = CalibrationSettings()


SETTINGS = Settings()
