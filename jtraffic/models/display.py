"""How a model shows itself at a prompt and in a notebook."""

import html
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jtraffic.engine.parameters import is_traced, parts_of
from jtraffic.messages import escaped


def as_text(model: Any) -> str:
    """One line. A pytree that only looks like a model, such as a mask or a stack, shows its fields."""
    summary = _summary(model)
    if summary is None:
        return eqx.tree_pformat(model)
    return escaped(f"<jtraffic model of {', '.join(model.channels)}: {summary}>")


def as_html(model: Any) -> str | None:
    """The summary, and each channel's mean and standard deviation. None makes a notebook show the text."""
    summary = _summary(model)
    if summary is None:
        return None
    rows = ["<tr><th>channel</th><th>mean</th><th>standard deviation</th></tr>"]
    for name, mean, variance in zip(model.channels, *np.asarray([model.mean(), model.variance()]), strict=True):
        if name in model.labels:
            names = model.labels[name]
            cells = f'<td colspan="2">{html.escape(", ".join(names[:8]))}{", …" if len(names) > 8 else ""}</td>'
        else:
            cells = f"<td>{mean:.4g}</td><td>{variance**0.5:.4g}</td>"
        rows.append(f"<tr><th>{html.escape(name)}</th>{cells}</tr>")
    return f"<p><b>jtraffic model</b>: {html.escape(summary)}</p><table>{''.join(rows)}</table>"


def _summary(model: Any) -> str | None:
    if is_traced(model) or not all(map(eqx.is_inexact_array, jax.tree.leaves(model))):
        return None
    try:
        for part in parts_of(model):
            part.check()
        return model.summary()
    except Exception:  # fields that are missing or have another axis can fail in any way
        return None
