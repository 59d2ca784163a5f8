"""Wrap a fitted model in the sessions, the objects and the conversations of its trace."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import numpy as np
import polars as pl

from jtraffic.engine.parameters import require
from jtraffic.engine.sizes import ceil_div
from jtraffic.evaluation.arrivals import gap_and_work, long_streams
from jtraffic.evaluation.keys import in_one_history, with_keys_laid
from jtraffic.fitting.entities.objects import fit_objects
from jtraffic.fitting.entities.prompts import fit_prompts
from jtraffic.fitting.entities.steps import Channels
from jtraffic.fitting.entities.users import fit_users, with_horizon
from jtraffic.fitting.job import Progress
from jtraffic.messages import for_caller, warn
from jtraffic.models.base import Model
from jtraffic.models.entities.keyed import Keyed
from jtraffic.models.entities.source import KeySource
from jtraffic.models.entities.users.parts import Users
from jtraffic.models.wrappers.base import layers
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.naming.tokens import find_channels, token_channels
from jtraffic.stats.queues import fifo_delay
from jtraffic.stats.reuse import History
from jtraffic.trace import Entities, Trace

_SAMPLE_EVENTS = 2**19  # of the inner model, over which keys are tried
_MOST_SAMPLES = 8
_LOADS = 0.2, 0.5, 0.8


def with_entities(model: Model, recordings: Sequence[Trace], seed: int, progress: Progress | None) -> Model:
    """The model with the keys that the recordings have, if any. They are taken one after the other, as one history."""
    entities, prompts = _joined(recordings), _prompts(model, recordings)
    if entities is None and prompts is None:
        return model
    refusal = "a model of load per slot has no single requests, so it takes no --object, --address or --session"
    require(not any(isinstance(layer, Slotted) for layer in layers(model)), for_caller(refusal))
    report = progress or (lambda stage, share: None)
    report("keys", 0.0)
    channels, samples = in_one_history(recordings, model), _samples(model, sum(map(len, recordings)), seed)
    labels, objects = {name: texts for name, texts in model.labels.items() if name in channels}, None
    users = _users(entities, prompts, channels, labels)
    if users and users.pauses and not users.flows and users.keys < users.steps:
        users = with_horizon(users, channels["gap"].sum(), lambda trial: _queue_error(model, trial, channels, samples))
    if entities and not (users and users.pool):
        for role in {"object", "address"} & set(entities.columns):
            keys, column = entities.keys(role), entities.columns[role]
            objects = fit_objects(column, keys, channels, tuple(labels), samples, on_disk=role == "address")
    report("keys", 1.0)
    return Keyed(model, objects, users)


def _users(
    entities: Entities | None, prompts: pl.DataFrame | None, channels: Channels, labels: Mapping[str, tuple[str, ...]]
) -> Users | None:
    named = entities if entities and "session" in entities.columns else None
    if prompts is None:
        return fit_users(History(named.keys("session")), named, channels, labels, hashed=False) if named else None
    given = named or (Entities(prompts.rename({"session_id": "session"}), {}) if "session_id" in prompts else None)
    (channel, _), keys = token_channels(list(channels), labels, "hash_ids"), given.keys("session") if given else None
    sessions, opening_tokens, openings = fit_prompts(prompts["hash_ids"], keys, channel, channels[channel])
    own = {**channels, channel: np.maximum(channels[channel] - opening_tokens, 1)}
    users = fit_users(sessions, named, own, labels, hashed=True)
    return dataclasses.replace(users, openings=openings, implied=entities is None)


def _queue_error(model: Model, users: Users, channels: Channels, samples: list[Channels]) -> float:
    """How far from the trace's a queue's delays are in the median of these streams, with the sessions laid over."""
    events = min(len(channels["gap"]), _SAMPLE_EVENTS)

    def delays(columns: Channels) -> np.ndarray:
        gap, work = (x[:events].astype(float) for x in gap_and_work(list(columns), list(columns.values())))
        found = [fifo_delay(gap, work * (load * gap.mean() / max(work.mean(), 1e-30))) for load in _LOADS]
        figures = np.array([np.mean(found, axis=1), np.quantile(found, 0.99, axis=1)])
        return np.log(figures / max(gap.mean(), 1e-30) + 1e-9)

    source, made = KeySource(Keyed(model, None, users), (0,), implied=True), []
    for number, sample in enumerate(samples[: ceil_div(_SAMPLE_EVENTS, events)]):
        values, _ = with_keys_laid(source, number, np.column_stack(list(sample.values()))[:events])
        made.append(delays(dict(zip(sample, values.T, strict=True))))
    return float(abs(np.median(made, axis=0) - delays(channels)).mean())


def _prompts(model: Model, recordings: Sequence[Trace]) -> pl.DataFrame | None:
    found = [trace.prompts for trace in recordings if trace.prompts is not None]
    if not any(each["hash_ids"].list.len().sum() for each in found):
        return None
    if len(found) < len(recordings) or find_channels(model.channels, model.labels) is None:
        warn("the hash_ids are left out, as a recording has none, or the model has no input and output tokens")
        return None
    return pl.concat(found, how="diagonal_relaxed")


def _joined(recordings: Sequence[Trace]) -> Entities | None:
    found = [trace.entities for trace in recordings if trace.entities is not None]
    if not found:
        return None
    alike = len(found) == len(recordings) and all(each.frame.columns == found[0].frame.columns for each in found)
    require(alike, for_caller("read all recordings with the same --object, --address and --session"))
    whole = all(len(each) == len(trace) for each, trace in zip(found, recordings, strict=True))
    require(whole, "the trace's entities do not have a row for each of its events")
    return Entities(pl.concat([each.frame for each in found], how="vertical_relaxed"), found[0].columns)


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
