"""How large a cache must be to serve a share of the requests."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Key

from jtraffic.engine.parameters import count, require
from jtraffic.evaluation.dimension.estimate import Estimate, Range, Unit, rounded, span_of
from jtraffic.messages import for_caller
from jtraffic.models.base import Model, origin_of
from jtraffic.models.entities.rows import NO_KEY
from jtraffic.models.entities.source import key_columns
from jtraffic.stats import reuse
from jtraffic.trace import Trace
from jtraffic.writing.keyed.arrays import generate_keyed

_STREAMS, _EVENTS = (6, 64), 2**22  # the fewest and the most streams, and the events in all of them
_USUAL_LENGTH = 2**16  # where a model does not remember its trace's


def cache_size(
    source: Model | Trace, key: Key[Array, ""], hit_rate: float, streams: int | None = None, length: int | None = None
) -> Estimate:
    """The objects that an LRU cache must hold to reach `hit_rate` over a stream, if it starts empty."""
    require(0 < hit_rate < 1, for_caller(f"--hit-rate is {hit_rate:g}; give a share between 0 and 1, such as 0.9"))
    needs, best, held, events = [], [], [], 0
    for keys, sizes in _requests(source, key, streams, length):
        previous, events = reuse.previous_requests(keys), len(keys)
        distances, returning = reuse.stack_distances(previous), float(np.sum(previous >= 0) / max(events, 1))
        best.append(returning)
        hits = np.ceil(hit_rate / max(returning, 1e-9) * len(distances))
        needs.append(np.inf if returning < hit_rate else distances[int(hits) - 1] + 1)
        if sizes is not None:
            held.append(_mean_content(previous, sizes, needs[-1]))
    notes = [f"That is for an LRU cache that starts empty, over {span_of(events, None)}."]
    if held and np.isfinite((size := Range.among(np.array(held), whole=False)).median):
        spread = f", from {rounded(size.low)} to {rounded(size.high)}" if len(held) > 1 else ""
        notes.append(f"The objects in it add up to about {rounded(size.median)} units of size{spread}.")
    if np.isinf(needs).any():
        longer = "" if isinstance(source, Trace) else for_caller(" A longer --length has fewer first requests.")
        notes.append(f"First requests miss, so even an unbounded cache hits only {np.median(best):.1%}.{longer}")
    details = {"events": events, "unit": Unit("cache", "objects"), "of_trace": isinstance(source, Trace)}
    return Estimate.of(np.array(needs, float), whole=True, notes=tuple(notes), **details)


def _requests(
    source: Model | Trace, key: Key[Array, ""], streams: int | None, length: int | None
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    columns = key_columns(source) if isinstance(source, Model) else source.entities.columns if source.entities else {}
    role = next((role for role in ("object", "address") if role in columns), "")
    require(role, for_caller("--hit-rate needs objects: read the trace with --object or --address"))
    if isinstance(source, Trace):
        assert source.entities is not None
        yield source.entities.keys(role)[:length], source["size"][:length] if "size" in source.channels else None
        return
    length = count("length", origin_of(source).events or _USUAL_LENGTH if length is None else length, 1, 2**27)
    streams = count("streams", int(np.clip(_EVENTS // length, *_STREAMS)) if streams is None else streams, 1, 10_000)
    batch = max(_EVENTS // length, 1)
    for first in range(0, streams, batch):
        made = generate_keyed(source, key, streams=min(batch, streams - first), length=length, first=first)
        for row, keys in enumerate(made[columns[role]]):
            yield keys[keys != NO_KEY], made["size"][row][keys != NO_KEY] if "size" in made else None


def _mean_content(previous: np.ndarray, sizes: np.ndarray, objects: float) -> float:
    """The sizes of the latest so many objects, added up, in the mean over a few moments of the stream's second half."""
    if np.isinf(objects):
        return np.inf
    following = np.full(len(previous), len(previous))
    following[previous[previous >= 0]] = np.flatnonzero(previous >= 0)
    moments = np.linspace(len(previous) / 2, len(previous), 8).astype(int)
    return float(np.mean([sizes[:now][following[:now] >= now][-int(objects) :].sum(dtype=float) for now in moments]))
