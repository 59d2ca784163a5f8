"""The report's section on the stretches of the trace that the model finds least likely."""

import dataclasses

import numpy as np

from jtraffic.inference.likelihood import log_prob
from jtraffic.inference.observe import once
from jtraffic.models.base import Model
from jtraffic.models.wrappers.base import layers
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.plots.panels import Axis, Panel
from jtraffic.report import markup
from jtraffic.trace import Trace

_HEADING = "<h2>Least likely stretches</h2>"
_GUIDE = (
    "How likely each stretch of the trace is under the model, given what came before it. The least likely are marked. "
    "Every trace has some, and long gaps are less likely than short ones by nature. Look for one that lies far below "
    "the rest, or for a lasting drop."
)
_STRETCHES, _SHORTEST, _MARKED = 200, 32, 3
_MOST_EVENTS = 2**18


def section(model: Model, trace: Trace) -> str:
    is_slotted = any(isinstance(layer, Slotted) for layer in layers(model))
    reason = "it describes load per slot, and not events" if is_slotted else model.why_no_filter(density=True)
    if reason or len(trace) < 2 * _MARKED * _SHORTEST:
        note = f"This model gives events no likelihood: {reason}." if reason else "The trace is too short to compare."
        return f'{_HEADING}\n<p class="note">{markup.text(note)}</p>'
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
    rows = [
        (
            f"events {edges[at] + 1:,} to {edges[at + 1]:,}",
            f"{means[at]:.2f}",
            "" if times is None else f"from {times[edges[at]]:,.6g} s to {times[edges[at + 1] - 1]:,.6g} s",
        )
        for at in least
    ]
    rows.append(("the median stretch", f"{np.median(means):.2f}", ""))
    guide = _GUIDE + (f" Only the first {_MOST_EVENTS:,} events are scored." if len(trace) > _MOST_EVENTS else "")
    table = markup.table("Least likely", ("", "mean log density", ""), rows)
    return f'{_HEADING}\n<p>{guide}</p>\n<div class="plots">\n{markup.image(panel)}\n{table}\n</div>'
