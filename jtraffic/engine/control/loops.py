"""JAX's loops, made to work inside a user's `shard_map`. Use these in place of those in `jax.lax`.

There each value's type says along which axes of the mesh it varies, and a loop's state must keep its type. A state that
starts as zeros and then takes in noise would not, so it is marked as varying from the start.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jtraffic.engine import backend

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])

_UNROLLED = 16  # steps; not measured on a card


def scan(step: Callable[[Any, Any], tuple[Any, Any]], start: Any, inputs: Any = None, **options: Any) -> Any:
    if _in_shard_map():
        step, row = jax.jit(step), jax.tree.map(lambda leaf: jnp.sum(leaf, axis=0, dtype=jnp.result_type(leaf)), inputs)
        start = _settled(lambda state: step(state, row)[0], start)
    return lax.scan(step, start, inputs, **options)


def fine_scan(step: Callable[[Any, Any], tuple[Any, Any]], start: Any, inputs: Any = None, **options: Any) -> Any:
    """`scan` for a step of a few cheap operations. An accelerator unrolls it, or each would be a launch of its own."""
    return scan(step, start, inputs, unroll=_UNROLLED if backend.is_accelerated() else 1, **options)


def in_turn_or_at_once(in_turn: Function, at_once: Function) -> Function:
    """One of two forms of a recursion: a loop over time, or more work that is parallel over time."""
    return at_once if backend.is_accelerated() else in_turn


def while_loop(goes_on: Callable[[Tree], Any], step: Callable[[Tree], Tree], start: Tree) -> Tree:
    if _in_shard_map():
        step = jax.jit(step)
        start = _settled(step, start)
    return lax.while_loop(goes_on, step, start)


def fori_loop(first: Any, end: Any, step: Callable[[Any, Tree], Tree], start: Tree) -> Tree:
    if _in_shard_map():
        step = jax.jit(step)
        start = _settled(lambda state: step(first, state), start)
    return lax.fori_loop(first, end, step, start)


def varying_like(tree: Tree, *others: Any) -> Tree:
    """The same values, marked as varying along each axis that any leaf of the others does."""
    axes = frozenset().union(*(_axes(jax.typeof(leaf)) for leaf in jax.tree.leaves(others)))
    return jax.tree.map(lambda leaf: _varying(leaf, axes), tree)


def zeros_like_result(function: Callable[..., Tree], *arguments: Any) -> Callable[..., Tree]:
    """A function that gives zeros of the very types that this one gives."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    def zeros(*_: Any) -> Tree:
        leaves = [_varying(jnp.zeros(kind.shape, kind.dtype), _axes(kind)) for kind in program.out_avals]
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return zeros


def _in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _settled(step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """The state, varying along every axis that any number of steps would make it.

    The callers put their steps under `jit`, so that nested loops do not trace them again at each level.
    """
    while True:
        leaves, structure = jax.tree.flatten(state)
        reached = [_axes(kind) for kind in jax.make_jaxpr(step)(state).out_avals]
        if all(axes <= _axes(jax.typeof(leaf)) for leaf, axes in zip(leaves, reached, strict=True)):
            return state
        state = jax.tree.unflatten(structure, map(_varying, leaves, reached))


def _varying(leaf: Any, axes: frozenset[str]) -> Any:
    missing = axes - _axes(jax.typeof(leaf))
    return lax.pcast(leaf, tuple(sorted(missing)), to="varying") if missing else leaf


def _axes(kind: Any) -> frozenset[str]:
    return kind.manual_axis_type.varying
