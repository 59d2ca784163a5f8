"""A trace in a model's terms: its recordings end to end, with the model's channels, sources and slots."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Float

from jtraffic.engine.parameters import require
from jtraffic.messages import for_caller
from jtraffic.models.base import Model
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.recordings import checked_recordings, one_recording, relabelled
from jtraffic.stats.slots import to_slots
from jtraffic.trace import OTHER, SOURCE, Trace


def joined(traces: Trace | Sequence[Trace]) -> Trace:
    """The recordings end to end, with a break before each, and with one set of labels."""
    given: list[Any] = list(traces) if isinstance(traces, list | tuple) else [traces]
    parts = checked_recordings([one_recording(trace) for trace in given])
    starts = np.cumsum([0, *map(len, parts)])[:-1].tolist()
    breaks = tuple(start + row for start, trace in zip(starts, given, strict=True) for row in (0, *trace.breaks))[1:]
    if len(parts) == 1:
        return replace(parts[0], breaks=breaks)
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    values = np.concatenate([part.values for part in parts])
    return Trace(parts[0].channels, values, parts[0].labels, notes, breaks=breaks)


def spans(trace: Trace) -> list[slice]:
    """The rows of each recording."""
    return [slice(start, stop) for start, stop in pairwise((0, *trace.breaks, len(trace)))]


def cut_like(trace: Trace, batch: Float[np.ndarray, "streams events channels"]) -> np.ndarray:
    """Streams that change to another stream of the batch at each of the trace's breaks, as a new recording would."""
    if not trace.breaks:
        return batch
    return np.concatenate([np.roll(batch[:, rows], turn, axis=0) for turn, rows in enumerate(spans(trace))], axis=1)


def with_model_sources(trace: Trace, model: Model) -> Trace:
    """The sources that a fit by groups joined as `other` are joined here too."""
    known = model.labels.get(SOURCE, ())
    return relabelled(trace, {SOURCE: known}) if OTHER in known and SOURCE in trace.labels else trace


def in_model_terms(trace: Trace, name: str, model: Model) -> np.ndarray:
    """A channel, with the model's codes for its labels."""
    if name not in model.labels:
        return trace[name]
    codes = {label: code for code, label in enumerate(model.labels[name])}
    return np.array([codes.get(label, 0) for label in trace.labels[name]])[trace[name].astype(int)]


def as_modelled(model: Model, trace: Trace) -> Trace:
    """The trace in the model's terms: its channels in its order, and in slots if it models load per slot."""
    if isinstance(model, Slotted) and "gap" in trace.channels:
        slots = to_slots(replace(trace, breaks=()), slot=model.slot)
        times = trace["gap"].cumsum()
        starts = {int(times[row - 1] / model.slot) for row in trace.breaks}
        return replace(slots, breaks=tuple(sorted(starts - {0, len(slots)})))
    if isinstance(model, Slotted):
        load = trace[load_channel(trace)]
        return Trace(model.channels, np.stack([np.full(len(load), model.slot), load], axis=1), breaks=trace.breaks)
    missing = [name for name in model.channels if name not in trace.channels]
    advice = "read the trace with the options that the fit had"
    lacking = f"the model has {', '.join(missing)}, but the trace only {', '.join(trace.channels)}"
    require(not missing, f"{lacking}: {advice}")
    trace = with_model_sources(trace, model)
    if trace.channels == model.channels:
        return trace
    labels = {name: names for name, names in trace.labels.items() if name in model.channels}
    values = np.stack([trace[name] for name in model.channels], axis=1)
    return Trace(model.channels, values, labels, breaks=trace.breaks)


def load_channel(trace: Trace) -> str:
    """The channel that is the load, in a trace without times."""
    numeric = [name for name in trace.channels if name not in trace.labels]
    question = for_caller(f"which of {', '.join(trace.channels)} is the load? Name it with --size")
    require("size" in numeric or len(numeric) == 1, question)
    return "size" if "size" in numeric else numeric[0]
