"""Needs over a horizon: of a model's streams, or of a trace's windows."""

from typing import Any

import numpy as np
from jaxtyping import Array, Key

from jtraffic.engine import small
from jtraffic.engine.generate import generate
from jtraffic.engine.parameters import count, require
from jtraffic.errors import InputError
from jtraffic.evaluation.arrivals import gap_and_work, is_replica
from jtraffic.evaluation.dimension import fitted_trace
from jtraffic.evaluation.dimension.estimate import Estimate, Unit, span_of
from jtraffic.evaluation.dimension.servers import Events, most_at_once
from jtraffic.evaluation.dimension.target import Needs, Target
from jtraffic.inference.forecast import Continued
from jtraffic.messages import counted, for_caller, report_progress
from jtraffic.models.base import Model, origin_of
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.trace import Trace

USUAL_LENGTH = 100_000
"""The horizon of a model that remembers no trace."""

_AT_ONCE = 2**23  # events in memory
_STREAMS, _FEWEST_STREAMS, _EVENTS = 64, 20, 2**26  # by default there are fewer streams once they hold over `_EVENTS`


class TooShort(InputError):
    """The streams end before they can test the target."""


def estimate(
    target: Target, source: Model | Trace, key: Key[Array, ""] | None, streams: int | None, length: int | None
) -> Estimate:
    if isinstance(source, Trace):
        require(streams is None, for_caller("a trace has windows, and takes no --streams; --length sets their events"))
        return _of_windows(target, source, length)
    require(isinstance(source, Model), f"expected a model or a trace, not {type(source).__name__}")
    require(key is not None, "a model needs a key to draw its streams, such as jax.random.key(0)")
    if length is not None:
        return _of_streams(target, source, key, streams, length, "as given")
    if (own := _trace_length(source)) is None:
        why = "since the model remembers no trace's length"
        return _of_streams(target, source, key, streams, USUAL_LENGTH, why)
    try:
        return _of_streams(target, source, key, streams, own, "the length of the trace that was fitted")
    except TooShort:
        if own >= USUAL_LENGTH:
            raise
        why = f"since the trace's {own:,} are too few to test this target"
        return _of_streams(target, source, key, streams, USUAL_LENGTH, why)


def _trace_length(model: Model) -> int | None:
    """In the model's own steps, which for a model of load per slot are slots."""
    origin = origin_of(model)
    if isinstance(model, Slotted) and origin.seconds:
        return max(round(origin.seconds / model.slot), 1)
    return origin.events


def _of_streams(target: Target, model: Model, key: Any, streams: int | None, length: int, why: str) -> Estimate:
    length = count("length", length, 1, 2**31 - 1)
    if streams is None:
        streams = int(np.clip(_EVENTS // length, _FEWEST_STREAMS, _STREAMS))
    streams = count("streams", streams, 1, 2**31 - 1)
    batch, parts = min(streams, max(_AT_ONCE // length, 1)), []
    record, compared, recorded_work = fitted_trace.record_of(model), list[np.ndarray](), 0.0
    draw = small.generate if small.suits(model, streams, length) else generate
    for first in range(0, streams, batch):
        report_progress("streams", first / streams)
        values = np.asarray(draw(model, key, streams=batch, length=length, first=first))[: streams - first]
        gap, work = target.traffic(model, values)
        if target.finds == "servers" and length < 10 * (busy := int(np.median(_most_busy(target, gap, work)))):
            raise TooShort(f"up to {busy:,} servers are busy: make length ten times that or more")
        parts.append([target.needs(gap, work), gap.sum(axis=1, dtype=float), work.sum(axis=1, dtype=float)])
        if record is not None:
            compared += [
                fitted_trace.measured(record, model, x) for x in values[: fitted_trace.COMPARED - len(compared)]
            ]
            recorded_work += gap_and_work(model.channels, values.T)[1].sum(dtype=float)
    needs, seconds, brought = np.concatenate(parts, axis=1)
    load = brought.sum() / seconds.sum() / target.servers
    if target.finds == "buffer":
        rate, kept = target.rate or 1, 1 - (target.loss or 0)
        require(rate > load * kept, f"the rate {rate:g} is below the mean load {load:.4g}, so no buffer will do")
    usual = float(np.median(seconds)) if "gap" in model.channels else None
    span = span_of(length, usual, "slot" if isinstance(model, Slotted) else "event")
    notes = [for_caller(f"The horizon is {span}, {why}. Set another with --length N."), _covers(model, streams)]
    found = _summed_up(target, model, needs, work, load, notes, events=length, seconds=usual)
    if record is None or not recorded_work:
        return found
    own = fitted_trace.trace_need(target, record, compared, needs, brought.sum() / recorded_work)
    return fitted_trace.with_caution(found, own, origin_of(model))


def _most_busy(target: Target, gap: Events, work: Events) -> np.ndarray:
    return most_at_once(gap, work / (target.rate or 1))


def _covers(model: Model, streams: int) -> str:
    if isinstance(model, Continued):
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


def _of_windows(target: Target, trace: Trace, length: int | None) -> Estimate:
    require(len(trace) > 1, "the trace is too short: a queue needs two events or more")
    length = len(trace) if length is None else count("length", length, 1, len(trace))
    windows, left = divmod(len(trace), length)
    gap, work = target.traffic(trace, trace.values[: windows * length].reshape(windows, length, -1))
    usual = float(np.median(gap.sum(axis=1))) if "gap" in trace.channels else None
    if length == len(trace):
        notes = [f"The horizon is the whole trace, {span_of(length, usual)}."]
    else:
        notes = [
            f"The horizon is a window of {span_of(length, usual)}, of which the trace has {windows:,}"
            + (f", with {counted(left, 'event')} left over" if left else "")
            + ". Each starts with an empty queue."
        ]
    notes.append("This is what the one recording needed. A fitted model shows what others could need.")
    load = work.sum() / gap.sum() / target.servers
    details = {"events": length, "seconds": usual, "of_trace": True}
    return _summed_up(target, trace, target.needs(gap, work), work, load, notes, **details)


def _summed_up(
    target: Target, source: Model | Trace, needs: Needs, work: Events, load: float, notes: list[str], **details: Any
) -> Estimate:
    """Refuse a target that the usual stream cannot test or meet, and add the cautions that the figures call for."""
    if np.isinf(needs).mean() >= 0.5:
        raise InputError(target.why_out_of_reach(work))
    if not needs.any():
        raise TooShort("every trial meets this target, as the horizon is too short to test it: make length larger")
    if unmet := int(np.isinf(needs).sum()):
        notes.append(f"Nothing meets the target in {unmet:,} of the {len(needs):,}: {target.why_some_miss()}.")
    if target.rare_share and target.rare_share * details["events"] < 1 - 1e-9:
        notes.append(
            f"The horizon holds too few events to test a share of {target.rare_share:.3g}, so the worst event decides."
        )
    if target.finds == "rate" and target.delay is not None and np.median(needs) < load:
        notes.append("This is less than the mean load, so the queue would go on growing after the horizon.")
    whole = target.finds == "servers"
    return Estimate.of(needs, whole=whole, unit=Unit.of(target, source), notes=tuple(notes), **details)
