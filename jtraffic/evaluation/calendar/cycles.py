"""The daily and the weekly cycle of any trace, beside those of streams."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jtraffic.evaluation.verdict import Finding, by_chance
from jtraffic.models.calendar.zones import DAY, HOUR, WEEK
from jtraffic.trace import Trace, even_step

_CHANGE = 3  # hours; a drift, which also correlates one day with the next, leaves little in such changes
_MOST_HOURS = 2**16


def hourly(times: np.ndarray, loads: np.ndarray | None) -> Float[np.ndarray, " hours"]:
    """The mean of the known loads in each hour, or with none the count of events."""
    hours = np.minimum((times - times[0]) / HOUR + 0.01, _MOST_HOURS).astype(int)
    if loads is None:
        return np.bincount(hours)[:-1].astype(float)
    known = np.bincount(hours, np.isfinite(loads))
    return (np.bincount(hours, np.nan_to_num(loads)) / np.where(known > 0, known, np.nan))[:-1]


def repetition(loads: Float[np.ndarray, " hours"], period: int, step: float) -> float:
    """The correlation of the load's changes with those of a period later."""
    roots, span = np.sign(loads) * np.sqrt(abs(loads)), _CHANGE
    if step > HOUR:  # the span must be whole steps, since the hours between them are unknown
        span = round(np.ceil(_CHANGE * HOUR / step - 0.01) * step / HOUR)
    changes = roots[span:] - roots[:-span]
    pairs = np.array([changes[period // HOUR :], changes[: -(period // HOUR)]])
    pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
    return float(np.corrcoef(pairs)[0, 1]) if pairs.shape[1] > 6 and pairs.std(axis=1).all() else 0.0


def cycle_findings(real: np.ndarray, made: Sequence[np.ndarray], step: float) -> Iterator[Finding]:
    """From `hourly` loads. However much the streams differ, they cannot excuse the loss of a clear cycle."""
    for name, period in (("daily", DAY), ("weekly", WEEK)):
        if len(real) * HOUR >= 1.9 * period and step < period / 2:
            own, streams = repetition(real, period, step), np.array([repetition(x, period, step) for x in made])
            usual, pairs = float(np.median(streams)), (len(real) - period // HOUR) / max(_CHANGE, step / HOUR)
            text = f"the load's changes repeat {name} with a correlation of {usual:.2f}, and the trace's with {own:.2f}"
            chance, near = by_chance(abs(streams - usual)), 0.2 + 1.5 / np.sqrt(pairs)
            yield Finding("calendar", text, abs(own - usual), 0.2, 0.4, chance, f"{name} cycle", near=near)


def findings_of_streams(trace: Trace, streams: Sequence[np.ndarray]) -> Iterator[Finding]:
    """An even series is judged by its first channel of numbers, and a log by its counts."""
    if "gap" not in trace.channels or trace.breaks or trace["gap"].sum() < 1.9 * DAY:
        return
    gap, step = trace.channels.index("gap"), even_step(trace["gap"])
    load = next((at for at, name in enumerate(trace.channels) if step and at != gap and name not in trace.labels), None)
    series = trace.values[: len(streams[0])], *streams
    real, *made = (hourly(x[:, gap].clip(0).cumsum(dtype=float), None if load is None else x[:, load]) for x in series)
    yield from cycle_findings(real, made, step or 0)
