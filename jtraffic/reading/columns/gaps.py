"""The gaps that stand out: ties, where the clock is coarse, and pauses so long that they separate recordings."""

import math
from dataclasses import replace

import numpy as np

from jtraffic.errors import InputError, require
from jtraffic.messages import counted, warn
from jtraffic.trace import Trace

_MANY = 0.1  # of the events
_WHOLE_SECONDS = "the times are whole seconds"
_FEWEST_GAPS = 6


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


def split_at_pauses(trace: Trace, seconds: float) -> Trace:
    """The event after a pause starts a recording, so like the first of a file it has no gap and is dropped."""
    if "gap" not in trace.channels:
        raise InputError("--split-at cuts at long gaps, but the trace has no time; name it with --time or --gap")
    long = trace["gap"] > seconds
    require(not long.all(), f"every gap is longer than --split-at {seconds:g}; give more seconds")
    if not long.any():
        return replace(trace, notes=(*trace.notes, f"no gap is longer than --split-at {seconds:g}"))
    breaks = tuple(row for row in np.unique(np.cumsum(~long)[long]).tolist() if 0 < row < np.count_nonzero(~long))
    note = f"cut out {counted(int(long.sum()), 'gap')} of over {seconds:g} s: {counted(len(breaks) + 1, 'piece')}"
    prompts = None if trace.prompts is None else trace.prompts.filter(~long)
    entities = None if trace.entities is None else trace.entities[np.flatnonzero(~long)]
    notes = (*trace.notes, note)
    kept = replace(trace, values=trace.values[~long], breaks=breaks, prompts=prompts, entities=entities, notes=notes)
    return replace(kept, start=None)  # the gaps no longer add up to the dates


def warn_of_pause(trace: Trace) -> None:
    """Of one gap that outlasts all the others together, and is far beyond what the next longest suggests."""
    if "gap" not in trace.channels or np.count_nonzero(gaps := trace["gap"]) < _FEWEST_GAPS:
        return
    longest = gaps[row := int(gaps.argmax())]
    others = np.delete(gaps, row) / longest
    if others.any() and others.sum() < 1 and np.median(others[others > 0]) < 1 / 20:
        cut = math.sqrt(others.max()) * longest
        warn(
            f"one gap of {longest:,.6g} s, before event {row + 1:,}, holds {1 / (1 + others.sum()):.0%} of the "
            f"duration. If the file has two runs or a stray stamp, --split-at {float(f'{cut:.2g}'):.12g} takes the "
            "pieces as separate recordings; --start and --end select one"
        )
