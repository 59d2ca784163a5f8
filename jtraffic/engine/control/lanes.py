"""Run a recursion for many independent lanes at once, with the lanes along the last axis, where they vectorise."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jtraffic.engine import backend
from jtraffic.engine.sizes import ceil_div
from jtraffic.engine.xla.fusion import safely_in_one_kernel

_GROUP = 128  # lanes; measured on the default model, on an AMD EPYC
_VECTOR = 16  # lanes in the widest register


def over_lanes(function: Callable[[Any, Any], Any], shared: Any, lanes: Any) -> Any:
    """`function(shared, lanes)`, where each array of `lanes` and of the result has the lanes as its last axis.

    A plain `vmap` would put the streams first, and leave each small operation a vector of a lane or two. Here they
    become more lanes. The result has no gradient.
    """

    @custom_vmap
    def run(shared: Any, lanes: Any) -> Any:
        return function(shared, lanes)

    @run.def_vmap
    def run_many(size: int, mapped: list[Any], shared: Any, lanes: Any) -> tuple[Any, Any]:
        spread = functools.partial(for_all, size)
        lanes = jax.tree.map(spread, lanes, mapped[1])
        if any(jax.tree.leaves(mapped[0])):  # a stack of models
            result = lax.map(lambda each: run(*each), (jax.tree.map(spread, shared, mapped[0]), lanes))
        else:
            merged = jax.tree.map(lambda array: jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1), lanes)
            result = run(shared, merged)
            result = jax.tree.map(lambda array: jnp.moveaxis(array.reshape(*array.shape[:-1], size, -1), -2, 0), result)
        return result, jax.tree.map(lambda _: True, result)

    return run(*lax.stop_gradient((shared, lanes)))


def in_groups(function: Callable[[Any, Any], jax.Array], shared: Any, lanes: Any) -> jax.Array:
    """`function(shared, lanes)`, as `over_lanes` takes it, for a long recursion of small operations.

    On a CPU it is compiled as one kernel, which takes as many lanes at a time as fit a core's cache. XLA runs a kernel
    on one core. Several copies of it would not help: XLA gives them the same scratch memory, and so runs them in turn.
    """
    if backend.is_accelerated():
        return function(shared, lanes)
    count = jax.tree.leaves(lanes)[0].shape[-1]
    if count < 2 * _GROUP:
        return safely_in_one_kernel(function, shared, lanes)
    groups = ceil_div(count, _GROUP)
    width = ceil_div(count, groups * _VECTOR) * _VECTOR

    def grouped(array: jax.Array) -> jax.Array:
        array = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, groups * width - count)])
        return jnp.moveaxis(array.reshape(*array.shape[:-1], groups, width), -2, 0)

    def in_turn(shared: Any, lanes: Any) -> jax.Array:
        return lax.map(functools.partial(function, shared), lanes)

    results = safely_in_one_kernel(in_turn, shared, jax.tree.map(grouped, lanes))
    return lax.collapse(jnp.moveaxis(results, 0, -2), -2)[..., :count]


def over_streams(function: Callable[..., Any], *arguments: jax.Array) -> Any:
    """For one stream, a function whose arguments and results have many streams along their first axis.

    Under `vmap` it gets them all at once, and may lay them out as it likes. A gradient takes one stream at a time.
    """

    @custom_vmap
    def run(*arguments: jax.Array) -> Any:
        return function(*arguments)

    @run.def_vmap
    def run_many(size: int, mapped: list[bool], *arguments: jax.Array) -> tuple[Any, Any]:
        spread = (for_all(size, *pair) for pair in zip(arguments, mapped, strict=True))
        result = run(*(lax.collapse(array, 0, 2) for array in spread))
        result = jax.tree.map(lambda array: array.reshape(size, -1, *array.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    differentiable = jax.custom_jvp(lambda *arguments: run(*arguments))
    differentiable.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return jax.tree.map(lambda array: array[0], differentiable(*(array[None] for array in arguments)))


def for_all(size: int, array: jax.Array, is_mapped: bool) -> jax.Array:
    """An argument of a rule for `vmap`, with the mapped axis whether or not it had one."""
    return array if is_mapped else jnp.broadcast_to(array, (size, *array.shape))
