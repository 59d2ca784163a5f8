"""Steer XLA's fusion on the CPU, where a fused loop has one output and is run again for each of its consumers."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Tree = TypeVar("Tree")


def stored(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Call a function and keep its result in memory, apart from whatever uses it.

    The CPU back end drops an optimisation barrier before it fuses, but by then it has let a conditional stand.
    """
    shapes = jax.eval_shape(function, *arguments)

    def unused(*_: Any) -> Tree:
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    return lax.cond(lax.optimization_barrier(jnp.bool(True)), function, unused, *arguments)
