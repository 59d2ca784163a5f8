"""Check the events that a user hands to a filter."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jtraffic.engine.parameters import is_traced, require
from jtraffic.errors import InputError
from jtraffic.models.base import Model
from jtraffic.trace import Trace


class Given(NamedTuple):
    """One recording, with a row for each event. The arrays are NumPy's unless JAX is tracing them."""

    values: Any
    mask: Any
    inputs: Any


def checked(model: Model, events: Any, mask: Any, inputs: Any) -> list[Given]:
    lengths = []
    if isinstance(events, Trace):
        require(inputs is None or events.start is None, "a dated trace brings its inputs as channels, not as inputs=")
        lengths = [len(piece) for piece in events.pieces[:-1]]
        events, inputs = _values_for(model, events), model.inputs_of(events) if inputs is None else inputs
    values, names = _array("the events", events, float), ", ".join(model.channels)
    fits = values.ndim == 2 and values.shape[1] == len(model.channels)
    advice = "; map over a batch with jax.vmap" if values.ndim > 2 else ""
    require(fits, f"expected a trace, or an array with a column for each of {names}, not {values.shape}{advice}")
    require(len(values), "there are no events")
    mask = np.ones(len(values), bool) if mask is None else _array("mask", mask, bool)
    require(mask.shape == values.shape[:1], f"mask needs the shape ({len(values)},), and has {mask.shape}")
    if inputs is not None:
        inputs = _array("inputs", inputs, float)
        require(
            inputs.ndim == 2 and len(inputs) == len(values), f"inputs need a row for each event, not {inputs.shape}"
        )
    if not is_traced((values, mask)):
        require(np.isfinite(values[mask]).all(), "an event is NaN or infinite; leave it out with mask=")
    edges = np.cumsum([0, *lengths]).tolist()
    rows = map(slice, edges, [*edges[1:], None])
    return [Given(values[own], mask[own], None if inputs is None else inputs[own]) for own in rows]


def _array(name: str, given: Any, kind: type) -> Any:
    try:
        return jnp.asarray(given, kind) if is_traced(given) else np.asarray(given, jnp.result_type(kind))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {given!r:.60}; jt.read_trace reads a file or a table") from None


def _values_for(model: Model, trace: Trace) -> np.ndarray:
    """The model's channels in its order, with labels numbered as it does. One that it does not know is -1."""
    missing = ", ".join(name for name in model.channels if name not in trace.channels)
    advice = "read it as the model's own trace was, with jt.read_trace(path, like=model)"
    require(not missing, f"the trace lacks the model's channel {missing}; it has {', '.join(trace.channels)}: {advice}")

    def column(name: str) -> np.ndarray:
        if name not in model.labels or name not in trace.labels:
            require(name not in trace.labels, f"the channel {name} holds text in the trace, and numbers in the model")
            return trace[name]
        codes = {label: code for code, label in enumerate(model.labels[name])}
        return np.array([codes.get(label, -1) for label in trace.labels[name]])[trace[name].astype(int)]

    return np.column_stack([column(name) for name in model.channels])
