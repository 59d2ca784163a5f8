"""The one way in to every fitter."""

import inspect
from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import Any

import jax
import numpy as np

from jtraffic.fitting.families import FAMILIES, SIGNS
from jtraffic.fitting.job import Job, Progress
from jtraffic.models.base import Model
from jtraffic.models.labelled import Labelled, with_labels
from jtraffic.parameters import Part, count, require
from jtraffic.trace import Trace

MIN_EVENTS = 32
MAX_CHANNELS = 16


def fit(
    trace: Trace | Sequence[Trace],
    model: str = "auto",
    *,
    init: Model | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    **options: Any,
) -> Model:
    """Fit one model to a trace, or to several recordings of one source. The same input gives the same model.

    `model` names the family, and `options` are that family's own. `init` is an earlier model to start from;
    with "auto" it also sets the family.
    `progress` is called with the name of a stage and the share of it that is done.
    """
    require(isinstance(model, str) and model in FAMILIES, f"model is {model!r}; choose from {', '.join(FAMILIES)}")
    require(init is None or isinstance(init, Model), f"init must be a model, not {type(init).__name__}")
    start = init.model if isinstance(init, Labelled) else init
    if model == "auto" and start is not None:
        model = _family_of(start)
    fitter = import_module(f"jtraffic.fitting.{FAMILIES[model]}").fit
    known = list(inspect.signature(fitter).parameters)[1:]
    for name in options:
        require(name in known, f"the {model} family has no option {name!r}; it has {', '.join(known) or 'none'}")
    recordings = checked_recordings(trace)
    fitted = fitter(Job(recordings, start, count("seed", seed, 0, 2**31 - 1), progress), **options)
    return with_labels(fitted, recordings[0].labels)


def _family_of(model: Model) -> str:
    """The family that refits a model."""
    parts = {type(part).__name__ for part in _parts(model)}
    require("Scaled" not in parts, "init is a scaled model: start from the one that it was scaled from")
    return next((family for part, family in SIGNS.items() if part in parts), "auto")


def _parts(part: Any) -> Iterator[Any]:
    yield part
    for child in jax.tree.leaves(part, is_leaf=lambda child: child is not part and isinstance(child, Part)):
        if isinstance(child, Part):
            yield from _parts(child)


def checked_recordings(trace: Trace | Sequence[Trace]) -> tuple[Trace, ...]:
    recordings = tuple(trace) if isinstance(trace, list | tuple) else (trace,)
    whole = recordings and all(isinstance(recording, Trace) for recording in recordings)
    require(whole, "expected a trace or a list of them; jt.read_trace makes one from a file, an array or a frame")
    first = recordings[0]
    for recording in recordings:
        alike = recording.channels == first.channels and set(recording.labels) == set(first.labels)
        require(
            alike, f"recordings must share channels, text or not, but have {first.channels} and {recording.channels}"
        )
        require(
            len(recording) >= MIN_EVENTS, f"a trace of {len(recording)} events is too short: a fit needs {MIN_EVENTS}"
        )
        require(abs(recording.values).max() < 1e18, "the trace has values of 1e18 or more: give them in a larger unit")
    advice = f"the trace has {len(first.channels)} channels and a fit takes {MAX_CHANNELS}: choose some with --columns"
    require(len(first.channels) <= MAX_CHANNELS, advice)
    if all(recording.labels == first.labels for recording in recordings):
        return recordings
    labels = {name: tuple(sorted({x for part in recordings for x in part.labels[name]})) for name in first.labels}
    return tuple(_relabelled(recording, labels) for recording in recordings)


def one_recording(trace: Trace) -> Trace:
    require(not isinstance(trace, list | tuple), "expected one trace here, not a list of them")
    return checked_recordings(trace)[0]


def _relabelled(trace: Trace, labels: dict[str, tuple[str, ...]]) -> Trace:
    values = trace.values.copy()
    for channel, names in labels.items():
        codes = np.array([names.index(name) for name in trace.labels[channel]])
        values[:, trace.channels.index(channel)] = codes[trace[channel].astype(int)]
    return Trace(trace.channels, values, labels, trace.notes)
