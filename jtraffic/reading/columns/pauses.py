"""Gaps so long that they separate recordings."""

import math
from dataclasses import replace

import numpy as np

from jtraffic.errors import InputError
from jtraffic.messages import counted, warn
from jtraffic.trace import Trace

_FEWEST_GAPS = 6


def split_at_pauses(trace: Trace, seconds: float) -> Trace:
    """The event after a pause starts a recording, so like the first of a file it has no gap and is dropped."""
    if "gap" not in trace.channels:
        raise InputError("--split-at cuts at long gaps, but the trace has no time; name it with --time or --gap")
    long = trace["gap"] > seconds
    if long.all():
        raise InputError(f"every gap is longer than --split-at {seconds:g}; give more seconds")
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
