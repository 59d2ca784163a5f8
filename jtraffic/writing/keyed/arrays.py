"""Streams with their keys, as NumPy arrays by name."""

import itertools
import operator
from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Key

from jtraffic import limits
from jtraffic.engine import small
from jtraffic.engine.parameters import count, is_traced, require
from jtraffic.engine.request import check_model
from jtraffic.engine.stream import stream
from jtraffic.messages import for_caller
from jtraffic.models.base import Model
from jtraffic.models.entities.rows import NO_KEY, Columns, joined
from jtraffic.models.entities.source import STREAM_BITS, KeySource, KeyStream, Values, seed_of
from jtraffic.models.wrappers.base import Annotation, unwrap
from jtraffic.writing.pieces import pieces
from jtraffic.writing.request import Request


def generate_keyed(
    model: Model,
    key: Key[Array, ""],
    *,
    streams: int = 1,
    length: int,
    first: int = 0,
    shared_objects: bool = False,
    int32: bool = False,
) -> dict[str, np.ndarray]:
    """Streams with their objects, addresses and sessions: the rows that `export` writes for the same arguments.

    Keys are exact integers, which the float array of `generate` could not hold. They are made in NumPy, so this does
    not run under `jax.jit`. Objects and sessions also set sizes, labels and pauses, so the rows are not those of
    `generate`, though they come from the same source.

    Args:
        model: A model of a trace that was read with `object`, `address` or `session`, or a mix or a schedule of such.
        key: One JAX key.
        streams: How many streams.
        length: Events in each stream.
        first: The number of the first stream.
        shared_objects: Whether all streams ask for the same objects or addresses. Otherwise each has its own.
        int32: Number the keys so that 32 bits hold them. JAX cuts the usual 64 to 32, and so merges different keys.

    Returns:
        An array of shape (streams, length) for each channel, and one of integers for each column of keys, under the
        name that the column had in the trace. Flows also give `protocol`, `port` and `reply`. In a mix, the events of
        a source without keys have -1.

    Raises:
        InputError: If the model has no keys, an argument is out of range, or `int32` cannot hold a key.

    Example:
        >>> import jax, numpy as np, jtraffic as jt
        >>> random = np.random.default_rng(0)
        >>> log = {"gap": random.exponential(0.01, 500), "page": random.integers(20, size=500)}
        >>> model = jt.fit(jt.read_trace(log, object="page"), "tarma")
        >>> requests = jt.generate_keyed(model, jax.random.key(0), length=500)
        >>> list(requests), len(np.unique(requests["page"]))
        (['gap', 'page'], 20)
    """
    source = _key_source(model, key, shared_objects)
    streams, length = count("streams", streams, 1, limits.OUTPUT_STREAMS), count("length", length)
    request = Request(model, key, streams, count("first", first, 0, 2**32 - streams), length, None, keys=source)
    made = list(pieces(request, timed=False))
    values = np.concatenate([piece.values.reshape(-1, len(model.channels)) for piece in made])
    return _named(source, values, joined([dict(piece.keys) for piece in made]), streams, int32)


def stream_keyed(
    model: Model,
    key: Key[Array, ""],
    *,
    streams: int = 1,
    block: int = 1024,
    first: int = 0,
    length: int | None = None,
    shared_objects: bool = False,
    int32: bool = False,
) -> Iterator[dict[str, np.ndarray]]:
    """What `generate_keyed` gives, block by block, without end and in constant memory.

    Args:
        model: A model with keys.
        key: One JAX key.
        streams: How many streams run side by side.
        block: Events of each stream in a block.
        first: The number of the first stream.
        length: Events after which the streams end.
        shared_objects: Whether all streams ask for the same objects or addresses.
        int32: Number the keys so that 32 bits hold them, as JAX needs.

    Returns:
        An iterator over dictionaries of arrays of shape (streams, block). It has no checkpoints.

    Raises:
        InputError: If the model has no keys, an argument is out of range, or `int32` cannot hold a key.
    """
    source = _key_source(model, key, shared_objects)
    streams, block = count("streams", streams, 1, limits.OUTPUT_STREAMS), count("block", block)
    length, bare = None if length is None else count("length", length), unwrap(model, Annotation)
    numbers = range(count("first", first, 0, 2**32 - streams), first + streams)
    inner: list[Iterator[Values]]
    if small.suits(bare, streams, length or small.STEPS):  # as for an export, since programs can differ in rounding
        inner = [(x[0] for x in small.stream(bare, key, first=number, length=None)) for number in numbers]
    else:
        whole = None if source.retimed else length
        batches = map(np.asarray, stream(bare, key, streams=streams, block=block, first=first, length=whole))
        inner = [map(operator.itemgetter(row), own) for row, own in enumerate(itertools.tee(batches, streams))]
    blocks = [KeyStream(source, number).blocks(own, block, length) for number, own in zip(numbers, inner, strict=True)]
    return (
        _named(source, np.concatenate([x for x, _ in rows]), joined([keys for _, keys in rows]), streams, int32)
        for rows in zip(*blocks, strict=True)
    )


def _key_source(model: Model, key: Key[Array, ""], shared_objects: bool) -> KeySource:
    check_model(model)
    require(not is_traced((model, key)), "keys are made in NumPy, so call this outside jit, vmap and grad")
    source = KeySource(model, seed_of(key), bool(shared_objects))
    require(source, for_caller("the model has no keys: read its trace with --object, --address or --session"))
    return source


def _named(source: KeySource, values: Values, keys: Columns, streams: int, int32: bool) -> Columns:
    """From the rows of all streams, one stream after the other."""
    found = {name: column.reshape(streams, -1) for name, column in zip(source.channels, values.T, strict=True)}
    for role, name in source.columns.items():
        own = keys[role].astype(np.int64).reshape(streams, -1)
        if int32 and (role == "session" or (role == "object" and not source.shared_objects)):
            interleaved = (own % 2**STREAM_BITS).clip(max=2**31) * streams + np.arange(streams)[:, None]
            own = np.where(own == NO_KEY, NO_KEY, interleaved)
        advice = "split it with np.divmod" if role == "address" else "ask for fewer or shorter streams"
        require(not int32 or own.max() < 2**31, f"int32 cannot hold every {name}; {advice}, or leave int32 out")
        found[name] = own.astype(np.int32) if int32 else own
    return found
