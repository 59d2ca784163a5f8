"""Streams with their keys, as NumPy arrays by name."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Key

from jtraffic.engine.generate import generate
from jtraffic.engine.parameters import is_traced, require
from jtraffic.engine.request import check_model, key_words
from jtraffic.engine.stream import stream
from jtraffic.messages import for_caller
from jtraffic.models.base import Model
from jtraffic.models.entities.source import Columns, KeySource, KeyStream


def generate_keyed(
    model: Model, key: Key[Array, ""], *, streams: int = 1, length: int, first: int = 0, shared_objects: bool = False
) -> dict[str, np.ndarray]:
    """The streams that `generate` gives, with their objects, addresses and sessions, as `export` writes them.

    Keys are exact integers, which the float array of `generate` could not hold. They are made in NumPy, so this does
    not run under `jax.jit`. A request that has its object's size gets that size, which is close to the one that
    `generate` gives it. The other channels are the same.

    Args:
        model: A model of a trace that was read with `object`, `address` or `session`, or a mix or a schedule of such.
        key: One JAX key.
        streams: How many streams.
        length: Events in each stream.
        first: The number of the first stream.
        shared_objects: Whether all streams ask for the same objects or addresses. Otherwise each has its own.

    Returns:
        An array of shape (streams, length) for each channel, and one of integers for each column of keys, under the
        name that the column had in the trace. Flows also give `protocol`, `port` and `reply`. In a mix, the events of
        a source without keys have -1.

    Raises:
        InputError: If the model has no keys, or an argument is out of range.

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
    values = np.asarray(generate(model, key, streams=streams, length=length, first=first))
    return _with_keys(source, (KeyStream(source, int(first) + row) for row in range(streams)), values)


def stream_keyed(
    model: Model,
    key: Key[Array, ""],
    *,
    streams: int = 1,
    block: int = 1024,
    first: int = 0,
    length: int | None = None,
    shared_objects: bool = False,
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

    Returns:
        An iterator over dictionaries of arrays of shape (streams, block). It has no checkpoints.

    Raises:
        InputError: If the model has no keys, or an argument is out of range.
    """
    source = _key_source(model, key, shared_objects)
    blocks = stream(model, key, streams=streams, block=block, first=first, length=length)
    keys = [KeyStream(source, int(first) + row) for row in range(streams)]
    return (_with_keys(source, iter(keys), np.asarray(values)) for values in blocks)


def seed_of(key: Key[Array, ""]) -> list[int]:
    return np.asarray(key_words(key)).tolist()


def _key_source(model: Model, key: Key[Array, ""], shared_objects: bool) -> KeySource:
    check_model(model)
    require(not is_traced((model, key)), "keys are made in NumPy, so call this outside jit, vmap and grad")
    source = KeySource(model, seed_of(key), bool(shared_objects))
    require(source, for_caller("the model has no keys: read its trace with --object, --address or --session"))
    return source


def _with_keys(source: KeySource, keys: Iterator[KeyStream], values: np.ndarray) -> Columns:
    names = source.model.channels
    rows = [own.add(dict(zip(names, row.T, strict=True))) for own, row in zip(keys, values, strict=True)]
    found = {name: values[:, :, index] for index, name in enumerate(names)}
    for role, name in ({"size": "size"} | source.columns).items():
        if role in rows[0]:
            found[name] = np.stack([row[role] for row in rows], dtype=values.dtype if role == "size" else np.int64)
    return found
