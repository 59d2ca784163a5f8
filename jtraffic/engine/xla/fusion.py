"""Steer XLA's fusion on the CPU, where a fused loop has one output and is run again for each of its consumers.

On an accelerator each of these is the plain operation. Its compiler weighs what to fuse, and a conditional would make
it wait for the host.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from jtraffic.engine import backend
from jtraffic.engine.control.loops import zeros_like_result

Tree = TypeVar("Tree")


def stored(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Call a function and keep its result in memory, apart from whatever uses it.

    The CPU back end drops an optimisation barrier before it fuses, but by then it has let a conditional stand.
    """
    if backend.is_accelerated():
        return function(*jax.tree.map(jnp.asarray, arguments))
    function = jax.jit(function)  # so that it is traced once
    unused = zeros_like_result(function, *arguments)
    return lax.cond(lax.optimization_barrier(jnp.bool(True)), function, unused, *arguments)


def computed_once(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Mark a costly function of arrays whose result has several uses. It changes nothing but speed."""
    return functools.wraps(function)(functools.partial(stored, function))


def in_one_kernel(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Ask the CPU back end to compile a loop whole, as it does a tiny one, and not to dispatch each operation of it."""
    if backend.is_accelerated():
        return function(*arguments)
    # XLA would move a constant, as of an environment that a loop closes over, inside, and abort at the unused argument.
    arguments = lax.optimization_barrier(arguments)
    return set_xla_metadata(jax.jit(function)(*arguments), xla_cpu_small_call="true", inlineable="false")


def safely_in_one_kernel(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """`in_one_kernel` for a function that may ignore an argument, at which XLA would abort the process.

    A branch that never runs reads every argument. Empty arrays cannot be read, so they are made inside.
    """
    if backend.is_accelerated():
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    full = [leaf for leaf in leaves if leaf.size]

    @jax.jit
    def call(*full: Array) -> Tree:
        given = iter(full)
        every = [next(given) if leaf.size else jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
        return function(*jax.tree.unflatten(structure, every))

    def never(*full: Array) -> Tree:
        firsts, result = [leaf[(0,) * leaf.ndim] for leaf in full], zeros_like_result(call, *full)()
        return jax.tree.map(lambda zeros: zeros + sum(first.astype(zeros.dtype) for first in firsts), result)

    return in_one_kernel(lambda *full: lax.cond(lax.optimization_barrier(jnp.bool(True)), call, never, *full), *full)


def real_and_imaginary(pairs: Array, axis: int) -> Array:
    """Both parts, along a new axis. This selects them, as the CPU back end does not vectorise a concatenation."""
    if backend.is_accelerated():
        return jnp.stack([pairs.real, pairs.imag], axis)
    pairs = jnp.expand_dims(pairs, axis)
    is_real = np.array([True, False]).reshape([2 if each == axis % pairs.ndim else 1 for each in range(pairs.ndim)])
    return jnp.where(is_real, pairs.real, pairs.imag)


def stacked(rows: Sequence[Array]) -> Array:
    """`jnp.stack` by selection, for the same reason."""
    if backend.is_accelerated():
        return jnp.stack(jnp.broadcast_arrays(*rows))
    index = np.arange(len(rows)).reshape(-1, *[1] * rows[0].ndim)
    result = jnp.broadcast_to(rows[0], (len(rows), *rows[0].shape))
    for place, row in enumerate(rows[1:], 1):
        result = jnp.where(index == place, row[None], result)
    return result
