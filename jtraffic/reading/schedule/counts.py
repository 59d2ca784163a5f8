"""Decide what a column of load holds: single events, rates, counts or a running counter. Read it in events."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jtraffic.errors import InputError
from jtraffic.messages import ON_COMMAND_LINE, duration, for_caller, warn
from jtraffic.naming import vocabulary
from jtraffic.reading.schedule import units
from jtraffic.reading.schedule.units import LOCUST_COUNTER, Meaning
from jtraffic.trace import ONE_EACH, Trace

if TYPE_CHECKING:  # a model of counts asks here too, and need not wait for Polars
    from jtraffic.reading.schedule.sheet import Sheet

_SHORTEST_METRIC = 1.0  # seconds; faster rows are frames or packets, unless their names say otherwise
_USUAL = 0.16, 0.84  # the quantiles of the gap that agree in a series, which may lack some rows
_KINDS = {"rate": Meaning("rate"), "count": Meaning("count"), "counter": Meaning("counter")}
_NO_NUMBER = "; give a number of events, or a rate such as 38 req/s"
_CHOICES = (
    "give --holds 'rate' for events a second, a unit as in --holds 'req/min', --holds 'count' for the events of each "
    "row, or --holds 'counter' for a running total"
)
# Counts are suspected of being a counter if they rise through so many rows, or start so many of their steps above 0.
_RISING_ROWS, _HEAD_START = 8, 20
_MOST_AFTER_RESET = 10  # times the highest rate of the rows with no reset
_Load = tuple[str | None, np.ndarray]  # the kind of a column, and its values in events or in events a second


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
    told, factors, doubtful = told_meaning(holds), {}, []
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


def told_meaning(holds: str | None) -> Meaning | None:
    """The user's word on what the column holds."""
    if holds is None:
        return None
    meaning = _KINDS.get(holds) or units.of_unit(str(holds))
    if meaning is None or meaning.kind is None:
        raise InputError(f"--holds is {holds!r}; {_CHOICES}")
    return meaning


def read_load(sheet: "Sheet", name: str, given: Meaning | None, *, dated: bool, staged: bool) -> _Load:
    title, named = sheet.table.title(name), units.of_name(name) if sheet.table.named else Meaning(None)
    values = sheet.numbers(name, advice=_NO_NUMBER)
    factors, rated = np.ones(len(values)), np.zeros(len(values), bool)
    for row, cell in sheet.with_units(name).items():
        if (unit := units.of_unit(re.sub(r"^[-+0-9.,'\s]*", "", cell))) is None:
            raise sheet.fault(row, name, cell, _NO_NUMBER)
        factors[row], rated[row] = unit.factor, unit.kind == "rate"
    values, meaning = values * factors, given or named
    if rated.any():
        if given and given.kind != "rate":
            raise InputError(f"the cells of {title} are rates, by their units; do not say that it holds a {given.kind}")
        if meaning.kind != "rate" and (bare := ~rated & (values != 0)).any():
            raise sheet.fault(int(bare.argmax()), name, f"{values[bare][0]:g}", "; give it a unit, as the others have")
        return "rate", np.where(rated, values, values * meaning.factor)
    if given:
        return given.kind, values * given.factor
    if name == LOCUST_COUNTER:
        return "counter", values
    if name.casefold() in ("from", "to", "rampto") or not (sheet.table.named or dated):
        return "rate", values
    return _checked_kind(title, name if sheet.table.named else "value", named, values * named.factor, dated, staged)


def increases(sheet: "Sheet", name: str, times: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, int]:
    """The events between a counter's rows, and how often it was reset. After a reset it has counted from 0."""
    steps, spans = np.diff(totals), np.diff(times)
    resets = steps < 0
    counts = np.where(resets, totals[1:], steps)
    highest = (steps / spans)[~resets].max(initial=0)
    if (odd := resets & (counts > _MOST_AFTER_RESET * np.maximum(highest * spans, 1))).any():
        row = int(odd.argmax()) + 1
        raise InputError(
            f"{sheet.table.title(name)} falls from {totals[row - 1]:,.0f} to {totals[row]:,.0f} in "
            f"{sheet.table.place(row)}, which is too high for a counter that started again at 0; if it is a sum of "
            "counters, export the sum of their rates, and if it is no counter, give --holds 'count'"
        )
    return counts, int(resets.sum())


def _checked_kind(title: str, name: str, named: Meaning, values: np.ndarray, dated: bool, staged: bool) -> _Load:
    """The kind that the name gives, unless the values speak against it."""
    if named.kind == "other":
        raise InputError(
            f"{title} is no rate or count of events, by its name. A schedule sets arrivals, not users, bytes or "
            f"shares; convert it to a column named rate. If it does hold events, {_CHOICES}"
        )
    if named.kind == "rate":
        return "rate", values
    steps, whole = np.diff(values), not (values % 1).any()
    falls, rises = steps < 0, steps > 0
    if named.kind == "counter":
        if falls.sum() > max(1, len(steps) // 4) or staged:
            raise InputError(f"{title} has the name of a counter, but does not rise as one does; {_CHOICES}")
        return "counter", values
    unlabelled = name.casefold() in ("value", "values") and dated and whole
    if not (unlabelled or (named.kind == "count" and (whole or units.says_count(name)))):
        raise InputError(f"{title} may hold rates or counts; {_CHOICES}")
    resets = falls & (values[1:] < values[:-1] / 2)
    if not staged and 2 * rises.sum() > len(steps) > 1 and falls.sum() == resets.sum() <= (len(steps) + 1) // 5:
        head_start = values.max() > _HEAD_START * steps.max()
        if len(values) >= _RISING_ROWS or head_start or "total" in vocabulary.words(name):
            raise InputError(
                f"{title} keeps rising, as a running total does; give --holds 'counter' if it is one, or "
                "--holds 'count' if each row has only its own events"
            )
        warn(f"took {title} of the schedule for each row's own events; for a running total give --holds 'counter'")
    elif unlabelled:
        warn(f"took {title} of the schedule for counts of events; for events a second give --holds 'rate'")
    return "count", values
