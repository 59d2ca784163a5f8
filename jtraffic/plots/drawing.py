"""Panels drawn with Matplotlib, without pyplot: as SVG for a page, and each plot as a figure for a notebook."""

import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.axis
import matplotlib.style
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jtraffic.engine.sizes import ceil_div
from jtraffic.errors import require
from jtraffic.plots import panels
from jtraffic.plots.comparison import Comparison
from jtraffic.plots.panels import Panel

# Black, and two blues of Okabe and Ito's palette: they differ in lightness too, so they survive a grey print.
TRACE, MODEL, BAND = "#000000", "#0072b2", "#b5ddf5"
REPLAY = "#d55e00"
INCHES = 3.6, 2.7

_AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "jtraffic", "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"]}
_MANUAL = """{}

Args:
    comparison: The result of `compare`.

Returns:
    A Matplotlib figure.

Raises:
    InputError: If the trace lacks {}.
"""


class _ShownFigure(Figure):
    """A notebook shows a plain figure only once pyplot has been set up."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def _as_figure(drawn: Sequence[Panel]) -> Figure:
    columns = 2 if len(drawn) == 4 else min(len(drawn), 3)
    rows = ceil_div(len(drawn), columns)
    figure = _ShownFigure(figsize=(max(INCHES[0] * columns, 5.2), INCHES[1] * rows + 0.4), layout="constrained")
    for place, panel in enumerate(drawn):
        _draw(figure.add_subplot(rows, columns, place + 1), panel)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def inches(panel: Panel) -> tuple[float, float]:
    return (3 * INCHES[0], INCHES[1]) if panel.kind == "fan" else INCHES


def as_svg(panel: Panel) -> bytes:
    """The same whatever style the user has set. The margins are estimated, since a layout engine draws twice."""
    with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")  # a browser has it
        figure = Figure(figsize=inches(panel))
        _draw(axes := figure.add_subplot(), panel)
        widest = max(len(label.get_text()) for label in axes.get_yticklabels())
        narrow = INCHES[0] / inches(panel)[0]
        figure.subplots_adjust((0.09 + 0.022 * max(widest, 5)) * narrow, 0.18, 1 - 0.05 * narrow, 0.89)
        figure.savefig(picture := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    return picture.getvalue()


def _draw(axes: Axes, panel: Panel) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a point that no stream reaches is left out
        low, middle, high = np.nanquantile(panel.streams.astype(float), [0.05, 0.5, 0.95], axis=0)
    _set_scales(axes, panel)
    band: dict[str, Any] = {"color": BAND, "linewidth": 0, "label": "90% of streams"}
    model: dict[str, Any] = {"color": MODEL, "linewidth": 1.8, "label": "median stream"}
    trace: dict[str, Any] = {"color": TRACE, "linewidth": 1.0, "label": "trace"}
    one: dict[str, Any] = model | {"linewidth": 1.0, "label": "one stream"}
    if panel.kind == "shares":
        places = np.arange(len(panel.at))
        axes.barh(places, high - low, 0.6, low, **band)
        axes.plot(middle, places, "|", markersize=14, markeredgewidth=2, **model)
        axes.plot(panel.trace, places, "o", markersize=4, **trace)
        axes.set_yticks(places, panel.at, **_AS_TYPED)
        axes.set(xlim=(0, 1.08 * max(high.max(), panel.trace.max())), ylim=(len(places) - 0.5, -0.5))
    elif panel.kind == "ranges":
        replay, middle, low, high = panel.streams
        axes.bar(panel.at, high - low, 0.6, low, **band)
        axes.hlines(middle, panel.at - 0.3, panel.at + 0.3, **model)
        axes.plot(panel.at - 0.12, replay, "x", color=REPLAY, markersize=6, label="replay")
        axes.plot(panel.at + 0.12, panel.trace, "o", markersize=5, **trace)
        axes.use_sticky_edges = False
        axes.autoscale_view()
    elif panel.kind == "marked":
        axes.plot(panel.at, panel.trace, **trace)
        axes.plot(panel.at, panel.streams[0], "o", color=REPLAY, markersize=6, label="least likely")
    elif panel.kind == "events":
        dots: dict[str, Any] = {"linewidth": 0.6, "marker": ".", "markersize": 4}
        axes.plot(panel.at, panel.trace, **trace | dots)
        axes.plot(panel.at + len(panel.at) + 2, panel.streams[0], **one | dots)
    elif panel.kind == "pairs":
        axes.plot(panel.at, panel.trace, "o", markersize=3.5, fillstyle="none", markeredgewidth=0.4, **trace)
        axes.plot(*panel.streams, ".", markersize=2.5, **one)
    elif panel.kind == "survival":
        axes.fill_betweenx(panel.at, low, high, **band)
        axes.plot(middle, panel.at, **model)
        axes.plot(panel.trace, panel.at, **trace)
    else:
        if panel.kind in ("series", "fan"):  # a median would be smooth, and hide the bursts
            middle, model = panel.streams[0], one
        axes.fill_between(panel.at, low, high, **band)
        axes.plot(panel.at, middle, "." if panel.kind == "quantiles" else "-", markersize=4, **model)
        axes.plot(panel.at, panel.trace, **trace)
    axes.set_title(panel.title, loc="left", fontsize=10.5, fontweight="bold", y=1, **_AS_TYPED)
    axes.set_xlabel(panel.x.label, **_AS_TYPED)
    axes.set_ylabel(panel.y.label, **_AS_TYPED)
    axes.tick_params(labelsize=9, length=2, pad=2)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.9", linewidth=0.6)
    axes.set_axisbelow(True)
    for axis in [axes.xaxis] if panel.kind == "shares" else [axes.xaxis, axes.yaxis]:
        _set_ticks(axis)
    if panel.kind == "ranges":
        axes.set_xticks(panel.at[:: ceil_div(len(panel.at), 10)])


def _set_scales(axes: Axes, panel: Panel) -> None:
    for set_scale, axis in ((axes.set_xscale, panel.x), (axes.set_yscale, panel.y)):
        if axis.scale == "symlog":
            values = panel.trace if panel.kind == "events" else panel.at
            sizes = abs(values[values != 0])
            set_scale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())) if len(sizes) else 1, linscale=0.6)
        else:
            set_scale(axis.scale)


def _set_ticks(axis: matplotlib.axis.Axis) -> None:
    low, high = axis.get_view_interval()
    if axis.get_scale() == "linear":
        axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3))
    elif axis.get_scale() == "log":
        digits = (1, 2, 5) if high < 30 * low else (1, 3) if high < 100 * low else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=digits, numticks=6))
    else:
        ticks = np.array([tick for tick in axis.get_majorticklocs() if low <= tick <= high])
        away = abs(np.arange(len(ticks)) - abs(ticks).argmin())
        axis.set_major_locator(ticker.FixedLocator(ticks[away % ceil_div(len(ticks), 6) == 0].tolist()))
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(lambda value, _: _number(value))


def _number(value: float) -> str:
    """Short, and without Matplotlib's mathematics, which is slow."""
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        return f"{value + 0:.7g}".replace("-", "−")
    digits, power = f"{value:.6e}".split("e")
    digits = digits.rstrip("0").rstrip(".").replace("-", "−")
    factor = digits[:-1] if digits in ("1", "−1") else f"{digits}·"
    return f"{factor}10{str(int(power)).translate(_SUPERSCRIPTS)}"


def _drawn(plot: panels.Plot) -> Callable[[Comparison], Figure]:
    """The public function that draws a plot's panels, under its name and with its description."""

    def figure(comparison: Comparison) -> Figure:
        advice = f"a plot takes the result of jt.plots.compare(model, trace), not {type(comparison).__name__}"
        require(isinstance(comparison, Comparison), advice)
        require(drawn := plot(comparison), panels.absence(plot))
        return _as_figure(drawn)

    figure.__name__ = figure.__qualname__ = plot.__name__
    figure.__doc__ = _MANUAL.format(plot.__doc__, panels.need(plot))
    return figure


queue = _drawn(panels.queue)
series = _drawn(panels.series)
order = _drawn(panels.order)
qq = _drawn(panels.qq)
tails = _drawn(panels.tails)
autocorrelation = _drawn(panels.autocorrelation)
cross_correlation = _drawn(panels.cross_correlation)
variance_time = _drawn(panels.variance_time)
rescaled_range = _drawn(panels.rescaled_range)
periodogram = _drawn(panels.periodogram)
