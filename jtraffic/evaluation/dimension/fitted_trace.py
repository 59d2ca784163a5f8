"""About what a model's own trace needs, from the few delays of it that the fit recorded.

A target can have several servers, a buffer or a formula of service, and the record has only one plain link. So the
streams translate: each has a known need, and the same delays are measured on it as were on the trace.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jtraffic.evaluation.arrivals import gap_and_work
from jtraffic.evaluation.dimension.estimate import Estimate, rounded
from jtraffic.evaluation.dimension.target import Needs, Target
from jtraffic.evaluation.queue_figures import stream_figures, stride_for
from jtraffic.models.base import Model, origin_of, with_origin
from jtraffic.models.origin import LOADS, QUANTILES, Origin, QueueRecord
from jtraffic.models.wrappers.base import Continued, layers
from jtraffic.naming.vocabulary import work_channel
from jtraffic.trace import Trace

COMPARED = 16
"""The number of streams that translate. On 21 public traces, 64 did no better."""

_LOOKS = 2**13  # delays that are looked at in a long series
_MARGIN = 1.03  # a need is outside the range once it is this factor beyond it, which is the estimate's usual error
_ALIKE = 0.2  # strains that differ less than this leave the slope near 1; with no such rule, noise flattens it
_RARE = 0.3  # a target that more events than this may miss goes with the mean delay
_BEYOND = 30  # past the recorded loads, a delay goes with the load for this many powers of e

Delays = Float[np.ndarray, "loads figures"]


def with_record(model: Model, recordings: Sequence[Trace]) -> Model:
    """The fitted model with its `Origin`, which has the longest recording's delays if the model feeds a queue."""
    origin, trace = Origin.of(recordings), max(recordings, key=len)
    names = [name for name in ("gap", work_channel(model.channels)) if name and name in model.channels]
    if names and all(name in trace.channels for name in names):
        gap, work = gap_and_work(names, [trace[name].astype(np.float32) for name in names])
        if min(gap.min(), work.min()) >= 0 and gap.any() and work.any():
            units = float(f"{gap.mean(dtype=float):.4g}"), float(f"{work.mean(dtype=float):.4g}")
            delays = _delays(gap, work, *units).round(2).tolist()
            origin = replace(origin, queue=QueueRecord(*units, tuple(map(tuple, delays))))
    return with_origin(model, origin)


def record_of(model: Model) -> QueueRecord | None:
    """None also for streams that go on from a history, whose range is not meant to hold the fitted trace."""
    return None if any(isinstance(layer, Continued) for layer in layers(model)) else origin_of(model).queue


def measured(record: QueueRecord, model: Model, stream: Float[np.ndarray, "events channels"]) -> Delays:
    """A stream's delays at the links that the trace was tried on."""
    gap, work = gap_and_work(model.channels, stream.T)
    return _delays(gap, work, record.gap, record.work)


def _delays(gap: np.ndarray, work: np.ndarray, gap_unit: float, work_unit: float) -> Delays:
    """The units go into the loads, which saves a copy of a long series."""
    loads = LOADS * gap_unit / work_unit
    return stream_figures(gap, work, loads, QUANTILES, stride_for(len(gap), _LOOKS), work_unit) - np.log(gap_unit)


def trace_need(target: Target, record: QueueRecord, streams: Sequence[Delays], needs: Needs, weight: float) -> float:
    """The need of the trace, from the delays and the needs of some streams, or NaN if under two of those have a need.

    `weight` is the target's work for a unit of the recorded work: 1, unless a formula gives the service.
    """
    usable = [row for row in range(len(streams)) if 0 < needs[row] < np.inf]
    if len(usable) < 2:
        return np.nan
    share, needs = target.rare_share, needs[usable]
    figure = 0 if share is None or share > _RARE else 1 + abs(np.log(share / (1 - QUANTILES))).argmin()
    figures = np.array([*(streams[row] for row in usable), np.array(record.delays)])[..., figure]
    if target.delay is None:  # a buffer holds work, so the backlog stands for the delay
        figures = figures - np.log(LOADS)
    curves = [_curve(delays) for delays in figures]
    speed = needs if target.finds == "rate" else np.full(len(needs), target.rate or 1)
    loads = np.log(weight * record.work / record.gap / speed / (needs if target.finds == "servers" else target.servers))
    if target.finds == "buffer":  # which grows with the delay at the one load
        strain = np.array([np.interp(loads[0], *curve) for curve in curves])
    else:  # a capacity grows with that of a plain link which gives the delay that the streams have at their needs
        usual = np.median([np.interp(load, *curve) for load, curve in zip(loads, curves, strict=False)])
        strain = -np.array([np.interp(usual, delays, tried) for tried, delays in curves])
    # The slope is 1 for a plain link, and falls to 0 where the record says nothing about the target.
    excess, logs = strain[:-1] - strain[-1], np.log(needs)
    slope = (np.cov(excess, logs)[0, 1] + _ALIKE**2) / (excess.var(ddof=1) + _ALIKE**2)
    return float(np.exp(np.median(logs - np.clip(slope, 0, 1) * excess)))


def _curve(delays: Float[np.ndarray, " loads"]) -> tuple[np.ndarray, np.ndarray]:
    """Log delay against log load, continued at both ends. It never falls, as rounding could make it."""
    rising = np.maximum.accumulate(delays)
    loads, delays = (np.r_[x[0] - _BEYOND, x, x[-1] + _BEYOND] for x in (np.log(LOADS), rising))
    return loads, delays


def with_caution(found: Estimate, need: float, origin: Origin) -> Estimate:
    """The estimate with a first note that gives the trace's need, if that seems to lie outside the range."""
    if np.isnan(need) or origin.queue is None:
        return found
    need = max(round(need), 1) if isinstance(found.median, int) else float(f"{need:.3g}")
    if found.low / _MARGIN <= need <= found.high * _MARGIN:
        return found
    trace = "the fitted trace, scaled as the model is," if origin.queue.scaled else "the fitted trace itself"
    span = "" if found.events == origin.events else f" over its {origin.events or 0:,} events"
    side, effect = ("above", "too little") if need > found.high else ("below", "more than is needed")
    note = (
        f"Caution: {trace} may need about {rounded(need)}{span}, which is {side} this range, so the model may ask for "
        f"{effect}. That is a rough figure from what the fit recorded; dimension the trace for its exact need."
    )
    vars(found).update(trace_need=need, notes=(note, *found.notes))
    return found
