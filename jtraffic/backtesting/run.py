"""Fit each part of a trace, and set the predicted needs beside those of the next part."""

import functools
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jtraffic.backtesting.result import Backtest, Case
from jtraffic.backtesting.weeks import by_weeks
from jtraffic.engine.parameters import count, require
from jtraffic.evaluation.assessment import as_modelled
from jtraffic.evaluation.dimension.estimate import Estimate
from jtraffic.evaluation.dimension.horizon import estimate
from jtraffic.evaluation.dimension.servers import Service
from jtraffic.evaluation.dimension.spans import events_in
from jtraffic.evaluation.dimension.target import Target
from jtraffic.fitting.fit import fit
from jtraffic.fitting.job import Progress
from jtraffic.models.base import Model
from jtraffic.models.calendar.grid import series_in
from jtraffic.models.calendar.zones import DAY
from jtraffic.recordings import one_recording
from jtraffic.stats.delay import fifo_delay
from jtraffic.trace import Trace

_FOLDS, _MOST_FOLDS = 4, 100
_SHORTEST, _SHORTEST_BY_DEFAULT = 50, 250  # events in a part
_LOADS = 0.3, 0.55, 0.8  # at which the first part's delays become the targets, if none is given


def backtest(
    trace: Trace,
    model: str = "auto",
    *,
    folds: int | None = None,
    delay: float | None = None,
    quantile: float | None = 0.99,
    loss: float | None = None,
    buffer: float | None = None,
    rate: float | None = None,
    servers: int | None = None,
    service: Service | None = None,
    streams: int | None = None,
    seed: int = 0,
    report: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Backtest:
    """Would a plan from this trace have held? Fit earlier parts of it, and score their ranges on later ones.

    The trace is cut into `folds + 1` parts with equal numbers of events. Each part but the last is fitted, and its
    model predicts the need of the next. With no target, the needs are the link rates for three delays: those that the
    first part has at 30, 55 and 80% load.

    A dated series goes week by week instead, or day by day if it has under three weeks. Each is predicted from all that
    came before, and with no target the needs are the mean, the 95th percentile and the peak of the sources' total.

    Args:
        trace: The trace.
        model: The family, as in `fit`.
        folds: How many parts are predicted: by default four, or fewer for a trace of under 1,250 events.
        delay, quantile, loss, buffer, rate, servers, service: One target, as in `link_rate`, `buffer_size` and
            `server_count`. What they leave open is the need.
        streams: How many streams each prediction draws.
        seed: For the fits and the streams.
        report: An HTML file in which to draw the result.
        progress: Called with the name of a stage and the share of it that is done.
        **options: The family's own, as in `fit`.

    Returns:
        A `Backtest`. Printing it gives the table and the verdict.

    Raises:
        InputError: If a part would have under 50 events, or the target is incomplete or out of reach.

    Example:
        >>> import numpy as np, jtraffic as jt
        >>> gaps = np.random.default_rng(0).exponential(np.repeat([0.04, 0.01], 500))
        >>> jt.backtest(jt.read_trace({"gap": gaps}), "mmpp", states=1, folds=1, delay=0.5).drifts
        True
    """
    if report is not None:  # refused now, and not after the fits
        writable = isinstance(report, str | os.PathLike) and os.path.isdir(os.path.dirname(os.path.abspath(report)))
        require(writable, f"cannot write {report!r}: name a file in a folder that exists")
    given: dict[str, Any] = {
        "delay": delay,
        "loss": loss,
        "buffer": buffer,
        "rate": rate,
        "servers": servers,
        "service": service,
    }
    named = any(value is not None for value in given.values())
    targets = [Target.implied_by(quantile=quantile, **given)] if named else []
    seed, stage = count("seed", seed, 0, 2**31 - 1), progress or (lambda name, done: None)
    fitter = functools.partial(fit, model=model, seed=seed, **options)
    grid = series_in([trace]) if model == "auto" and isinstance(trace, Trace) and not options else None
    if grid is not None and grid.seconds >= 3 * DAY:
        found = by_weeks(trace, grid, fitter, targets, folds, streams, seed, stage)
    else:
        trace = one_recording(trace)
        parts = _parts(events_in(trace) if targets and targets[0].counts_events(trace) else trace, folds)
        found = Backtest(_cases(parts, fitter, targets, quantile, streams, seed, stage), len(parts[0]), model)
    if report is not None:
        from jtraffic.backtesting.page import write_page

        write_page(found, report, "Backtest")
    return found


def _cases(
    parts: list[Trace],
    fitter: Callable[[Trace], Model],
    targets: list[Target],
    quantile: float | None,
    streams: int | None,
    seed: int,
    stage: Progress,
) -> tuple[Case, ...]:
    cases = []
    for fold, (earlier, later) in enumerate(zip(parts, parts[1:], strict=False)):
        stage(name := f"part {fold + 1} of {len(parts)}", 0.0)
        fitted, key = fitter(earlier), jax.random.fold_in(jax.random.key(seed), fold)
        earlier, later = as_modelled(fitted, earlier), as_modelled(fitted, later)
        targets = targets or _usual_targets(earlier, quantile)
        for target in targets:
            predicted = estimate(target, fitted, key, streams, len(later))
            real, replay = (_need(target, part, predicted) for part in (later, earlier))
            cases.append(Case(fold + 2, str(target), predicted, real, replay))
        stage(name, 1.0)
    return tuple(cases)


def _parts(trace: Trace, folds: int | None) -> list[Trace]:
    if folds is None:
        folds = int(np.clip(len(trace) // _SHORTEST_BY_DEFAULT - 1, 1, _FOLDS))
    parts = count("folds", folds, 1, _MOST_FOLDS) + 1
    events = len(trace) // parts
    advice = "ask for fewer folds" if len(trace) >= 2 * _SHORTEST else "record a longer one"
    complaint = f"a trace of {len(trace):,} events is too short for {parts} parts of {_SHORTEST} or more: {advice}"
    require(events >= _SHORTEST, complaint)
    return [trace[part * events : (part + 1) * events] for part in range(parts)]


def _usual_targets(part: Trace, quantile: float | None) -> list[Target]:
    blank = Target("rate", quantile=quantile)
    gap, work = blank.traffic(part, part.values[None])
    delays = blank.figures(fifo_delay(gap[0], work[0] * load * gap.sum() / work.sum()) for load in _LOADS)
    require(delays.all(), "nearly all events bring no work, so give a target, such as a delay with a higher quantile")
    return [replace(blank, delay=delay) for delay in dict.fromkeys(float(f"{delay:.2g}") for delay in delays)]


def _need(target: Target, part: Trace, predicted: Estimate) -> float:
    need = float(target.needs(*target.traffic(part, part.values[None]))[0])
    return int(need) if isinstance(predicted.median, int) and np.isfinite(need) else need
