"""Events that share a stamp because the clock is coarse."""

from dataclasses import replace

import numpy as np

from jtraffic.errors import InputError
from jtraffic.trace import Trace

_MANY = 0.1  # of the events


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


def with_note_of_ties(trace: Trace) -> Trace:
    if "gap" not in trace.channels or not (gaps := trace["gap"]).any():
        return trace
    if (share := np.mean(gaps == 0)) < _MANY or (gaps % 1).any():
        return trace
    note = (
        f"the times are whole seconds, and {share:.0%} of events share one with the event before; streams will too, "
        "unless you give --spread-ties"
    )
    return replace(trace, notes=(*trace.notes, note))
