"""Events that share a stamp because the clock is coarse."""

from dataclasses import replace

import numpy as np

from jtraffic.errors import InputError
from jtraffic.messages import warn
from jtraffic.trace import Trace

_MANY = 0.1  # of the events
_WHOLE_SECONDS = "the times are whole seconds"


def spread_ties(trace: Trace) -> Trace:
    """Move each event to a random moment within its tick, the shortest gap over 0. The order stays, and each count."""
    if "gap" not in trace.channels or not (gaps := trace["gap"]).any():
        raise InputError("--spread-ties needs at least two different times; name their column with --time or --gap")
    if gaps.all():
        return replace(trace, notes=(*trace.notes, "no events share a time, so --spread-ties changes nothing"))
    tick, stamps = gaps[gaps > 0].min(), np.append(0, np.cumsum(gaps > 0))
    shares = np.sort(stamps + np.random.default_rng(0).random(len(stamps))) - stamps
    values = trace.values.copy()
    values[:, trace.channels.index("gap")] += tick * np.diff(shares)
    return replace(trace, values=values, notes=(*trace.notes, f"spread the events at random within each {tick:g} s"))


def shifts_within_ticks(times: np.ndarray, notes: list[str]) -> np.ndarray:
    """What `spread_ties` adds to each of these stamps, which may be in any order."""
    steps = np.diff(np.sort(times[np.isfinite(times)]))
    if steps.all() or not steps.any():
        notes.append("--spread-ties changes nothing, as it needs both tied and different stamps")
        return np.zeros(len(times))
    tick = steps[steps > 0].min()
    notes.append(f"spread the events at random within each {tick:g} s")
    return tick * np.random.default_rng(0).random(len(times))


def with_note_of_ties(trace: Trace) -> Trace:
    if "gap" not in trace.channels:
        return trace
    if len(trace) > 1 and not trace["gap"].any():
        warn(
            "all rows have the same time, so every gap is 0. A spreadsheet rounds long stamps, as in 1.74113E+12: "
            "export them again as text. Otherwise name another column with --time, or give a constant --interval"
        )
    said = any(_WHOLE_SECONDS in note for note in trace.notes)
    return trace if said else replace(trace, notes=(*trace.notes, *note_of_ties(trace["gap"])))


def note_of_ties(gaps: np.ndarray) -> list[str]:
    if not gaps.any() or (share := np.mean(gaps == 0)) < _MANY or (gaps % 1).any():
        return []
    found = f"{_WHOLE_SECONDS}, and {share:.0%} of events share one with the event before"
    return [f"{found}; streams will too, unless you give --spread-ties"]
