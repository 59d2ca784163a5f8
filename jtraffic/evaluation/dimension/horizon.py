"""Needs over a horizon of so many events or so much time: of a model's streams, or of a trace's windows."""

import functools
from collections.abc import Iterator, Sequence
from itertools import groupby
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jtraffic import limits
from jtraffic.engine import small
from jtraffic.engine.parameters import count, parts_of, require
from jtraffic.errors import InputError
from jtraffic.evaluation.arrivals import gap_and_work, is_replica
from jtraffic.evaluation.dimension import fitted_trace
from jtraffic.evaluation.dimension.estimate import Estimate, Range, Unit, span_of
from jtraffic.evaluation.dimension.servers import Events, most_at_once
from jtraffic.evaluation.dimension.target import PERCENTILES, Target
from jtraffic.messages import counted, for_caller, report_progress
from jtraffic.models.base import Model, origin_of
from jtraffic.models.calendar.zones import WEEK
from jtraffic.models.timing.counts import as_events
from jtraffic.models.timing.dates import dated_calendar
from jtraffic.models.timing.requests import Requests
from jtraffic.models.wrappers.base import Continued
from jtraffic.models.wrappers.scaled import mean_gap
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.naming.spans import Span, seconds_in
from jtraffic.reading.schedule.counts import counts_of_trace, step_of_trace
from jtraffic.stats.slots import MAX_ROWS
from jtraffic.trace import Trace
from jtraffic.writing.pieces import pieces
from jtraffic.writing.request import Request

USUAL_LENGTH = 100_000
"""The horizon of a model that remembers no trace."""

_AT_ONCE = 2**23  # events in memory
_LONGEST = 2**27  # events in a stream of a given duration
_STREAMS, _FEWEST_STREAMS, _EVENTS = 64, 20, 2**26  # by default there are fewer streams once they hold over `_EVENTS`
_OVERLOADED = "Caution: the load is {:.3g} times what the servers can do, so the delay grows with the horizon."
_AS_EVENTS = "Its counts were taken for so many events, at random times within each step."

Source = Model | Trace
Batch = tuple[Float[np.ndarray, "streams events channels"], Int[np.ndarray, " streams"]]
"""Values, and how many events of each stream count. The others are zeros."""


class TooShort(InputError):
    """The streams end before they can test the target."""


def estimate(
    target: Target,
    source: Source,
    key: Array | None,
    streams: int | None,
    length: int | None,
    duration: Span | None = None,
) -> Estimate:
    require(isinstance(source, Model | Trace), f"expected a model or a trace, not {type(source).__name__}")
    if (seconds := seconds_in(duration)) is not None:
        require(length is None, for_caller("give the horizon as --length or as --duration, not both"))
        require("gap" in source.channels, for_caller("--duration needs times, and there is no channel gap"))
        valid = isinstance(seconds, Real) and 0 < float(seconds) <= limits.OUTPUT_SECONDS
        require(valid, for_caller(f"--duration is {duration!r}; give a positive span, such as 30d"))
    if target.counts_events(source):
        source = events_in(source) if isinstance(source, Trace) else as_events(source)
    if isinstance(source, Trace):
        require(streams is None, for_caller("a trace has windows, and takes no --streams; --length sets their events"))
        return _of_windows(target, source, length, seconds)
    require(key is not None, "a model needs a key to draw its streams, such as jax.random.key(0)")
    over, origin, why = functools.partial(_of_streams, target, source, key, streams), origin_of(source), "as given"
    if length is not None:
        return over(length, why)
    if seconds is None and origin.seconds and (isinstance(source, Requests) or dated_calendar(source)):
        seconds, why = min(origin.seconds, WEEK), "that of the fitted trace, but at most a week"
    if seconds is not None:
        expected, advice = seconds / mean_gap(source), "give a shorter --duration, and --start it at the busiest time"
        too_many = for_caller(f"a stream would hold {expected:.3g} events, too many to try; {advice}")
        require(expected <= _LONGEST, too_many)
        return over(max(round(expected), 1), why, seconds)
    own = origin.events
    if isinstance(source, Slotted) and origin.seconds:  # whose steps are slots
        own = max(round(origin.seconds / source.slot), 1)
    if own is None:
        return over(USUAL_LENGTH, "since the model remembers no trace's length")
    try:
        return over(own, "the length of the trace that was fitted")
    except TooShort:
        if own >= USUAL_LENGTH:
            raise
        return over(USUAL_LENGTH, f"since the trace's {own:,} are too few to test this target")


def _of_streams(
    target: Target, model: Model, key: Any, streams: int | None, length: int, why: str, duration: float | None = None
) -> Estimate:
    length = count("length", length, 1, 2**31 - 1)
    usual_streams = int(np.clip(_EVENTS // length, _FEWEST_STREAMS, _STREAMS))
    streams = count("streams", usual_streams if streams is None else streams, 1, 2**31 - 1)
    record = None if target.finds == "delay" else fitted_trace.record_of(model)
    parts, compared, recorded_work, done = [], list[np.ndarray](), 0.0, 0
    for values, counts in streams_of(model, key, streams, length, duration):
        gap, work = target.traffic(model, values, counts)
        if target.finds == "servers":
            shortest = max(counts.min(), 1)
            busy = int(np.median(most_at_once(gap[:, :shortest], work[:, :shortest] / (target.rate or 1))))
            if length < 10 * busy:
                raise TooShort(f"up to {busy:,} servers are busy: make length ten times that or more")
        needs = np.atleast_2d(target.needs(gap, work, counts))
        parts.append([*needs, counts, gap.sum(axis=1, dtype=float), work.sum(axis=1, dtype=float)])
        record = record if counts.all() else None  # an empty stream has no delays to set beside its need
        if record is not None:
            rows = [stream[:kept] for stream, kept in zip(values, counts, strict=True)]
            compared += [fitted_trace.measured(record, model, x) for x in rows[: fitted_trace.COMPARED - len(compared)]]
            recorded_work = sum((gap_and_work(model.channels, x.T)[1].sum(dtype=float) for x in rows), recorded_work)
        report_progress("streams", (done := done + len(values)) / streams)
    needs, *percentiles, counts, seconds, brought = np.concatenate(parts, axis=1)
    seconds, length = (seconds, length) if duration is None else (0 * seconds + duration, int(np.median(counts)))
    load = brought.sum() / seconds.sum() / target.servers
    if target.finds == "buffer":
        rate, kept = target.rate or 1, 1 - (target.loss or 0)
        require(rate > load * kept, f"the rate {rate:g} is below the mean load {load:.4g}, so no buffer will do")
    usual = float(np.median(seconds)) if "gap" in model.channels else None
    span = span_of(length, usual, "slot" if isinstance(model, Slotted) else "event")
    if start := origin_of(model).start:
        span += f" from {start}"
    flag = "--length N" if duration is None else "--duration SPAN"
    notes = [for_caller(f"The horizon is {span}, {why}. Set another with {flag}."), _covers(model, streams)]
    found = _summed_up(target, model, [needs, *percentiles], work, load, notes, events=length, seconds=usual)
    if record is None or not recorded_work:
        return found
    own = fitted_trace.trace_need(target, record, compared, needs, brought.sum() / recorded_work)
    return fitted_trace.with_caution(found, own, origin_of(model))


def _covers(model: Model, streams: int) -> str:
    if any(parts_of(model, Continued)):
        return (
            f"The range of {streams:,} streams covers what may follow the given trace, as the model has it. Each "
            "starts with an empty queue."
        )
    if is_replica(model):
        return (
            f"The model is a replica, so the range of its {streams:,} streams covers only fresh detail in one "
            "recording. Another recording of the source can need much more."
        )
    return (
        f"The range of {streams:,} streams covers chance from one recording of the source to another, as the model has "
        "it. It does not cover a change in the source, or the model's own error: a backtest shows those."
    )


def _of_windows(target: Target, trace: Trace, length: int | None, duration: float | None) -> Estimate:
    require(len(trace) > 1, "the trace is too short: a queue needs two events or more")
    length = len(trace) if length is None else count("length", length, 1, len(trace))
    values, counts = _windows_of(trace, length, duration)
    windows, left, length = len(counts), len(trace) - int(counts.sum()), max(int(np.median(counts)), 1)
    gap, work = target.traffic(trace, values, counts)
    usual = duration or (float(np.median(gap.sum(axis=1))) if "gap" in trace.channels else None)
    if length == len(trace):
        notes = [f"The horizon is the whole trace, {span_of(length, usual)}."]
    else:
        over = f", with {counted(left, 'event')} left over" if left else ""
        windowed = f"The horizon is a window of {span_of(length, usual)}, of which the trace has {windows:,}{over}."
        notes = [f"{windowed} Each starts with an empty queue."]
    notes.extend(note for note in trace.notes if note == _AS_EVENTS)
    notes.append("This is what the one recording needed. A fitted model shows what others could need.")
    load = work.sum() / gap.sum() / target.servers
    details = {"events": length, "seconds": usual, "of_trace": True}
    return _summed_up(target, trace, np.atleast_2d(target.needs(gap, work, counts)), work, load, notes, **details)


def _summed_up(
    target: Target, source: Source, figures: Any, work: Events, load: float, notes: list[str], **details: Any
) -> Estimate:
    """Refuse a target that the usual stream cannot test or meet, and add the cautions that the figures call for."""
    needs, *rows = figures
    details["unit"] = Unit.of(target, source)
    if rows:
        percentiles = {name: Range.among(row, whole=False) for name, row in zip(PERCENTILES, rows, strict=True)}
        busy = load / (target.rate or 1)
        notes.insert(0, f"The servers are busy {busy:.0%} of the time." if busy < 1 else _OVERLOADED.format(busy))
        return Estimate.of(needs, whole=False, notes=tuple(notes), percentiles=percentiles, **details)
    if np.isinf(needs).mean() >= 0.5:
        raise InputError(target.why_out_of_reach(work))
    if not needs.any():
        raise TooShort("every trial meets this target, as the horizon is too short to test it: make length larger")
    if unmet := int(np.isinf(needs).sum()):
        notes.append(f"Nothing meets the target in {unmet:,} of the {len(needs):,}: {target.why_some_miss()}.")
    if (share := target.rare_share) and share * details["events"] < 1 - 1e-9:
        notes.append(f"The horizon holds too few events to test a share of {share:.3g}, so the worst event decides.")
    if target.finds == "rate" and target.delay is not None and np.median(needs) < load:
        notes.append("This is less than the mean load, so the queue would go on growing after the horizon.")
    return Estimate.of(needs, whole=target.finds == "servers", notes=tuple(notes), **details)


def streams_of(model: Model, key: Any, streams: int, length: int, duration: float | None) -> Iterator[Batch]:
    """With a `duration`, `length` is only the number of events that is expected in it."""
    batch = min(streams, max(_AT_ONCE // length, 1))
    for first in range(0, streams, batch):
        if duration is None:
            values = small.draw(model, key, streams=batch, length=length, first=first, of=streams)[: streams - first]
            yield values, np.full(len(values), length)
            continue
        drawn = pieces(Request(model, key, min(batch, streams - first), first, None, duration), timed=True)
        parts = ((part.first + row, part.values[row, :kept]) for part in drawn for row, kept in enumerate(part.counts))
        yield _padded([np.concatenate([x for _, x in same]) for _, same in groupby(parts, lambda pair: pair[0])])


def _windows_of(trace: Trace, length: int, duration: float | None) -> Batch:
    """The whole windows of so many events, or else seconds."""
    if duration is None:
        windows = len(trace) // length
        return trace.values[: windows * length].reshape(windows, length, -1), np.full(windows, length)
    times = trace["gap"].cumsum()
    require(duration <= times[-1], for_caller(f"the trace lasts {times[-1]:,.6g} s, which is less than --duration"))
    require(times[-1] / duration <= len(trace), for_caller("most windows would be empty; give a longer --duration"))
    ends = np.searchsorted(times, np.arange(1, times[-1] // duration + 1) * duration, "right")
    return _padded(np.split(trace.values, ends)[:-1])


def _padded(rows: Sequence[np.ndarray]) -> Batch:
    """To one of a few lengths, since each compiles the queue again."""
    counts = np.array([len(row) for row in rows])
    longest = max(int(counts.max()), 8)
    width = longest + -longest % (1 << longest.bit_length() - 3)
    return np.stack([np.pad(row, ((0, width - len(row)), (0, 0))) for row in rows]), counts


def events_in(trace: Trace) -> Trace:
    """A series of counts as events at random times within each step, and any other trace as it is."""
    if (counts := counts_of_trace(trace)) is None:
        return trace
    total = counts.sum()
    require(1 < total <= MAX_ROWS, f"the counts add up to {total:.3g} events; select from 2 to {MAX_ROWS:,}")
    rng = np.random.default_rng(0)
    ends = np.repeat(trace["gap"].cumsum(), np.floor(counts + rng.random(len(counts))).astype(int))
    times = np.sort(ends - (step_of_trace(trace) or 0) * rng.random(len(ends))).clip(0)
    return Trace(("gap",), np.diff(times, prepend=0)[:, None], notes=(_AS_EVENTS,))
