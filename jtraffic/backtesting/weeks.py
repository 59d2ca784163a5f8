"""A dated series, week by week: each is predicted from all that came before it."""

from collections.abc import Callable

import jax
import numpy as np

from jtraffic.backtesting.result import Backtest, Case
from jtraffic.engine.parameters import count, require
from jtraffic.evaluation.calendar.series import filled
from jtraffic.evaluation.dimension.estimate import Estimate, Unit
from jtraffic.evaluation.dimension.horizon import estimate
from jtraffic.evaluation.dimension.spans import streams_of
from jtraffic.evaluation.dimension.target import Target
from jtraffic.fitting.job import Progress
from jtraffic.inference.forecast import continued
from jtraffic.models.base import Model
from jtraffic.models.calendar.grid import Grid
from jtraffic.models.calendar.zones import DAY, WEEK
from jtraffic.recordings import MIN_EVENTS
from jtraffic.trace import SERIES_SECONDS, Trace

_FOLDS, _STREAMS = 4, 64


def by_weeks(
    trace: Trace,
    grid: Grid,
    fit: Callable[[Trace], Model],
    targets: list[Target],
    folds: int | None,
    streams: int | None,
    seed: int,
    progress: Progress,
) -> Backtest:
    """A series of under three weeks goes day by day. The parts are counted back from its end."""
    name, span, first = (
        ("week", WEEK, 2 * WEEK) if grid.seconds >= 3 * WEEK - grid.step else ("day", DAY, SERIES_SECONDS)
    )
    length, end = max(round(span / grid.step), 1), trace.times[-1] + grid.step / 2
    most = int((grid.seconds + grid.step - max(first, MIN_EVENTS * grid.step)) // span)
    folds = max(min(_FOLDS, most), 1) if folds is None else count("folds", folds)
    require(folds <= most, f"the series has room to predict {max(most, 0)} {name}s, not {folds}; give a longer one")
    cases = []
    for back in range(folds, 0, -1):
        part = int(np.ceil((grid.seconds - grid.step) / span)) - back + 1
        before, begins, ends = np.searchsorted(trace.times, end - span * np.array([back + 1, back, back - 1]))
        if min(begins - before, ends - begins) < length / 2:  # an outage leaves too little to judge
            continue
        progress(stage := f"{name} {part}", 0.0)
        model, key = continued(fit(trace[:begins]), trace[:begins]), jax.random.fold_in(jax.random.key(seed), part)
        parts = trace[begins:ends], trace[before:begins]
        for target in targets:
            predicted = estimate(target, model, key, streams, None, span)
            cases.append(
                Case(part, str(target), predicted, *(estimate(target, x, None, None, None).median for x in parts))
            )
        if not targets:
            batches = streams_of(model, key, count("streams", streams or _STREAMS), length, None)
            needs = _needs(np.concatenate([values[..., 1:].sum(axis=-1, dtype=float) for values, _ in batches]))
            real, replay = (_needs(filled(x.known(grid.names)).sum(axis=1)) for x in parts)
            for need, values in needs.items():
                predicted = Estimate.of(values, whole=False, unit=Unit("total load", "a step"))
                cases.append(Case(part, need, predicted, float(real[need]), float(replay[need])))
        progress(stage, 1.0)
    require(cases, f"over half of each of the last {name}s is missing; select a stretch with start= and end=")
    return Backtest(tuple(cases), length, "auto", name)


def _needs(totals: np.ndarray) -> dict[str, np.ndarray]:
    """Of loads along the last axis."""
    high, peak = np.nanquantile(totals, [0.95, 1], axis=-1)
    return {"mean": np.nanmean(totals, axis=-1), "95th percentile": high, "peak": peak}
