"""A backtest as one HTML page, with a plot for each target."""

import os
from collections.abc import Sequence

import numpy as np

from jtraffic.backtesting.result import Backtest, Case, by_target
from jtraffic.plots.drawing import BAND, MODEL, REPLAY, TRACE
from jtraffic.plots.panels import Axis, Panel
from jtraffic.report import markup
from jtraffic.writing.disk import replacing

_GUIDE = (
    "Each bar holds the needs of nine streams in ten, from a model of what came before. The real need should lie "
    "within it about as often. The replay is what the part before needed."
)
_KEY = (
    f'<div class="key"><span><b style="color:{TRACE}">●</b> real need</span> '
    f'<span><i style="height:3px;background:{MODEL}"></i>median stream</span> '
    f'<span><i style="height:12px;background:{BAND}"></i>90% of streams</span> '
    f'<span><b style="color:{REPLAY}">×</b> replay</span></div>'
)


def write_page(found: Backtest, path: str | os.PathLike[str], title: str) -> None:
    heads, *rows = found.rows()
    body = [
        markup.verdict(found.verdict, "poor" if found.fails else "good"),
        f"<p>{markup.text(found.heading)} Each part is fitted with the family {markup.text(repr(found.model))}.</p>",
        f"<h2>Predicted and real needs</h2>\n<p>{_GUIDE}</p>\n{_KEY}",
        '<div class="plots few">',
        *(markup.image(_panel(cases, found.span)) for cases in by_target(found.cases)),
        '</div>\n<h2>Figures</h2>\n<div class="wide">',
        markup.table("Needs by target and part", heads, rows),
        "</div>",
    ]
    with replacing(path) as temporary:
        temporary.write_text(markup.document(title, body), encoding="utf-8")


def _panel(cases: Sequence[Case], span: str) -> Panel:
    unit = cases[0].predicted.unit
    figures = np.array([[case.real, case.replay, *case.predicted] for case in cases], float).T
    figures[np.isinf(figures)] = np.nan
    label = unit.title
    if unit.in_bytes:
        power = int(np.clip(np.log10(max(8 * np.nanmedian(figures), 1)) // 3, 0, 3))
        figures, label = figures * 8 / 1000**power, f"rate ({('', 'k', 'M', 'G')[power]}bit/s)"
    wide = 0 < 20 * np.nanmin(figures) < np.nanmax(figures)
    y, parts = Axis(label, "log" if wide else "linear"), np.array([case.part for case in cases])
    return Panel("ranges", cases[0].target, Axis(f"{span} of the trace"), y, parts, figures[0], figures[1:])
