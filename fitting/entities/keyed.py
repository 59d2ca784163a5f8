"""Wrap a fitted model in the objects and sessions of its trace."""

from collections.abc import Sequence

import jax
import numpy as np
import polars as pl

from jtraffic.engine.parameters import require
from jtraffic.engine.sizes import ceil_div
from jtraffic.evaluation.arrivals import long_streams
from jtraffic.evaluation.sources import with_model_sources
from jtraffic.fitting.entities.objects import Channels, fit_objects
from jtraffic.fitting.entities.sessions import fit_sessions
from jtraffic.fitting.job import Progress
from jtraffic.messages import for_caller
from jtraffic.models.base import Model
from jtraffic.models.entities.keyed import Keyed
from jtraffic.models.wrappers.base import layers
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.trace import Entities, Trace

_SAMPLE_EVENTS = 2**19  # of the inner model, over which keys are tried
_MOST_SAMPLES = 8


def with_entities(model: Model, recordings: Sequence[Trace], seed: int, progress: Progress | None) -> Model:
    """The model with the keys that the recordings have, if any. They are taken one after the other, as one history."""
    if (entities := _joined(recordings)) is None:
        return model
    require(
        not any(isinstance(layer, Slotted) for layer in layers(model)),
        for_caller("a model of load per slot has no single requests, so it takes no --object, --address or --session"),
    )
    report = progress or (lambda stage, share: None)
    report("keys", 0.0)
    recordings = [with_model_sources(trace, model) for trace in recordings]
    names = [
        name for name in ("gap", "size", *model.labels) if name in model.channels and name in recordings[0].channels
    ]
    channels = {name: np.concatenate([_in_model_terms(trace, name, model) for trace in recordings]) for name in names}
    samples, objects, sessions = _samples(model, len(entities), seed), None, None
    for role in {"object", "address"} & set(entities.columns):
        texts = tuple(name for name in names if name in model.labels)
        keys = entities.keys(role)
        objects = fit_objects(entities.columns[role], keys, channels, texts, samples, on_disk=role == "address")
    if "session" in entities.columns:
        sizes = channels.get("size", np.full(len(entities), np.inf))
        packets = entities.frame.with_columns(size=sizes) if entities.has_flows else None
        gaps = [sample["gap"] for sample in samples if "gap" in sample]
        sessions = fit_sessions(
            entities.columns["session"], entities.keys("session"), channels.get("gap"), gaps, packets
        )
    report("keys", 1.0)
    return Keyed(model, objects, sessions)


def _joined(recordings: Sequence[Trace]) -> Entities | None:
    found = [trace.entities for trace in recordings if trace.entities is not None]
    if not found:
        return None
    alike = len(found) == len(recordings) and all(each.frame.columns == found[0].frame.columns for each in found)
    require(alike, for_caller("read all recordings with the same --object, --address and --session"))
    whole = all(len(each) == len(trace) for each, trace in zip(found, recordings, strict=True))
    require(whole, "the trace's entities do not have a row for each of its events")
    return Entities(pl.concat([each.frame for each in found], how="vertical_relaxed"), found[0].columns)


def _in_model_terms(trace: Trace, name: str, model: Model) -> np.ndarray:
    if name not in model.labels:
        return trace[name]
    codes = {label: code for code, label in enumerate(model.labels[name])}
    return np.array([codes.get(label, 0) for label in trace.labels[name]])[trace[name].astype(int)]


def _samples(model: Model, events: int, seed: int) -> list[Channels]:
    """A few streams, made by the program that makes a verdict's so that it is compiled only once.

    Streams can differ much in their level. So these are spread evenly over a batch, in order of mean size or gap.
    """
    batch = next(long_streams(model, jax.random.key(seed), events))
    streams = min(int(np.clip(ceil_div(_SAMPLE_EVENTS, events), 2, _MOST_SAMPLES)), len(batch))
    column = model.channels.index("size") if "size" in model.channels else 0
    ranks = ((np.arange(streams) + 0.5) * len(batch) / streams).astype(int)
    ranks = ranks[np.argsort(abs(2 * ranks + 1 - len(batch)), kind="stable")]  # the most typical first
    rows = np.argsort(batch[:, :, column].mean(axis=1))[ranks]
    return [dict(zip(model.channels, batch[row].T.copy(), strict=True)) for row in rows]
