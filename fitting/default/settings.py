"""The tuned numbers of the default fit, each with what it was measured on.

"The sixteen traces" are those of docs/evidence/fidelity.md. A number that is called a budget bounds time, memory or the
size of a file, and was not tuned for fidelity. A number that is called a choice was set by judgement and not varied.
Numbers that give a saved model its meaning, such as the length of a block, are not settings: they stand beside the
model, and never change.
"""

from dataclasses import dataclass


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

    envelope: EnvelopeSettings = EnvelopeSettings()
    examples: ExampleSettings = ExampleSettings()
    training: TrainingSettings = TrainingSettings()
    calibration: CalibrationSettings = CalibrationSettings()


SETTINGS = Settings()
