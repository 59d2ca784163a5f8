"""A dated series beside streams that a model on the calendar gives for the same dates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jtraffic.engine.generate import generate
from jtraffic.engine.parameters import count, require
from jtraffic.engine.xla.compiling import one_off
from jtraffic.evaluation.assessment import Assessment, Pair
from jtraffic.evaluation.calendar.cycles import cycle_findings, hourly
from jtraffic.evaluation.verdict import ASPECTS, Finding, by_chance, factor, reasons
from jtraffic.models.base import Model
from jtraffic.models.calendar.grid import Grid, grid_of
from jtraffic.models.calendar.profile import placed
from jtraffic.models.calendar.series import CalendarSeries
from jtraffic.models.calendar.zones import DAY, WEEK
from jtraffic.models.wrappers.base import layers
from jtraffic.models.wrappers.driven import Driven
from jtraffic.trace import Trace

_WEEKS, _MOST_VALUES = 6, 2**21  # of the series' end that are judged
_STREAMS, _FEWEST_STREAMS, _BUDGET = 24, 8, 2**24

# The aspect of each figure, and the factors over which it makes a fit fair and poor.
_LIMITS = {
    "mean of the total": ("laws", 1.1, 1.3),
    "usual daily peak of the total": ("laws", 1.15, 1.4),
    "99th percentile of the total": ("laws", 1.25, 1.6),
    "sum of the sources' 99th percentiles": ("laws", 1.25, 1.6),
    "change in a step": ("order", 1.3, 1.8),
    "total's change over the sources' own": ("together", 1.25, 1.6),
}


@dataclass(frozen=True, repr=False)
class SeriesAssessment(Assessment):
    """No queue or classifier is tried, so their figures are NaN. `figures` has the trace's, and the streams' range."""

    figures: tuple[tuple[str, float, float, float, float], ...] = ()
    seconds: float = 0.0

    @property
    def paragraphs(self) -> tuple[str, str, str]:
        faults = " or ".join(dict.fromkeys(ASPECTS[each.aspect] for each in self.findings if each.level))
        use = "only for rough load" if self.grade == "poor" else "to plan capacity and to drive load tests"
        limit = f"Do not rely on it for {faults}; try a fit of only the weeks since the load last changed."
        if not faults:
            limit = "It cannot foresee a holiday, a launch or an incident; a backtest shows how far its ranges hold."
        if self.seconds < 2 * WEEK:
            limit += " With under two weeks, it knows little of how the weekdays differ."
        return f"The fit is {self.grade}: use the model {use}.", limit, reasons(self.findings, needs_queue=False)


def grid_for(model: Model, recordings: Trace | Sequence[Trace]) -> Grid | None:
    """The model's sources and then its inputs, if both it and the recordings are a dated series."""
    if not any(isinstance(layer, CalendarSeries) for layer in layers(model)):
        return None
    parts: list[Any] = list(recordings) if isinstance(recordings, list | tuple) else [recordings]
    names = [*model.channels[1:], *(name for part in layers(model) if isinstance(part, Driven) for name in part.names)]
    is_whole = parts and all(isinstance(part, Trace) and set(names) <= set(part.channels) for part in parts)
    return grid_of(parts, names) if is_whole else None


def assess_series(model: Model, grid: Grid, seed: int) -> SeriesAssessment:
    step, sources = float(model.mean()[0]), len(model.channels) - 1
    require(abs(grid.step / step - 1) < 0.01, f"the model has steps of {step:g} s, and the trace of {grid.step:g} s")
    grid = grid.last(max(min(round(_WEEKS * WEEK / step), _MOST_VALUES // sources), round(3 * DAY / step), 128))
    loads, given, length = grid.loads[:, :sources], grid.loads[:, sources:], len(grid.loads)
    inputs = np.where(np.isnan(given), np.nanmean(given, axis=0), given) if given.size else None
    then, key = placed(model, grid.times[0] - step), jax.random.key(count("seed", seed, 0, 2**32 - 1))
    streams = int(np.clip(_BUDGET // loads.size, _FEWEST_STREAMS, _STREAMS))
    with one_off(streams=streams, events=streams * loads.size):
        drawn = (generate(then, key, length=length, first=at, inputs=inputs) for at in range(streams))
        made = [_measured(np.asarray(stream)[0, :, 1:] + 0 * loads, grid) for stream in drawn]
    real, hours, means = _measured(loads, grid)

    findings, figures = list(cycle_findings(hours, [each[1] for each in made], step)), list[Any]()
    # A figure may be 0, and a signed series' mean anything, so differences are taken over no less than this.
    least = 1e-3 * abs(means).sum() + (np.nanmin(loads) < 0) * np.nanstd(filled(loads).sum(axis=1)) + 1e-9
    for name, own in real.items():
        values, (aspect, fair, poor) = np.array([each[0][name] for each in made]), _LIMITS[name]
        figures.append((name, own, *np.quantile(values, [0.5, 0.05, 0.95]).tolist()))
        usual, each = np.median(values), np.append(own, values)
        smaller = np.maximum(np.minimum(abs(usual), abs(each)), 1e-3 if aspect == "together" else least)
        error, *others = np.sign(usual - each) * np.log1p(abs(usual - each) / smaller)
        text = f"the {name} is {factor(abs(error))} times too {'high' if error > 0 else 'low'}"
        limits = np.log(fair), np.log(poor), by_chance(np.abs(others))
        findings.append(Finding(aspect, text, abs(error), *limits, name, "factor", near=np.log(poor)))
    errors = (np.mean([each[2] for each in made], axis=0) - means) / (abs(means) + 1e-30)
    unknown: Any = dict.fromkeys(("correlation_error", "rank_error", "order_error", "detection", "law_error"), np.nan)
    unknown |= {"laws": {}, "distances": {}, "correlations": Pair(*np.zeros((2, 0, 0, 0))), "delays": None}
    return SeriesAssessment(
        model.channels,
        mean_errors=dict(zip(model.channels[1:], errors.tolist(), strict=True)),
        events=length,
        findings=tuple(findings),
        figures=tuple(figures),
        seconds=grid.seconds,
        **unknown,
    )


def filled(loads: np.ndarray) -> np.ndarray:
    """The rows in which some source was seen, where a missing one stands at its mean. The others stay NaN."""
    means = np.nansum(loads, axis=0) / np.maximum(np.isfinite(loads).sum(axis=0), 1)
    return np.where(np.isnan(loads) & np.isfinite(loads).any(axis=1, keepdims=True), means, loads)


def _measured(loads: np.ndarray, grid: Grid) -> tuple[dict[str, float], np.ndarray, np.ndarray]:
    """The figures, the total in each hour, and the sources' means."""
    loads = filled(loads)
    total, seen = loads.sum(axis=1), np.isfinite(loads[:, 0])
    changes = np.diff(loads[seen], axis=0)
    days = ((grid.times - grid.times[0]) // DAY)[seen]
    figures = [
        total[seen].mean(),
        np.median(np.maximum.reduceat(total[seen], np.unique(days, return_index=True)[1])),
        np.quantile(total[seen], 0.99),
        np.quantile(loads[seen], 0.99, axis=0).sum(),
        own := abs(changes).mean(axis=0).sum(),
        abs(changes.sum(axis=1)).mean() / (own + 1e-30),
    ]
    named = zip(_LIMITS, map(float, figures), strict=True)
    kept = {name: figure for name, figure in named if loads.shape[1] > 1 or "sources" not in name}
    return kept, hourly(grid.times, total), loads[seen].mean(axis=0)
