"""The tuned numbers of a fit on the calendar. `experiments/benchmarks/next_week.py --vary` tries others."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Unless it says otherwise, each was measured on ten public series, where nearby values score within 2%.

    Attributes:
        most_days: Of history that count, unless they hold fewer than `least_steps`. It bounds the time; not tuned.
        profile_numbers: In the profiles of all sources, which keeps a model file under 3 MB; not tuned.
        shares: What a day's shape is expected to owe to its kind (working day or weekend), to its weekday, to slow
            change, to slow change of its kind, and to a spell of a day or two; each over the day's own noise.
        smooth_order: Cosines with more half waves in a day than this are expected to owe less to all of those.
        prior_weight: Of those expectations, in observations.
        slow_days, spell_days: In which the slow change and a spell fade.
        odd_day: A day whose miss has over so many times the median square counts for less, as a holiday should.
        odd_step: A step is cut back to so many times the mean miss at its time of day.
        trend_errors: The standard errors by which six weeks must show a trend. With no trend the score is 1% better.
        trend_lasts: The trend fades over so many times the history; not tuned.
        levels: Of the profile, at each of which a source has its own law.
        blend: The weight of other levels' residuals in each law.
        tail: Beyond 2.5 deviations, a law widens by so many of its central deviations for each further one.
        under_zero: The root that stands for a load of 0 is so far below it, so that idle steps stay at 0; not tuned.
        poles: In each source's bank, the white one included.
        smoothness: The penalty on steps between the logarithms of neighbouring poles' weights.
        slow_hours, doubt, unseen: Poles slower than this get `doubt` times their weight, and the slowest `unseen` times
            their share more, since a coming week strays further than past ones did from their own fit. What that adds
            to the variance widens the centre of the source's laws.
        factors: The most shocks that sources share. With 16, their correlations are a tenth further off.
    """

    most_days: int = 112
    least_steps: int = 365
    profile_numbers: int = 2**18
    shares: tuple[float, ...] = 1.0, 0.15, 0.2, 0.2, 0.3
    smooth_order: float = 6.0
    prior_weight: float = 3.0
    slow_days: float = 25.0
    spell_days: float = 1.5
    odd_day: float = 1.5
    odd_step: float = 4.0
    trend_errors: float = 4.0
    trend_lasts: float = 3.0
    levels: int = 4
    blend: float = 0.1
    tail: float = 1.0
    under_zero: float = 0.1
    poles: int = 7
    smoothness: float = 0.3
    slow_hours: float = 3.0
    doubt: float = 1.4
    unseen: float = 0.2
    factors: int = 32


DEFAULTS = Settings()
