"""Events into load per slot and back, and several sequences of events into one. NumPy only, with time in float64."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from jtraffic.errors import InputError, require
from jtraffic.naming.spans import seconds_in
from jtraffic.trace import Trace

MAX_ROWS = 10**8
_EVENTS_PER_SLOT, _WANTED_SLOTS = 5, 256
_RUN = 32  # events over which jitter cancels, and a change of pace does not


def slot_width(given: Any) -> float:
    """A user's width of a slot."""
    given = seconds_in(given)
    if isinstance(given, bool) or not isinstance(given, Real) or not 1e-12 <= float(given) <= 1e12:
        raise InputError(f"slot must be a positive number of seconds, not {given!r}")
    return float(given)


def _tick(trace: Trace) -> float | None:
    """The period, if events or batches of them keep time like a clock, as video frames do."""
    gaps = trace["gap"][trace["gap"] > 0]
    starts, period = np.arange(0, max(len(gaps) - _RUN, 0) + 1, _RUN), gaps.mean()
    runs = np.add.reduceat(gaps, starts) / np.diff(starts, append=len(gaps))
    steady = min(np.mean(abs(gaps - period) < 0.4 * period), np.mean(abs(runs - period) < 0.1 * period))
    return float(period) if steady >= 0.98 and len(gaps) >= _RUN else None


def default_slot(trace: Trace) -> float:
    """A paced trace's period; else a round width that holds about five events, or batches of events."""
    gaps = _timed(trace)["gap"]
    if tick := _tick(trace):
        return tick
    width = gaps[gaps > 0].mean() * np.clip(np.count_nonzero(gaps) / _WANTED_SLOTS, 0.5, _EVENTS_PER_SLOT)
    power = math.floor(math.log10(width))
    return min((float(f"{digit}e{power}") for digit in (1, 2, 5, 10)), key=lambda slot: abs(math.log(slot / width)))


def to_slots(trace: Trace, *, slot: float | None = None) -> Trace:
    """One row a slot: `gap` is its width in seconds, and `size` the sum of its sizes, or else its count of events.

    An event on the border of two slots is in the earlier one. The last slot is left out unless it is complete.

    Args:
        trace: A trace with the channel `gap`.
        slot: The width in seconds. By default it is chosen from the trace.

    Returns:
        A trace of `gap` and `size`.

    Raises:
        InputError: If the width gives no slot, or too many.
    """
    gaps = _timed(trace)["gap"]
    # Rows at a steady pace are already slots, whose count says nothing: their work, by any name, is the load.
    steady = trace.work is not None and _tick(trace) and gaps.all()
    load = trace[str(trace.work)].clip(0) if "size" in trace.channels or steady else np.ones(len(trace))
    width = default_slot(trace) if slot is None else slot_width(slot)
    if tick := _tick(trace):
        periods = width / tick
        if abs(periods - round(periods)) < 1e-3 * periods:  # so that jitter and rounding move no frame next door
            gaps = np.where(gaps > 0, width / round(periods), 0)
    places = (np.cumsum(gaps, dtype=np.longdouble) / width).astype(np.float64)
    cut = f"a slot of {width:g} s cuts the trace's {gaps.sum():g} s into {places[-1]:.3g} slots"
    require(1 <= places[-1] + 1e-4 <= MAX_ROWS, f"{cut}; choose one that gives 1 to {MAX_ROWS:,}")
    count = int(places[-1] + 1e-4)
    loads = np.bincount(np.maximum(np.ceil(places - 1e-4) - 1, 0).astype(np.int64), load, count)[:count]
    return Trace(("gap", "size"), np.stack([np.full(count, width), loads], axis=1))


def to_events(trace: Trace, *, size: float = 1.0, spacing: str = "even", seed: int = 0) -> Trace:
    """Cut each slot's load into events of `size`, with a smaller last one for the rest, at `even` or `random` times.

    Args:
        trace: One row a slot, with `gap` and `size`.
        size: The size of an event, in the load's unit.
        spacing: "even" or "random".
        seed: For random times.

    Returns:
        A trace of `gap` and `size`.

    Raises:
        InputError: If the size is not positive, or makes too many events.
    """
    widths, loads = _timed(trace)["gap"], trace["size"]
    require(isinstance(size, Real) and 0 < size < math.inf, f"size must be a positive number, not {size!r}")
    require(spacing in ("even", "random"), f"spacing is {spacing!r}; choose even or random")
    pieces = np.ceil(loads / size * (1 - 1e-12))
    if pieces.sum() > MAX_ROWS:
        raise InputError(f"a size of {size:g} makes {pieces.sum():.3g} events, over {MAX_ROWS:,}: choose a larger one")
    counts = pieces.astype(np.int64)
    owner = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    shares = (rank + 1) / counts[owner] if spacing == "even" else 1 - np.random.default_rng(seed).random(len(owner))
    times = np.sort(np.cumsum(widths)[owner] - (1 - shares) * widths[owner])
    sizes = np.minimum(size, loads[owner] - rank * size)
    return Trace(("gap", "size"), np.stack([np.diff(times, prepend=0), sizes], axis=1))


def merge(traces: Sequence[Trace], *, stagger: float = 0.0, seed: int = 0) -> Trace:
    """All events in order of time, until the first trace ends; the channel `source` is the index of an event's trace.

    Args:
        traces: Traces with the channel `gap`.
        stagger: Each is joined at a random time up to this many seconds in. Without that, paced sources all tick
            together.
        seed: For those times.

    Returns:
        A trace with the channels that all share.

    Raises:
        InputError: If a trace has no times, or the labels of a shared channel differ.
    """
    if not isinstance(traces, list | tuple) or not traces:
        raise InputError(f"expected a list of one or more traces, not {type(traces).__name__}")
    times = [np.cumsum(_timed(trace)["gap"]) for trace in traces]
    shortest = min(part[-1] for part in times)
    if not isinstance(stagger, Real) or not 0 <= stagger < shortest:
        raise InputError(f"stagger must be from 0 to the shortest trace's {shortest:g} s, not {stagger!r}")
    shared = [name for name in traces[0].channels if name not in ("gap", "source")]
    shared = [name for name in shared if all(name in trace.channels for trace in traces)]
    for name in shared:
        if any(trace.labels.get(name) != traces[0].labels.get(name) for trace in traces):
            raise InputError(f"the traces' channel {name!r} has different labels; give them the same, or leave it out")
    starts = np.random.default_rng(seed).uniform(0, stagger, len(traces))
    times = [part - start for part, start in zip(times, starts, strict=True)]
    columns = [np.concatenate([trace[name] for trace in traces]) for name in shared]
    sources = np.repeat(np.arange(len(traces)), [len(trace) for trace in traces])
    rows, end = np.column_stack([np.concatenate(times), *columns, sources]), min(part[-1] for part in times)
    rows = rows[(rows[:, 0] >= 0) & (rows[:, 0] <= end)]
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    rows[:, 0] = np.diff(rows[:, 0], prepend=0)
    labels = {name: names for name, names in traces[0].labels.items() if name in shared}
    return Trace(("gap", *shared, "source"), rows, labels)


def peak_rate(times: np.ndarray, amounts: np.ndarray, window: float) -> float:
    """The most that any window of so many seconds holds, over its width. `times` are in order."""
    totals = np.append(0, np.cumsum(amounts))
    ends = np.searchsorted(times, times + window * (1 - 1e-7))  # rounding must not let in an event on the far border
    return float(np.max(totals[ends] - totals[:-1])) / window


def _timed(trace: Any) -> Trace:
    if not isinstance(trace, Trace):
        raise InputError(f"expected a trace, not {type(trace).__name__}; jt.Trace(model.channels, x[0]) makes one")
    require(trace["gap"].any(), "no time passes in the trace: it is empty, or every gap is zero")
    return trace
