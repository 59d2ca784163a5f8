"""Branches that only save work, and that all the streams of a batch take together.

An accelerator would wait for the host to learn which to take, and could fuse nothing across it, so it does the work.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int

from jtraffic.engine import backend
from jtraffic.engine.control.loops import varying_like

Tree = TypeVar("Tree")


def if_needed(needed: Bool[Array, ""], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Take the step if this stream needs it, or any other that `vmap` runs beside it. It must do the others no harm.

    A plain `lax.cond` under `vmap` would take it every time.
    """
    if backend.is_accelerated():
        return step(state)
    return lax.cond(in_any_stream(needed), step, lambda state: state, varying_like(state, state, needed))


def shortcut(
    index: Int[Array, ""], cases: Sequence[Callable[[Any], Tree]], general: Callable[[Any], Tree], given: Any
) -> Tree:
    """`general(given)`, by the case of this index, which gives the same with less work."""
    return general(given) if backend.is_accelerated() else lax.switch(index, cases, given)


@custom_vmap
def in_any_stream(condition: Bool[Array, "..."]) -> Bool[Array, "..."]:
    """Where the condition holds in this stream, or in any other that `vmap` runs beside it."""
    return condition


@in_any_stream.def_vmap
def _across_streams(size: int, batched: Any, condition: Bool[Array, "streams ..."]) -> tuple[Array, bool]:
    return in_any_stream(jnp.any(condition, axis=0)), False
