"""The report: a verdict, and plots of a trace against streams, as one page."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jtraffic.errors import require
from jtraffic.evaluation.assessment import Assessment
from jtraffic.evaluation.calendar.series import assess_series, grid_for
from jtraffic.evaluation.modelled import joined
from jtraffic.inference.observe import log_prob, once
from jtraffic.models.base import Model
from jtraffic.models.wrappers.base import layers
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.plots import panels
from jtraffic.plots.comparison import MAX_PAIRS, Comparison, compare
from jtraffic.plots.drawing import BAND, MODEL, TRACE
from jtraffic.plots.keys import keys
from jtraffic.plots.panels import Axis, Panel
from jtraffic.report import markup, summary
from jtraffic.trace import Trace
from jtraffic.writing.disk import replacing

_SECTIONS: list[tuple[str, str, list[panels.Plot]]] = [
    (
        "Queue",
        "The share of events that spend longer than a given time in a first-in, first-out queue. The link's rate is "
        "set so that the trace loads it as stated. Where the model lies left of the trace, it promises too little "
        "delay.",
        [panels.queue],
    ),
    (
        "Who asks for what",
        "The hit rate is that of a cache that starts empty and drops the least recently used object. Where the model "
        "lies above the trace, a test would send too little load past the cache. A pause is the time between two "
        "events of one session, and a move is its step from one object or label to the next.",
        [keys],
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


_FAN = "The streams go on from the last step. Each is one possible future, and the band holds nine in ten at each step."

_KEY = (
    f'<div class="key"><span><i style="height:2px;background:{TRACE}"></i>trace</span> '
    f'<span><i style="height:3px;background:{MODEL}"></i>median stream</span> '
    f'<span><i style="height:12px;background:{BAND}"></i>90% of streams</span></div>'
)
_UNLIKELY = "<h2>Least likely stretches</h2>"
_UNLIKELY_GUIDE = (
    "How likely each stretch of the trace is under the model, given what came before it. The least likely are marked. "
    "Every trace has some, and long gaps are less likely than short ones by nature. Look for one that lies far below "
    "the rest, or for a lasting drop."
)
_STRETCHES, _SHORTEST, _MARKED = 200, 32, 3
_MOST_EVENTS = 2**18


def write_report(
    model: Model,
    trace: Trace | Sequence[Trace],
    path: str | os.PathLike[str],
    *,
    title: str = "Model against trace",
    seed: int = 1,
) -> Assessment:
    """Write one self-contained page: a verdict, then the trace against the band of generated streams.

    Args:
        model: Any model with the trace's channels, or some of them.
        trace: The trace that was fitted, or another to try the model on, or a list of recordings.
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
        if (grid := grid_for(model, trace)) is not None:
            found: Assessment = assess_series(model, grid, seed)
            last = trace if isinstance(trace, Trace) else max(trace, key=lambda part: part.times[-1])
            body = _series_body(model, last, found, panels.fans(model, last, grid, seed))
        else:
            comparison = compare(model, trace, seed=seed)
            found, body = comparison.assessment, _body(model, joined(trace), comparison)
        temporary.write_text(markup.document(str(title), body), encoding="utf-8")
    return found


def _series_body(model: Model, trace: Trace, found: Assessment, plots: Sequence[Panel]) -> list[str]:
    return [
        *_opening(found, {"Trace": [f"{len(trace):,} steps", *trace.notes], "Model": [model.summary()]}),
        f"<h2>The history, and what may follow</h2>\n<p>{_FAN}</p>\n{_KEY.replace('median', 'one')}",
        '<div class="wide fans">',
        *map(markup.image, plots),
        *_figures(found, {"Over the same dates": summary.law_rows}),
    ]


def _figures(found: Assessment, tables: Mapping[str, Callable[[Assessment], list[summary.Row]]]) -> list[str]:
    """The end of the plots, the table of checks, and the others by their captions."""
    checks = markup.table("Checks", ("", "error", "limit", "chance", ""), summary.check_rows(found))
    others = [markup.table(caption, ("", "trace", "model", ""), rows(found)) for caption, rows in tables.items()]
    return ['</div>\n<h2>Figures</h2>\n<div class="tables">', checks, *others, "</div>"]


def _opening(found: Assessment, facts: Mapping[str, Sequence[str]]) -> list[str]:
    *opening, why = found.paragraphs
    listed = (f"<dt>{name}</dt><dd>{'<br>'.join(map(markup.text, parts))}</dd>" for name, parts in facts.items())
    return [markup.verdict(" ".join(opening), found.grade), f"<p>{markup.text(why)}</p>", "<dl>", *listed, "</dl>"]


def _body(model: Model, trace: Trace, found: Comparison) -> list[str]:
    duration = f" over {trace['gap'].sum():,.6g} s" if "gap" in trace.channels else ""
    if trace.breaks:
        duration += f", in {len(trace.breaks) + 1:,} recordings"
    facts = {
        "Trace": [f"{len(trace):,} events{duration}; channels {', '.join(trace.channels)}", *trace.notes],
        "Model": [model.summary()],
        "Streams": [f"{found.streams}, each of {found.measures.events:,} {found.step}s like the trace"],
    }
    tables = {f"Time in the system ({panels.delay_unit(found)})": summary.delay_rows}
    tables |= {"Who asks for what": summary.key_rows, "Distributions": summary.law_rows}
    shown = [section for section in _SECTIONS if keys not in section[2] or found.assessment.keys is not None]
    return [
        *_opening(found.assessment, facts),
        f"<div>{_KEY}",
        *(_section(*section, found) for section in shown),
        unlikely_section(model, trace),
        *_figures(found.assessment, tables | {"Correlations": summary.correlation_rows}),
    ]


def _section(heading: str, guide: str, plots: Sequence[panels.Plot], found: Comparison) -> str:
    drawn = {plot: plot(found) for plot in plots}
    images = "\n".join(markup.image(panel) for group in drawn.values() for panel in group)
    reasons = [panels.absence(plot) for plot in plots if not drawn[plot]]
    absent = [f'<p class="note">{reason[0].upper()}{reason[1:]}.</p>' for reason in reasons]
    shown = [f'<p>{guide}</p>\n<div class="plots">\n{images}\n</div>'] if images else []
    return "\n".join([f"<h2>{heading}</h2>", *shown, *absent])


def unlikely_section(model: Model, trace: Trace) -> str:
    is_slotted = any(isinstance(layer, Slotted) for layer in layers(model))
    reason = "it describes load per slot, and not events" if is_slotted else model.why_no_filter(density=True)
    if reason or len(trace) < 2 * _MARKED * _SHORTEST:
        note = f"This model gives events no likelihood: {reason}." if reason else "The trace is too short to compare."
        return f'{_UNLIKELY}\n<p class="note">{markup.text(note)}</p>'
    scored = dataclasses.replace(trace, breaks=())[:_MOST_EVENTS]
    with once(scored):
        densities = np.asarray(log_prob(model, scored), np.float64)
    width = max(_SHORTEST, len(scored) // _STRETCHES)
    edges = np.linspace(0, len(scored), len(scored) // width + 1).astype(int)
    means = np.add.reduceat(densities, edges[:-1]) / np.diff(edges)
    least = np.argsort(means)[:_MARKED]
    marks = np.where(np.isin(np.arange(len(means)), least), means, np.nan)
    axes, middles = (Axis("event"), Axis("mean log density")), (edges[:-1] + edges[1:]) / 2
    panel = Panel("marked", f"Stretches of {width:,} events", *axes, middles, means, marks[None])
    times = np.cumsum(scored["gap"]) if "gap" in scored.channels else None
    rows = []
    for first, last, mean in zip(edges[least], edges[least + 1], means[least], strict=True):
        when = "" if times is None else f"from {times[first]:,.6g} s to {times[last - 1]:,.6g} s"
        rows.append((f"events {first + 1:,} to {last:,}", f"{mean:.2f}", when))
    rows.append(("the median stretch", f"{np.median(means):.2f}", ""))
    part = f" Only the first {_MOST_EVENTS:,} events are scored." if len(trace) > _MOST_EVENTS else ""
    table = markup.table("Least likely", ("", "mean log density", ""), rows)
    return f'{_UNLIKELY}\n<p>{_UNLIKELY_GUIDE}{part}</p>\n<div class="plots">\n{markup.image(panel)}\n{table}\n</div>'
