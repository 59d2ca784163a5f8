"""What traces and models bring to a queue."""

import contextvars
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress

import jax
import numpy as np
from jaxtyping import Array, Float, Key

from jtraffic.engine import small
from jtraffic.engine.generate import compile_ahead
from jtraffic.engine.parameters import parts_of, require
from jtraffic.engine.xla.compiling import one_off
from jtraffic.latent.textured.envelope import Envelope
from jtraffic.messages import report_progress
from jtraffic.models.base import Model
from jtraffic.models.wrappers.base import Annotation, unwrap
from jtraffic.naming.vocabulary import work_channel
from jtraffic.trace import Trace

_BUDGET = 2**25

Batch = Float[np.ndarray, "streams events channels"]


def feeds_a_queue(trace: Trace) -> bool:
    present = [name for name in ("gap", work_channel(trace.channels)) if name in trace.channels]
    return bool(present) and all((trace[name] > 0).any() for name in present if name)


def is_replica(model: Model) -> bool:
    """Whether the model, or a part of it, stores the timeline of its trace."""
    return any(parts_of(model, Envelope))


def gap_and_work(channels: Sequence[str], columns: Sequence[np.ndarray | Array] | np.ndarray) -> tuple:
    """What a queue sees. Without `gap` events are evenly spaced, and without a `work_channel` all bring the same."""
    lacking = f"a queue needs the channel gap or size, but there is only {', '.join(channels)}"
    require("gap" in channels or "size" in channels, lacking)
    ones = columns[0].__array_namespace__().ones_like(columns[0])
    gap, name = columns[channels.index("gap")] if "gap" in channels else ones, work_channel(channels)
    work = ones if name is None else columns[channels.index(name)]
    return gap, work if name in (None, "size") else work.clip(0)  # only `size` is known never to be negative


def long_streams(model: Model, key: Key[Array, ""], events: int) -> Iterator[Batch]:
    """Enough streams for a median, a few at a time, and about `_BUDGET` events in all if they are long.

    Annotations are unwrapped, since they leave the streams as they are, and would make the model compile again.
    """
    streams, batch, model = _stream_count(events), batch_size(events), unwrap(model, Annotation)
    for first in range(0, streams, batch):
        report_progress("comparing", first / streams)
        with one_off(streams=streams, events=streams * events):
            values = small.draw(model, key, streams=batch, length=events, first=first, of=streams)
        yield values


def foresee_long_streams(model: Model, events: int) -> None:
    """Compile for `long_streams` in the background, from a draft that has the shapes of the model to come."""

    def compile_for_draft() -> None:
        streams, draft = _stream_count(events), unwrap(model, Annotation)
        # After an interrupt no more threads may start. Any other fault comes again when the streams are made.
        with suppress(Exception), one_off(streams=streams, events=streams * events):
            if small.suits(draft, streams, events):
                small.compile_ahead(draft)
            else:
                compile_ahead(draft, jax.random.key(0), streams=batch_size(events), length=events)

    threading.Thread(target=contextvars.copy_context().run, args=[compile_for_draft], name="jtraffic-compile").start()


def _stream_count(events: int) -> int:
    return int(np.clip(_BUDGET // events, 6, 64))


def batch_size(events: int) -> int:
    return 2 * int(np.clip(2**21 // events, 1, 32))
