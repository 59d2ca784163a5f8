"""The tuned numbers of a fit on the calendar. `experiments/benchmarks/next_week.py --vary` tries others."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Unless it says otherwise, each was measured on ten public series, where nearby values score within 2%."""

    most_days: int = 112  # of history, unless they hold fewer than `least_steps`. It bounds the time; not tuned
    least_steps: int = 365
    profile_numbers: int = 2**18  # in the profiles of all sources, which keeps a model file under 3 MB; not tuned
    shares: tuple[float, ...] = 1.0, 0.15, 0.2, 0.2, 0.3
    """What a day's shape is expected to owe to its kind (working day or weekend), to its weekday, to slow change, to
    slow change of its kind, and to a spell of a day or two; each over the day's own noise."""
    smooth_order: float = 6.0  # cosines with more half waves in a day are expected to owe less to all of those
    prior_weight: float = 3.0  # of those expectations, in observations
    slow_days: float = 25.0  # in which the slow change fades
    spell_days: float = 1.5  # in which a spell fades
    odd_day: float = 1.5  # a day whose squared miss is over so many medians counts for less, as a holiday should
    odd_step: float = 4.0  # a step is cut back to so many times the mean miss at its time of day
    trend_errors: float = 4.0  # the standard errors by which six weeks must show a trend; no trend scores 1% better
    trend_lasts: float = 3.0  # the trend fades over so many times the history; not tuned
    levels: int = 4  # of the profile, at each of which a source has its own law
    blend: float = 0.1  # the weight of other levels' residuals in each law
    tail: float = 1.0  # beyond 2.5 deviations, a law widens by so many of its central deviations for each further one
    under_zero: float = 0.1  # the root for a load of 0 is so far below 0, so that idle steps stay idle; not tuned
    poles: int = 7  # in each source's bank, the white one included
    smoothness: float = 0.3  # the penalty on steps between the logarithms of neighbouring poles' weights
    slow_hours: float = 3.0
    doubt: float = 1.4
    unseen: float = 0.2
    """Poles slower than `slow_hours` get `doubt` times their weight, and the slowest `unseen` times their share more,
    since a coming week strays further than past ones did from their own fit. What that adds to the variance widens the
    centre of the source's laws."""
    factors: int = 32  # the most shocks that sources share; with 16, their correlations are a tenth further off


DEFAULTS = Settings()
