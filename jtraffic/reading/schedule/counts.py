"""Decide whether the rows of an even series are events, or say how many there were."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from jtraffic.errors import InputError
from jtraffic.messages import ON_COMMAND_LINE, duration, for_caller
from jtraffic.reading.schedule import load, units
from jtraffic.trace import ONE_EACH, Trace

_SHORTEST_METRIC = 1.0  # seconds; faster rows are frames or packets, unless their names say otherwise
_USUAL = 0.16, 0.84  # the quantiles of the gap that agree in a series, which may lack some rows


def events_per_unit(
    names: Mapping[str, str],
    step: float,
    whole: Collection[str],
    *,
    is_metric: bool = False,
    holds: str | None = None,
    column: str | None = None,
) -> dict[str, float]:
    """For each channel that counts events, how many a value of 1 stands for. It is empty if each row is one event.

    `names` has each channel's name in its file, and `whole` the channels of whole numbers. Rows with only sizes are
    events, unless they are known to be a metric.
    """
    if column is not None:
        listed = ", ".join(list(names.values())[:20])
        if not (names := {channel: name for channel, name in names.items() if column in (channel, name)}):
            raise InputError(for_caller(f"--column is {column!r}; choose from {listed}"))
    if holds == "event":
        return {}
    told, factors, doubtful = load.told(holds), {}, []
    if told and told.kind == "counter":
        raise InputError("a model of a running total has no counts; fit its increase in each step")
    for channel, name in names.items():
        kind, factor = told or units.of_name(name)
        if kind == "rate" or (kind == "count" and (told or channel in whole or units.says_count(name))):
            factors[channel] = factor * step if kind == "rate" else factor
        elif kind != "other" or column is not None:
            doubtful.append(name)
    if not factors and (step < _SHORTEST_METRIC or not (doubtful or is_metric)):
        return {}
    if doubtful or not factors:
        choice = ", and --column to pick one of several" if len(names) > 1 else ""
        question = (
            f"there is a row every {duration(step)}, and {(doubtful or list(names.values()))[0]!r} may not be a count "
            "of events; give --holds 'count' if it is, --holds 'rate' for events a second, a unit as in "
            f"--holds 'req/min', or --holds 'event' if each row is one event{choice}"
        )
        raise InputError(for_caller(question if ON_COMMAND_LINE.get() else f"{question}, to jt.to_requests"))
    return factors


def names_in_file(channels: Collection[str], reading: Mapping[str, object]) -> dict[str, str]:
    """Of the channels but the gap. `--size` renames its column."""
    return {name: str(reading.get(name, name)) if name == "size" else name for name in channels if name != "gap"}


def step_of_trace(trace: Trace) -> float | None:
    """The seconds between rows, if the trace is an even series of numbers."""
    if "gap" not in trace.channels or len(trace.channels) == 1 or trace.labels or not len(trace):
        return None
    low, high = np.quantile(trace["gap"], _USUAL)
    return float(low) if 0 < high <= low * 1.001 else None


def counts_of_trace(trace: Trace, **told: str | None) -> np.ndarray | None:
    """The events that each row stands for, or None if it is one event. `told` has `holds` and `column`."""
    if ONE_EACH in trace.notes or (step := step_of_trace(trace)) is None:
        return None
    whole = [name for name in trace.channels if not (trace[name] % 1).any()]
    factors = events_per_unit(names_in_file(trace.channels, trace.reading), step, whole, is_metric=False, **told)
    return np.sum([trace[name].clip(0) * factor for name, factor in factors.items()], axis=0) if factors else None


def as_told(trace: Trace, holds: str | None, column: str | None) -> Trace:
    """A series with the one channel `count`, or with a note that its rows are events, if its user has said which."""
    if holds is column is None:
        return trace
    if holds == "event":
        return replace(trace, notes=(*trace.notes, ONE_EACH))
    if (counts := counts_of_trace(trace, holds=holds, column=column)) is None:
        raise InputError("--holds and --column are for counts in even steps, and this trace has single events")
    missing = None if trace.missing is None else np.outer(trace.missing.any(axis=1), [False, True])
    return replace(trace, channels=("gap", "count"), values=np.c_[trace["gap"], counts], missing=missing)
