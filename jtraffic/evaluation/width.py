"""Whether streams differ from each other far more than the parts of the trace do, as those of a vague model do."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jtraffic.evaluation.stream_measures import Measured, Yardstick
from jtraffic.evaluation.verdict import Finding, central_deviation, factor

_PARTS = 8
_HARMLESS = 0.03  # a deviation of the load that any source may have between recordings, however steady its trace
_QUIETEST = 0.05  # a part's mean counts as at least this share of the whole's, as a coarse clock can make it 0
_UNEVEN = 0.25  # the deviation between parts from which a trace has calm and busy stretches
# Whole recordings of a source without memory differ a third as much as eighths do. Those of the drifting source of
# experiments/verdict_power.py, whose memory outlasts them, differ 1.4 times as much, and up to 3.4 times in 150 trials.
# Default fits of 21 public traces gave at most 1.1.
_FAIR, _POOR = 2, 5


def width_findings(yardstick: Yardstick, real: Measured, made: Sequence[Measured]) -> Iterator[Finding]:
    """The central half of the streams decides, so a few far ones are no fault. No chance excuses this error."""
    if len(made) < 4:
        return
    parts, wholes = _levels(yardstick, _parts(real)), _levels(yardstick, np.array([x.profile.mean(0) for x in made]))
    for name, levels in wholes.items():
        within = parts[name].std(ddof=1)
        error = np.log(max(central_deviation(levels) / np.hypot(within, _HARMLESS), 1))
        low, high = np.exp(np.quantile(levels, [0.25, 0.75]))
        text = (
            f"{name} differs {factor(error)} times as much between streams as between eighths of the trace, and half "
            f"of the streams lie outside {low:.0%} to {high:.0%} of the trace's"
        )
        title = f"the excess of spread in {name}"
        yield Finding("width", text, error, np.log(_FAIR), np.log(_POOR), 0.0, title, "factor")


def is_uneven(yardstick: Yardstick, real: Measured) -> bool:
    """Whether the trace has calm and busy stretches on a clock, which could be fitted apart."""
    timed = "gap" in yardstick.trace.channels and len(real.profile) >= _PARTS
    return timed and any(levels.std(ddof=1) > _UNEVEN for levels in _levels(yardstick, _parts(real)).values())


def _parts(real: Measured) -> Float[np.ndarray, "parts load_columns"]:
    return np.array([part.mean(axis=0) for part in np.array_split(real.profile, _PARTS)])


def _levels(yardstick: Yardstick, means: Float[np.ndarray, "series load_columns"]) -> dict[str, np.ndarray]:
    """Logarithms of the means over the trace's: of the load, where gap and work both vary, or else of each channel.

    A channel with negative values has no such ratio, so its difference counts, in units of its mean size.
    """
    trace, levels = yardstick.trace, {}
    for column, mean in zip(yardstick.load_columns, means.T, strict=True):
        values = trace.values[:, column]
        ratio = 1 + (mean - values.mean()) / abs(values).mean()
        levels[trace.channels[column]] = ratio - 1 if values.min() < 0 else np.log(np.maximum(ratio, _QUIETEST))
    if trace.work is not None and levels.keys() == {"gap", trace.work}:
        return {"the load": levels[trace.work] - levels["gap"]}
    return {f"the mean of {name}": level for name, level in levels.items()}
