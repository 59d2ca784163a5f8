"""Fit each part of a trace, or each week of a dated series, and set the predicted needs beside the next one's."""

import functools
import os
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from jtraffic.backtesting.result import Backtest, Case
from jtraffic.engine.parameters import count, require
from jtraffic.evaluation.calendar.series import filled
from jtraffic.evaluation.dimension.estimate import Estimate, Unit
from jtraffic.evaluation.dimension.horizon import estimate, events_in, streams_of
from jtraffic.evaluation.dimension.servers import Service
from jtraffic.evaluation.dimension.target import Target
from jtraffic.evaluation.modelled import as_modelled
from jtraffic.fitting.fit import fit
from jtraffic.fitting.job import Progress
from jtraffic.inference.forecast import continued
from jtraffic.models.base import Model
from jtraffic.models.calendar.grid import Grid, series_in
from jtraffic.models.calendar.zones import DAY, WEEK
from jtraffic.recordings import MIN_EVENTS, one_recording
from jtraffic.stats.queues import fifo_delay
from jtraffic.trace import SERIES_SECONDS, Trace

_FOLDS, _MOST_FOLDS = 4, 100
_SHORTEST, _SHORTEST_BY_DEFAULT = 50, 250  # events in a part
_LOADS = 0.3, 0.55, 0.8  # at which the first part's delays become the targets, if none is given
_STREAMS = 64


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
    given: dict[str, Any] = {"delay": delay, "loss": loss, "buffer": buffer, "rate": rate}
    given |= {"servers": servers, "service": service}
    named = any(value is not None for value in given.values())
    targets = [Target.implied_by(quantile=quantile, **given)] if named else []
    seed = count("seed", seed, 0, 2**31 - 1)
    fitter = functools.partial(fit, model=model, seed=seed, **options)
    trial = _Trial(fitter, targets, folds, streams, jax.random.key(seed), progress or (lambda name, done: None))
    grid = series_in([trace]) if model == "auto" and isinstance(trace, Trace) and not options else None
    if grid is not None and grid.seconds >= 3 * DAY:
        found = trial.by_weeks(trace, grid)
    else:
        found = trial.by_parts(one_recording(trace), model, quantile)
    if report is not None:
        from jtraffic.backtesting.page import write_page

        write_page(found, report, "Backtest")
    return found


class _Trial(NamedTuple):
    fit: Callable[[Trace], Model]
    targets: list[Target]
    folds: int | None
    streams: int | None
    key: jax.Array
    progress: Progress

    def by_parts(self, trace: Trace, family: str, quantile: float | None) -> Backtest:
        targets, cases = self.targets, []
        trace = events_in(trace) if targets and targets[0].counts_events(trace) else trace
        usual = int(np.clip(len(trace) // _SHORTEST_BY_DEFAULT - 1, 1, _FOLDS))
        parts = count("folds", usual if self.folds is None else self.folds, 1, _MOST_FOLDS) + 1
        advice = "ask for fewer folds" if len(trace) >= 2 * _SHORTEST else "record a longer one"
        complaint = f"a trace of {len(trace):,} events is too short for {parts} parts of {_SHORTEST} or more: {advice}"
        require((events := len(trace) // parts) >= _SHORTEST, complaint)
        for fold, pair in enumerate(pairwise(trace[part * events : (part + 1) * events] for part in range(parts))):
            self.progress(stage := f"part {fold + 1} of {parts}", 0.0)
            model, key = self.fit(pair[0]), jax.random.fold_in(self.key, fold)
            earlier, later = (as_modelled(model, part) for part in pair)
            targets = targets or _usual_targets(earlier, quantile)
            for target in targets:
                predicted = estimate(target, model, key, self.streams, len(later))
                real, replay = (_need(target, part, predicted) for part in (later, earlier))
                cases.append(Case(fold + 2, str(target), predicted, real, replay))
            self.progress(stage, 1.0)
        return Backtest(tuple(cases), events, family)

    def by_weeks(self, trace: Trace, grid: Grid) -> Backtest:
        """A series of under three weeks goes day by day. The parts are counted back from its end."""
        has_weeks = grid.seconds >= 3 * WEEK - grid.step
        name, span, first = ("week", WEEK, 2 * WEEK) if has_weeks else ("day", DAY, SERIES_SECONDS)
        length, end, cases = max(round(span / grid.step), 1), trace.times[-1] + grid.step / 2, []
        most = int((grid.seconds + grid.step - max(first, MIN_EVENTS * grid.step)) // span)
        folds = max(min(_FOLDS, most), 1) if self.folds is None else count("folds", self.folds)
        require(folds <= most, f"the series has room to predict {max(most, 0)} {name}s, not {folds}; give a longer one")
        for back in range(folds, 0, -1):
            part = int(np.ceil((grid.seconds - grid.step) / span)) - back + 1
            before, begins, ends = np.searchsorted(trace.times, end - span * np.array([back + 1, back, back - 1]))
            if min(begins - before, ends - begins) < length / 2:  # an outage leaves too little to judge
                continue
            self.progress(stage := f"{name} {part}", 0.0)
            model, key = continued(self.fit(trace[:begins]), trace[:begins]), jax.random.fold_in(self.key, part)
            parts = trace[begins:ends], trace[before:begins]
            for target in self.targets:
                predicted = estimate(target, model, key, self.streams, None, span)
                real, replay = (estimate(target, each, None, None, None).median for each in parts)
                cases.append(Case(part, str(target), predicted, real, replay))
            if not self.targets:
                batches = streams_of(model, key, count("streams", self.streams or _STREAMS), length, None)
                needs = _needs(np.concatenate([values[..., 1:].sum(axis=-1, dtype=float) for values, _ in batches]))
                had = [_needs(filled(each.known(grid.names)).sum(axis=1)) for each in parts]
                for need, values in needs.items():
                    predicted = Estimate.of(values, whole=False, unit=Unit("total load", "a step"))
                    cases.append(Case(part, need, predicted, *(float(each[need]) for each in had)))
            self.progress(stage, 1.0)
        require(cases, f"over half of each of the last {name}s is missing; select a stretch with start= and end=")
        return Backtest(tuple(cases), length, "auto", name)


def _usual_targets(part: Trace, quantile: float | None) -> list[Target]:
    blank = Target("rate", quantile=quantile)
    gap, work = blank.traffic(part, part.values[None])
    delays = blank.figures(fifo_delay(gap[0], work[0] * load * gap.sum() / work.sum()) for load in _LOADS)
    require(delays.all(), "nearly all events bring no work, so give a target, such as a delay with a higher quantile")
    return [replace(blank, delay=delay) for delay in dict.fromkeys(float(f"{delay:.2g}") for delay in delays)]


def _need(target: Target, part: Trace, predicted: Estimate) -> float:
    need = float(target.needs(*target.traffic(part, part.values[None]))[0])
    return int(need) if isinstance(predicted.median, int) and np.isfinite(need) else need


def _needs(totals: np.ndarray) -> dict[str, np.ndarray]:
    """Of loads along the last axis."""
    high, peak = np.nanquantile(totals, [0.95, 1], axis=-1)
    return {"mean": np.nanmean(totals, axis=-1), "95th percentile": high, "peak": peak}
