"""A refit remembers: a stream of the earlier model joins the new recordings, so every family weighs old against new."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jtraffic.engine import small
from jtraffic.engine.parameters import count, parts_of, require
from jtraffic.engine.tiles import bulk
from jtraffic.evaluation.modelled import load_channel
from jtraffic.fitting.default.settings import DEFAULTS
from jtraffic.fitting.families.table import OF_LOADS
from jtraffic.latent.textured.texture import Texture
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model, origin_of, with_origin
from jtraffic.models.calendar.profile import placed
from jtraffic.models.timing.dates import dated_calendar
from jtraffic.models.wrappers.scaled import mean_gap
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.recordings import MIN_EVENTS, checked_recordings
from jtraffic.stats.slots import to_slots
from jtraffic.trace import Trace

MOST_MEMORY = 2**23
LONG = 2000
"""By default, a new trace of so many events replaces the earlier model's. A choice."""

_MOST_BY_DEFAULT = 2**17  # a budget
_STREAMS = 4, 32  # the fewest and the most that the remembered one is chosen from


def memory_for(init: Model, events: int, memory: int | None) -> int:
    """The weight of the earlier model beside so many new events. A network is kept only if there are enough in all."""
    if memory is None:
        memory = round(min(origin_of(init).events or LONG, _MOST_BY_DEFAULT) * max(1 - events / LONG, 0))
    least = DEFAULTS.selection.least_events - events if any(parts_of(init, Texture)) else 0
    return max(count("memory", memory, 0, MOST_MEMORY), least)


def with_remembered(recordings: Sequence[Trace], init: Model, family: str, memory: int, seed: int) -> tuple[Trace, ...]:
    """The recordings, and then one that stands for `memory` events of the earlier model."""
    events, slots = sum(map(len, recordings)), [part.slot for part in parts_of(init, Slotted)]
    if slots and "gap" in recordings[0].channels:
        recordings = [to_slots(each, slot=slots[0]) for each in recordings]
    elif family in OF_LOADS and len(init.channels) == 1:
        recordings = [Trace(init.channels, each[load_channel(each)][:, None]) for each in recordings]
    given = recordings[0].channels
    require(init.channels == given, f"init has the channels {init.channels}, and the trace {given}")
    length = max(round(memory * sum(map(len, recordings)) / events), MIN_EVENTS)
    date: dict[str, Any] = {}
    if dated_calendar(init) and all(each.start is not None for each in recordings):  # the stream is then their past
        start = min(each.start or 0 for each in recordings) - length * mean_gap(init)
        init, date = placed(init, start), {"start": start, "zone": recordings[0].zone}
    remembered = Trace(init.channels, _typical_stream(init, length, seed), init.labels, **date)
    return checked_recordings([*recordings, remembered], is_wide=True)


def _typical_stream(model: Model, length: int, seed: int) -> np.ndarray:
    """Of a few streams, the one whose means are the most usual. One at random could lie at a rare level."""
    streams = int(np.clip(MOST_MEMORY // length // bulk(model), *_STREAMS))
    values = small.draw(model, jax.random.key(seed), streams=streams, length=length)
    means = values.mean(axis=1, dtype=np.float64)
    distances = abs(means - np.median(means, axis=0)) / (means.std(axis=0) + 1e-300)
    return values[distances.max(axis=1).argmin()].astype(np.float64)


def with_memory_recorded(model: Model, memory: int) -> Model:
    """The model counts as fitted to all those events. The new trace's delays say too little about it, and go."""
    origin = origin_of(model)
    factor = 1 + memory / (origin.events or 1)
    seconds = origin.seconds and origin.seconds * factor
    return with_origin(model, replace(origin, events=(origin.events or 0) + memory, seconds=seconds, queue=None))


def in_shapes_of(model: Model, init: Model) -> Model:
    """The model with each table padded to the size of the earlier one's, so that the two share programs."""

    def is_table(part: Any) -> bool:
        return isinstance(part, Table)

    def padded(own: Any, old: Any) -> Any:
        return own.padded(max(len(own.values), len(old.values))) if is_table(own) and is_table(old) else own

    is_alike = len({jax.tree.structure(each, is_table) for each in (model, init)}) == 1
    return jax.tree.map(padded, model, init, is_leaf=is_table) if is_alike else model
