"""Decide whether a schedule's column holds rates, counts or a running counter, and read it in events."""

import numpy as np

from jtraffic.errors import InputError
from jtraffic.messages import warn
from jtraffic.naming import vocabulary
from jtraffic.reading.schedule import units
from jtraffic.reading.schedule.series import LOCUST_COUNTER
from jtraffic.reading.schedule.sheet import Sheet, unit_in
from jtraffic.reading.schedule.units import Meaning

_KINDS = {"rate": Meaning("rate"), "count": Meaning("count"), "counter": Meaning("counter")}
_CHOICES = (
    "give --holds 'rate' for events a second, a unit as in --holds 'req/min', --holds 'count' for the events of each "
    "row, or --holds 'counter' for a running total"
)
# Counts are suspected of being a counter if they rise through so many rows, or start so many of their steps above 0.
_RISING_ROWS, _HEAD_START = 8, 20
_MOST_AFTER_RESET = 10  # times the highest rate of the rows with no reset


def told(holds: str | None) -> Meaning | None:
    """The user's word on what the column holds."""
    if holds is None:
        return None
    meaning = _KINDS.get(holds) or units.of_unit(str(holds))
    if meaning is None or meaning.kind is None:
        raise InputError(f"--holds is {holds!r}; {_CHOICES}")
    return meaning


def read_load(
    sheet: Sheet, name: str, given: Meaning | None, *, dated: bool, staged: bool
) -> tuple[str | None, np.ndarray]:
    """The kind of the column, and its values in events or in events a second."""
    title, named = sheet.table.title(name), units.of_name(name) if sheet.table.named else Meaning(None)
    values = sheet.numbers(name, advice="; give a number of events, or a rate such as 38 req/s")
    factors, rated = np.ones(len(values)), np.zeros(len(values), bool)
    for row, cell in sheet.with_units(name).items():
        if (unit := units.of_unit(unit_in(cell))) is None:
            raise sheet.fault(row, name, cell, "; give a number of events, or a rate such as 38 req/s")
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


def increases(sheet: Sheet, name: str, times: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, int]:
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


def _checked_kind(
    title: str, name: str, named: Meaning, values: np.ndarray, dated: bool, staged: bool
) -> tuple[str | None, np.ndarray]:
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
