"""A trace in a model's terms: its recordings end to end, with the model's channels, sources and slots."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Float

from jtraffic.models.base import Model
from jtraffic.recordings import checked_recordings, one_recording, relabelled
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
