"""What each plot shows: its curves, its axes and their units. Nothing here draws."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jtraffic.engine.sizes import ceil_div
from jtraffic.evaluation.calendar.series import filled
from jtraffic.inference.forecast import forecast
from jtraffic.inference.observe import observe
from jtraffic.models.base import Model
from jtraffic.models.calendar.grid import Grid
from jtraffic.models.calendar.zones import DAY, WEEK, time_zone
from jtraffic.naming.vocabulary import work_channel
from jtraffic.plots.comparison import MAX_ORDERED, PLOTTED_UTILISATIONS, Comparison
from jtraffic.trace import Trace

_LONGEST_NAME = 18
_MOST_LABELS = 10
_FUTURES, _AT_ONCE = 48, 2**22
_LARGEST = 3  # sources that get a plot of their own
_POINTS = 700  # in the fan


class Axis(NamedTuple):
    label: str
    scale: Literal["linear", "log", "symlog"] = "linear"


@dataclass(frozen=True)
class Panel:
    """One pair of axes: the trace and the streams as functions of `at`, which is on the x axis but for a survival.

    A lag plot has the trace's pairs in `at` and `trace`, and one stream's in the two rows of `streams`. A plot of
    ranges has four rows there: a replay, and the streams' median, low and high. A marked series has one row, which
    is NaN but at the marks.
    """

    kind: Literal["curve", "series", "quantiles", "survival", "shares", "events", "pairs", "ranges", "marked", "fan"]
    title: str
    x: Axis
    y: Axis
    at: np.ndarray
    trace: Float[np.ndarray, " points"]
    streams: Float[np.ndarray, "streams points"]


Plot = Callable[[Comparison], list[Panel]]


def queue(found: Comparison) -> list[Panel]:
    """The share of events that spend longer than a given time in a FIFO queue, at four utilisations."""
    name = f"time in the system ({delay_unit(found)})"
    loads = PLOTTED_UTILISATIONS if found.measures.rate is not None else ()
    return [_survival(found, ("delay", load), f"Queue at {load:.0%} load", name) for load in loads]


def series(found: Comparison) -> list[Panel]:
    """The load over time, at four time scales."""
    source, panels = found.measures.series, []
    name, unit, clock = _series_terms(found)
    for width in source.widths:
        real, made = found.real["series", width], found.made["series", width]
        rounded = f"{width:,.0f}" if width >= 100 else f"{width:.3g}"
        title = f"Slots of {rounded} {'event' if (width, clock) == (1, 'events') else clock}"
        x, y = Axis(f"time ({clock})"), Axis(f"{name} ({unit})")
        times = source.shown(width)[:-1] + width / 2
        panels.append(Panel("series", title, x, y, times, real, made))
    return panels


def order(found: Comparison) -> list[Panel]:
    """For up to four channels, a few dozen events of the trace beside a stream's, and each value against the next."""
    panels = []
    for name in found.measures.varying[:MAX_ORDERED]:
        real, made = found.real["events", name], found.made["events", name]
        y = Axis(f"{_short(name)} ({_unit(name)})", _scale_for(np.append(real, made[0])))
        x, at = Axis(f"{found.step}s of the trace, then of a stream"), np.arange(len(real))
        panels.append(Panel("events", f"{len(real)} {found.step}s: {_short(name)}", x, y, at, real, made))
        real, made = found.real["pairs", name], found.made["pairs", name]
        scale = _scale_for(np.append(real, made[0]))
        x, y = (Axis(f"{which} {_short(name, 12)} ({_unit(name)})", scale) for which in ("one", "next"))
        panels.append(Panel("pairs", f"Lag plot of {_short(name)}", x, y, real[0], real[1], made[0]))
    return panels


def qq(found: Comparison) -> list[Panel]:
    """Each channel's quantiles in the model against those in the trace; for a text channel, its labels' shares."""
    panels = []
    for name in found.measures.laws:
        real, made = found.real["law", name], found.made["law", name]
        scale = _scale_for(np.append(real, np.median(made, axis=0)))
        x, y = (Axis(f"{side} quantile ({_unit(name)})", scale) for side in ("trace", "model"))
        panels.append(Panel("quantiles", f"Q-Q of {_short(name)}", x, y, real, real, made))
    for name, labels in found.measures.labels.items():
        real, made = found.real["shares", name], found.made["shares", name]
        kept = np.sort(np.argsort(-real, kind="stable")[:_MOST_LABELS])
        x = Axis(f"share of {found.step}s (%)")
        y = Axis("label" if len(kept) == len(labels) else f"commonest of {len(labels):,} labels")
        at = np.array([_short(labels[place], 12) for place in kept])
        panels.append(Panel("shares", f"Shares of {_short(name)}", x, y, at, 100 * real[kept], 100 * made[:, kept]))
    return panels


def tails(found: Comparison) -> list[Panel]:
    """The share of events above a given value, for each channel."""
    return [
        _survival(found, ("law", name), f"Tail of {_short(name)}", f"{_short(name)} ({_unit(name)})")
        for name in found.measures.laws
    ]


def autocorrelation(found: Comparison) -> list[Panel]:
    """Each channel's autocorrelation, out to a tenth of the trace."""
    x, y, panels = Axis(f"lag ({found.step}s)", "log"), Axis("correlation"), []
    for name in found.measures.varying:
        real, made = (side["correlation", name, name][..., 1:] for side in (found.real, found.made))
        panels.append(Panel("curve", f"ACF of {_short(name)}", x, y, found.measures.lags[1:], real, made))
    return panels


def cross_correlation(found: Comparison) -> list[Panel]:
    """The cross-correlation of the six most correlated pairs of channels, at lags of both signs."""
    lags, panels = np.append(-found.measures.lags[:0:-1], found.measures.lags), []
    for first, second in found.measures.pairs:
        real, made = (
            np.append(side["correlation", first, second][..., :0:-1], side["correlation", second, first], axis=-1)
            for side in (found.real, found.made)
        )
        title = f"XCF of {_short(first, 13)} and {_short(second, 13)}"
        x = Axis(f"lag of {_short(second)} ({found.step}s)", "symlog")
        panels.append(Panel("curve", title, x, Axis("correlation"), lags, real, made))
    return panels


def variance_time(found: Comparison) -> list[Panel]:
    """The variance of the load's mean over a block, against the block's length. The slope is 2H - 2."""
    _, unit, clock = _series_terms(found)
    x, y = f"block length ({clock})", f"variance (({unit})²)"
    return _scaling(found, "variance_time", "Variance-time", x, y, found.measures.series.slot)


def rescaled_range(found: Comparison) -> list[Panel]:
    """R/S of the load against a block's length. The slope is H."""
    x, y = f"block length ({_series_terms(found)[2]})", "range / standard deviation"
    return _scaling(found, "rescaled_range", "R/S", x, y, found.measures.series.slot)


def periodogram(found: Comparison) -> list[Panel]:
    """The load's power against frequency. The slope near 0 is 1 - 2H."""
    _, unit, clock = _series_terms(found)
    x, y = f"frequency ({'Hz' if clock == 's' else 'cycles/event'})", f"power (({unit})²)"
    return _scaling(found, "periodogram", "Periodogram", x, y, 1 / found.measures.series.slot)


def need(plot: Plot) -> str:
    """What a trace must have for a plot to have panels."""
    if plot in (order, qq, tails, autocorrelation):
        return "a numeric channel that varies"
    needs: dict[Plot, str]
    needs = {queue: "gaps or sizes that are not all zero", cross_correlation: "two numeric channels that vary"}
    return needs.get(plot, "16 slots or more of a load or a numeric channel that varies")


def absence(plot: Plot) -> str:
    """Why a plot has no panels."""
    name = {"qq": "Q-Q", "tails": "tail", "rescaled_range": "R/S"}.get(plot.__name__, plot.__name__.replace("_", "-"))
    return f"there is no {name} plot: it needs {need(plot)}"


def delay_unit(found: Comparison) -> str:
    return "s" if "gap" in found.measures.channels else "event intervals"


def visible(text: str) -> str:
    """Without control characters, which SVG forbids and which can turn a page's text round."""
    return "".join(c if c.isprintable() else "\N{REPLACEMENT CHARACTER}" for c in text)


def _survival(found: Comparison, key: tuple, title: str, name: str) -> Panel:
    kept = found.measures.survival <= 0.95
    real, made = found.real[key][kept], found.made[key][:, kept]
    x = Axis(name, "log" if _spans_decades(np.append(real, np.median(made, axis=0))) else "linear")
    y = Axis(f"share of {found.step}s above", "log")
    return Panel("survival", title, x, y, found.measures.survival[kept], real, made)


def _scaling(found: Comparison, kind: str, title: str, x: str, y: str, unit: float) -> list[Panel]:
    if (kind,) not in found.real or not np.any(found.real[kind,] > 0):
        return []
    title, at = f"{title} of {_series_terms(found)[0]}", found.measures.series.axes[kind] * unit
    return [Panel("curve", title, Axis(x, "log"), Axis(y, "log"), at, found.real[kind,], found.made[kind,])]


def _series_terms(found: Comparison) -> tuple[str, str, str]:
    """The name of the series, its unit, and the unit of its time."""
    if (channel := found.measures.series.channel) is not None:
        return _short(channel), _unit(channel), "events"
    work = work_channel(found.measures.channels)
    return "load", {None: "events/s", "size": "size units/s"}.get(work, "work units/s"), "s"


def _unit(channel: str) -> str:
    """A trace does not say whether its sizes are bytes or tokens, or what its other columns count."""
    return {"gap": "s", "size": "size units"}.get(channel, "trace's units")


def _scale_for(values: np.ndarray) -> Literal["linear", "log", "symlog"]:
    return "linear" if not _spans_decades(values) else "log" if values.min() > 0 else "symlog"


def _spans_decades(values: np.ndarray) -> bool:
    positive = values[values > 0]
    return bool(values.min() >= 0 and len(positive) and positive.max() > 40 * positive.min())


def _short(name: str, most: int = _LONGEST_NAME) -> str:
    return visible(name if len(name) <= most else f"{name[: most // 2]}…{name[-((most - 1) // 2) :]}")


def fans(model: Model, history: Trace, grid: Grid, seed: int) -> list[Panel]:
    """A series' last weeks and the fan of the next: of its total and its largest sources. Fine steps are averaged."""
    ahead = max(min(round(WEEK / grid.step), 3 * len(grid.times) // 2), min(28, len(grid.times) // 3))
    each, loads = ceil_div(ahead, _POINTS), grid.loads[:, : len(model.channels) - 1]
    largest = np.argsort(-abs(np.nansum(loads, axis=0)))[: _LARGEST if loads.shape[1] > 1 else 0]

    def shown(loads: np.ndarray) -> np.ndarray:
        total = loads.sum(axis=-1, keepdims=True)
        kept = np.concatenate([total, loads[..., largest]], axis=-1)[..., loads.shape[-2] % each :, :]
        return kept.reshape(*kept.shape[:-2], -1, each, kept.shape[-1]).mean(axis=-2)

    belief, key, ahead = observe(model, history), jax.random.key(seed), ahead // each * each
    batch = int(np.clip(_AT_ONCE // (ahead * loads.shape[1]), 1, _FUTURES))
    drawn = (forecast(model, belief, key, streams=batch, length=ahead, first=at) for at in range(0, _FUTURES, batch))
    past, future = shown(filled(loads[-3 * ahead :])), np.concatenate([shown(np.asarray(x)[..., 1:]) for x in drawn])
    future = future[np.argsort(abs((means := future[..., 0].mean(axis=1)) - np.median(means)))]  # a usual one first
    days = np.arange(1 - len(past), future.shape[1] + 1) * (each * grid.step / DAY)
    past = np.pad(past, ((0, future.shape[1]), (0, 0)), constant_values=np.nan)
    future = np.pad(future, ((0, 0), (len(days) - future.shape[1], 0), (0, 0)), constant_values=np.nan)
    x = Axis(f"days after {datetime.fromtimestamp(grid.times[-1], time_zone(grid.zone)):%a %Y-%m-%d %H:%M}")
    names = [f"All {loads.shape[1]:,} sources" if len(largest) else grid.names[0], *(grid.names[at] for at in largest)]
    y = Axis("load in a step" if each == 1 else f"mean of {each} steps")
    return [Panel("fan", visible(name), x, y, days, past[:, at], future[..., at]) for at, name in enumerate(names)]
