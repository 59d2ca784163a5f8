"""The report: one HTML file that loads nothing and runs nothing."""

import base64
import html
import os
from collections.abc import Sequence

from jtraffic.engine.parameters import require
from jtraffic.evaluation.assessment import Assessment
from jtraffic.models.base import Model
from jtraffic.plots import panels
from jtraffic.plots.comparison import Comparison, compare
from jtraffic.plots.drawing import BAND, INCHES, MODEL, TRACE, as_svg
from jtraffic.plots.measures import MAX_PAIRS
from jtraffic.report import tables
from jtraffic.trace import Trace
from jtraffic.writing.atomic import replacing

_SECTIONS: list[tuple[str, str, list[panels.Plot]]] = [
    (
        "Queue",
        "The share of events that spend longer than a given time in a first-in, first-out queue. The link's rate is "
        "set so that the trace loads it as stated. Where the model lies left of the trace, it promises too little "
        "delay.",
        [panels.queue],
    ),
    (
        "Series at four time scales",
        "From the whole trace down to a moment in its middle. Here the blue line is one stream: it should look like "
        "the trace, not follow it.",
        [panels.series],
    ),
    (
        "Order of events",
        "Which value follows which. On the left, consecutive events of the trace and then of one stream. In a lag plot "
        "the stream's blue dots should fall where the trace's black rings do.",
        [panels.order],
    ),
    (
        "Distributions",
        "In a Q-Q plot the dots of a good model lie on the black line. A tail plot shows the rare large values.",
        [panels.qq, panels.tails],
    ),
    (
        "Correlations",
        "Autocorrelation (ACF) and cross-correlation (XCF); long lags are averaged in bins. At a positive lag the "
        f"second channel comes later. At most {MAX_PAIRS} pairs are shown, the most correlated first.",
        [panels.autocorrelation, panels.cross_correlation],
    ),
    (
        "Long memory",
        "How bursts average out over longer times. With Hurst parameter H, the variance-time plot has slope 2H − 2, "
        "R/S has slope H, and the periodogram has slope 1 − 2H at low frequencies.",
        [panels.variance_time, panels.rescaled_range, panels.periodogram],
    ),
]

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 1360px; margin: 0 auto;
  padding: 0 16px 32px; overflow-wrap: anywhere }
h1 { font-size: 1.4em; line-height: 1.25 }
h2 { font-size: 1.2em; margin: 1.4em 0 0; padding-top: .6em; border-top: 1px solid #ddd }
p { max-width: 60em; margin: .4em 0 }
.verdict { max-width: none; padding: .6em 1em; border-left: 8px solid }
.verdict strong { display: block; font-size: 1.3em }
.good { border-color: #009e73; background: #e6f5f1 }
.fair { border-color: #e69f00; background: #fdf5e5 }
.poor { border-color: #d55e00; background: #fbefe5 }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2em 1em }
dt, .note { color: #555 }
dd { margin: 0 }
.key { position: sticky; top: 0; background: #fff; padding: .4em 0; font-size: min(.9em, 3.2vw) }
.key span { white-space: nowrap; margin-right: .8em }
.key i { display: inline-block; width: 1.2em; margin-right: .3em; vertical-align: middle }
.plots { display: grid; gap: 8px }
@media (min-width: 580px) { .plots { grid-template-columns: repeat(2, minmax(0, 440px)) } }
@media (min-width: 1120px) { .plots { grid-template-columns: repeat(4, 1fr) } }
.plots img { width: 100%; height: auto; break-inside: avoid }
.tables { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(400px, 100%), 1fr)); gap: 0 32px;
  align-items: start }
table { border-collapse: collapse; font-size: .85em; font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: bold; padding: 1em 0 .3em }
th, td { padding: .2em .4em; border-bottom: 1px solid #eee; text-align: right }
td, thead th { overflow-wrap: normal }
td:not(.note) { white-space: nowrap }
tbody th { text-align: left; font-weight: normal; padding-left: 0 }
"""

_KEY = (
    f'<div class="key"><span><i style="height:2px;background:{TRACE}"></i>trace</span> '
    f'<span><i style="height:3px;background:{MODEL}"></i>median stream</span> '
    f'<span><i style="height:12px;background:{BAND}"></i>90% of streams</span></div>'
)


def write_report(
    model: Model, trace: Trace, path: str | os.PathLike[str], *, title: str = "Model against trace", seed: int = 1
) -> Assessment:
    """Write one self-contained page: a verdict, then the trace against the band of generated streams.

    Args:
        model: Any model with the trace's channels, or some of them.
        trace: The trace that was fitted, or another to try the model on.
        path: The HTML file, which is written whole or not at all.
        title: The page's heading.
        seed: Chooses the streams.

    Returns:
        The `Assessment` that the verdict comes from.

    Raises:
        InputError: If the trace has under 32 events, or lacks a channel of the model.
    """
    require(isinstance(path, str | os.PathLike), f"path must name a file, but it is {type(path).__name__}")
    with replacing(path) as temporary:
        found = compare(model, trace, seed=seed)
        temporary.write_text(_page(str(title), model, trace, found), encoding="utf-8")
    return found.assessment


def _page(title: str, model: Model, trace: Trace, found: Comparison) -> str:
    grade, _, reasons = found.assessment.verdict.partition(". ")
    duration = f" over {trace['gap'].sum():,.6g} s" if "gap" in trace.channels else ""
    facts = {
        "Trace": [f"{len(trace):,} events{duration}; channels {', '.join(trace.channels)}", *trace.notes],
        "Model": [model.summary()],
        "Streams": [f"{found.streams} fresh ones, each of {found.measures.events:,} {found.step}s like the trace"],
    }
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        "style-src 'unsafe-inline'\">",
        f"<title>{_text(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{_text(title)}</h1>",
        f'<p class="verdict {found.assessment.grade}"><strong>{_text(grade)}.</strong> {_text(reasons)}</p>\n<dl>',
        *(f"<dt>{name}</dt><dd>{'<br>'.join(map(_text, parts))}</dd>" for name, parts in facts.items()),
        f"</dl>\n<div>{_KEY}",
        *(_section(heading, guide, plots, found) for heading, guide, plots in _SECTIONS),
        '</div>\n<h2>Figures</h2>\n<div class="tables">',
        _table(f"Time in the system ({panels.delay_unit(found)})", tables.delay_rows(found.assessment)),
        _table("Distributions", tables.law_rows(found.assessment)),
        _table("Correlations", tables.correlation_rows(found.assessment)),
        "</div>\n</body>\n</html>\n",
    ]
    return "\n".join(lines)


def _section(heading: str, guide: str, plots: Sequence[panels.Plot], found: Comparison) -> str:
    drawn = {plot: plot(found) for plot in plots}
    images = "\n".join(_image(panel) for group in drawn.values() for panel in group)
    reasons = [panels.absence(plot) for plot in plots if not drawn[plot]]
    absent = [f'<p class="note">{reason[0].upper()}{reason[1:]}.</p>' for reason in reasons]
    shown = [f'<p>{guide}</p>\n<div class="plots">\n{images}\n</div>'] if images else []
    return "\n".join([f"<h2>{heading}</h2>", *shown, *absent])


def _image(panel: panels.Panel) -> str:
    words = _text(f"{panel.title}: {panel.y.label} against {panel.x.label}")
    size = f'width="{INCHES[0] * 100:.0f}" height="{INCHES[1] * 100:.0f}"'
    return f'<img alt="{words}" {size} src="data:image/svg+xml;base64,{base64.b64encode(as_svg(panel)).decode()}">'


def _table(caption: str, rows: Sequence[tables.Row]) -> str:
    if not rows:
        return ""
    body = "\n".join(
        f'<tr><th>{_text(title)}</th><td>{real}</td><td>{made}</td><td class="note">{note}</td></tr>'
        for title, real, made, note in rows
    )
    head = "<thead><tr><td></td><th>trace</th><th>model</th><td></td></tr></thead>"
    return f"<table><caption>{caption}</caption>{head}<tbody>\n{body}\n</tbody></table>"


def _text(text: str) -> str:
    return html.escape(panels.visible(text))
