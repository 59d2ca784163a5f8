"""A series' last weeks, and the fan of the next."""

from datetime import datetime

import jax
import numpy as np

from jtraffic.engine.sizes import ceil_div
from jtraffic.evaluation.calendar.series import filled
from jtraffic.inference.forecast import forecast
from jtraffic.inference.observe import observe
from jtraffic.models.base import Model
from jtraffic.models.calendar.grid import Grid
from jtraffic.models.calendar.zones import DAY, WEEK, time_zone
from jtraffic.plots.panels import Axis, Panel, visible
from jtraffic.trace import Trace

_STREAMS, _AT_ONCE = 48, 2**22
_LARGEST = 3  # sources that get a plot of their own
_POINTS = 700  # in the fan


def fans(model: Model, history: Trace, grid: Grid, seed: int) -> list[Panel]:
    """Of the total, and of the largest sources. Fine steps are averaged."""
    ahead = max(min(round(WEEK / grid.step), 3 * len(grid.times) // 2), min(28, len(grid.times) // 3))
    each, loads = ceil_div(ahead, _POINTS), grid.loads[:, : len(model.channels) - 1]
    largest = np.argsort(-abs(np.nansum(loads, axis=0)))[: _LARGEST if loads.shape[1] > 1 else 0]

    def shown(loads: np.ndarray) -> np.ndarray:
        total = loads.sum(axis=-1, keepdims=True)
        kept = np.concatenate([total, loads[..., largest]], axis=-1)[..., loads.shape[-2] % each :, :]
        return kept.reshape(*kept.shape[:-2], -1, each, kept.shape[-1]).mean(axis=-2)

    belief, key, ahead = observe(model, history), jax.random.key(seed), ahead // each * each
    batch = int(np.clip(_AT_ONCE // (ahead * loads.shape[1]), 1, _STREAMS))
    drawn = (forecast(model, belief, key, streams=batch, length=ahead, first=at) for at in range(0, _STREAMS, batch))
    past, future = shown(filled(loads[-3 * ahead :])), np.concatenate([shown(np.asarray(x)[..., 1:]) for x in drawn])
    future = future[np.argsort(abs((means := future[..., 0].mean(axis=1)) - np.median(means)))]  # a usual one first
    days = np.arange(1 - len(past), future.shape[1] + 1) * (each * grid.step / DAY)
    past = np.pad(past, ((0, future.shape[1]), (0, 0)), constant_values=np.nan)
    future = np.pad(future, ((0, 0), (len(days) - future.shape[1], 0), (0, 0)), constant_values=np.nan)
    x = Axis(f"days after {datetime.fromtimestamp(grid.times[-1], time_zone(grid.zone)):%a %Y-%m-%d %H:%M}")
    names = [f"All {loads.shape[1]:,} sources" if len(largest) else grid.names[0], *(grid.names[at] for at in largest)]
    y = Axis("load in a step" if each == 1 else f"mean of {each} steps")
    return [Panel("fan", visible(name), x, y, days, past[:, at], future[..., at]) for at, name in enumerate(names)]
