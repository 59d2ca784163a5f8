"""The report: a verdict, and plots of a trace against streams, as one page."""

import os
from collections.abc import Mapping, Sequence

from jtraffic.engine.parameters import require
from jtraffic.evaluation.assessment import Assessment
from jtraffic.evaluation.calendar.series import assess_series, grid_for
from jtraffic.evaluation.several import joined
from jtraffic.models.base import Model
from jtraffic.plots import panels
from jtraffic.plots.comparison import Comparison, compare
from jtraffic.plots.drawing import BAND, MODEL, TRACE
from jtraffic.plots.fans import fans
from jtraffic.plots.keys import keys
from jtraffic.plots.measures import MAX_PAIRS
from jtraffic.report import markup, tables, unlikely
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

_KEYS_SECTION: tuple[str, str, list[panels.Plot]] = (
    "Who asks for what",
    "The hit rate is that of a cache that starts empty and drops the least recently used object. Where the model lies "
    "above the trace, a test would send too little load past the cache. A pause is the time between two events of one "
    "session.",
    [keys],
)

_FAN = "The streams go on from the last step. Each is one possible future, and the band holds nine in ten at each step."

_KEY = (
    f'<div class="key"><span><i style="height:2px;background:{TRACE}"></i>trace</span> '
    f'<span><i style="height:3px;background:{MODEL}"></i>median stream</span> '
    f'<span><i style="height:12px;background:{BAND}"></i>90% of streams</span></div>'
)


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
            judged, last = (
                assess_series(model, grid, seed),
                trace if isinstance(trace, Trace) else max(trace, key=lambda part: part.times[-1]),
            )
            plots = fans(model, last, grid, seed)
            temporary.write_text(_series_page(str(title), model, last, judged, plots), encoding="utf-8")
            return judged
        found = compare(model, trace, seed=seed)
        temporary.write_text(_page(str(title), model, joined(trace), found), encoding="utf-8")
    return found.assessment


def _series_page(title: str, model: Model, trace: Trace, found: Assessment, plots: Sequence[panels.Panel]) -> str:
    body = [
        *_opening(found, {"Trace": [f"{len(trace):,} steps", *trace.notes], "Model": [model.summary()]}),
        f"<h2>The history, and what may follow</h2>\n<p>{_FAN}</p>\n{_KEY.replace('median', 'one')}",
        '<div class="wide fans">',
        *map(markup.image, plots),
        '</div>\n<h2>Figures</h2>\n<div class="tables">',
        markup.table("Checks", ("", "error", "limit", "chance", ""), tables.check_rows(found)),
        markup.table("Over the same dates", ("", "trace", "model", ""), tables.law_rows(found)),
        "</div>",
    ]
    return markup.document(title, body)


def _opening(found: Assessment, facts: Mapping[str, Sequence[str]]) -> list[str]:
    *opening, why = found.paragraphs
    listed = (f"<dt>{name}</dt><dd>{'<br>'.join(map(markup.text, parts))}</dd>" for name, parts in facts.items())
    return [markup.verdict(" ".join(opening), found.grade), f"<p>{markup.text(why)}</p>", "<dl>", *listed, "</dl>"]


def _page(title: str, model: Model, trace: Trace, found: Comparison) -> str:
    duration = f" over {trace['gap'].sum():,.6g} s" if "gap" in trace.channels else ""
    if trace.breaks:
        duration += f", in {len(trace.breaks) + 1:,} recordings"
    facts = {
        "Trace": [f"{len(trace):,} events{duration}; channels {', '.join(trace.channels)}", *trace.notes],
        "Model": [model.summary()],
        "Streams": [f"{found.streams}, each of {found.measures.events:,} {found.step}s like the trace"],
    }
    assessment, heads = found.assessment, ("", "trace", "model", "")
    keyed = [_KEYS_SECTION] if assessment.keys is not None else []
    body = [
        *_opening(assessment, facts),
        f"<div>{_KEY}",
        *(_section(*section, found) for section in [*_SECTIONS[:1], *keyed, *_SECTIONS[1:]]),
        unlikely.section(model, trace),
        '</div>\n<h2>Figures</h2>\n<div class="tables">',
        markup.table("Checks", ("", "error", "limit", "chance", ""), tables.check_rows(assessment)),
        markup.table(f"Time in the system ({panels.delay_unit(found)})", heads, tables.delay_rows(assessment)),
        markup.table("Who asks for what", heads, tables.key_rows(assessment)),
        markup.table("Distributions", heads, tables.law_rows(assessment)),
        markup.table("Correlations", heads, tables.correlation_rows(assessment)),
        "</div>",
    ]
    return markup.document(title, body)


def _section(heading: str, guide: str, plots: Sequence[panels.Plot], found: Comparison) -> str:
    drawn = {plot: plot(found) for plot in plots}
    images = "\n".join(markup.image(panel) for group in drawn.values() for panel in group)
    reasons = [panels.absence(plot) for plot in plots if not drawn[plot]]
    absent = [f'<p class="note">{reason[0].upper()}{reason[1:]}.</p>' for reason in reasons]
    shown = [f'<p>{guide}</p>\n<div class="plots">\n{images}\n</div>'] if images else []
    return "\n".join([f"<h2>{heading}</h2>", *shown, *absent])
