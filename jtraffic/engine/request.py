"""Check what a user asks of the engine."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from jtraffic.engine.noise import FEWEST_ROUNDS, ROUNDS
from jtraffic.engine.parallel.forks import refuse_if_forked
from jtraffic.engine.parameters import count, is_traced, parts_of, require
from jtraffic.engine.process import Process
from jtraffic.engine.tiles import Tiling
from jtraffic.errors import InputError

MAX_STREAMS = 2**31 - 1
MAX_LENGTH = 2**31 - 2**25
_PARTS_CHECKED = 16  # a mix may have thousands


def check_model(model: Any) -> None:
    refuse_if_forked()
    require(isinstance(model, Process), f"expected a model, not {type(model).__name__}; jt.load reads one from a file")
    for part in itertools.islice(parts_of(model), _PARTS_CHECKED):
        type(part).check_arithmetic(part)


def key_words(key: Any) -> UInt32[Array, " words"]:
    kind = getattr(key, "dtype", None)
    words = jax.random.key_data(key) if kind is not None and jnp.issubdtype(kind, jax.dtypes.prng_key) else key
    if kind is None or words.dtype != np.uint32 or words.shape not in ((1,), (2,), (4,)):
        raise InputError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}")
    return jnp.tile(words, 2) if len(words) == 1 else words


def first_stream(first: Any, streams: int) -> Any:
    return first.astype(jnp.uint32) if is_traced(first) else np.uint32(count("first", first, 0, 2**32 - streams))


def layout(time_major: Any, dtype: Any, rounds: Any) -> Tiling:
    """The result's layout, with the tile yet to be chosen."""
    try:
        floating = jnp.issubdtype(dtype, jnp.floating)
    except TypeError:
        floating = False
    require(floating, f"dtype must be a floating type, not {dtype!r}")
    held = jax.dtypes.canonicalize_dtype(dtype) == np.dtype(dtype)
    require(held, "float64 samples need JAX's 64-bit mode: call this inside `with jax.enable_x64():`")
    return Tiling(1, 1, bool(time_major), np.dtype(dtype), count("rounds", rounds, FEWEST_ROUNDS, ROUNDS))
