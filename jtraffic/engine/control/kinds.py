"""Rows of a `vmap` that have the same model, as environments drawn from a stack do, share the work that it needs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, UInt32

from jtraffic.engine import backend
from jtraffic.engine.control import loops
from jtraffic.engine.control.lanes import for_all
from jtraffic.engine.parameters import Constant, is_traced

Mark = UInt32[Array, "2"]

_LARGE = 2**15  # traced numbers, past which a model is worth comparing with others; a default fit has six times as many
# A turn takes this share of the rows, and one of fewer than a tenth of that is cheaper row by row. Measured on default
# fits, where one row takes 0.45 ms, 8 take 1.9 ms and 32 take 2.9 ms.
_SHARE, _WIDTHS, _WORTH = 8, (32, 128), 10


class Kinship(NamedTuple):
    """`mark_of(shared)` is equal for rows of one model, and `has_room(state)` says that an early turn does no harm."""

    mark_of: Callable[[Any], Mark]
    has_room: Callable[[Any], Bool[Array, ""]]


def may_have_kin(model: Any) -> bool:
    return (
        sum(leaf.size for leaf in jax.tree.leaves(model) if is_traced(leaf)) > _LARGE and not backend.is_accelerated()
    )


def once_for_each_kind(function: Callable[[Any], Any], model: Any) -> tuple[Any, Mark]:
    """`function(model)` with no gradient, and 64 bits that stand for the model's numbers."""
    parts, structure = jax.tree.flatten(lax.stop_gradient(model), lambda part: isinstance(part, Constant))
    makers = [Constant.of if isinstance(part, Constant) else jnp.asarray for part in parts]
    numbers = [part.value_in_one_pass() if isinstance(part, Constant) else part for part in parts]

    def of_numbers(numbers: list[Array]) -> Any:
        return function(jax.tree.unflatten(structure, [make(own) for make, own in zip(makers, numbers, strict=True)]))

    @custom_vmap
    def run(numbers: list[Array], mark: Mark) -> Any:
        return of_numbers(numbers)

    @run.def_vmap
    def run_many(size: int, mapped: Any, numbers: list[Array], marks: Array) -> tuple[Any, Any]:
        numbers, marks = jax.tree.map(functools.partial(for_all, size), [numbers, marks], list(mapped))
        firsts = jnp.all(marks[:, None] == marks[None], axis=2).argmax(axis=1)

        def add_kind(loop: tuple[Array, Any]) -> tuple[Array, Any]:
            first = loop[0].argmax()
            found, rows = of_numbers(_row(numbers, first)), jnp.nonzero(firsts == first, size=size)[0]

            def copy(at: Array, results: Any) -> Any:
                return jax.tree.map(
                    lambda whole, own: lax.dynamic_update_index_in_dim(whole, own, rows[at], 0), results, found
                )

            return loop[0] & (firsts != first), loops.fori_loop(0, jnp.sum(firsts == first), copy, loop[1])

        blank = loops.zeros_like_result(jax.vmap(of_numbers), numbers)()
        results = loops.while_loop(lambda loop: loop[0].any(), add_kind, (firsts >= 0, blank))[1]
        return results, jax.tree.map(lambda _: True, results)

    mark = _mark(jnp.concatenate([own.astype(jnp.float32).ravel() for own in numbers]).view(jnp.uint32))
    return run(numbers, mark), mark


def _mark(words: UInt32[Array, " words"]) -> Mark:
    """Two random sums. Each word is stirred first, so that a difference in its high bits reaches the low ones."""
    stirred = (words ^ words >> 16) * np.uint32(0x85EBCA6B)
    return jnp.dot(
        np.random.default_rng(0).integers(2**32, size=(2, len(words)), dtype=np.uint32), stirred ^ stirred >> 15
    )


def turn_of_one_kind(
    step: Callable[[Any, Any], Any], shared_of: Callable[[Array], Any], first: Array, is_kin: Array, rows: Any
) -> Any:
    """Step the row `first`, and with it those of its kin that are given, if there are enough to be worth a batch."""
    count = len(is_kin)
    width = min(count, int(np.clip(count // _SHARE, *_WIDTHS)))
    is_batch = is_kin.sum() * _WORTH >= width
    others = jnp.nonzero(is_kin.at[first].set(False) & is_batch, size=width - 1, fill_value=count)[0]
    chosen = jnp.append(first, others)
    given = jax.tree.map(lambda leaf: leaf.at[chosen].get(mode="clip"), rows)

    def alone(shared: Any, given: Any) -> Any:
        return jax.tree.map(lambda whole, own: whole.at[0].set(own), given, step(shared, _row(given, 0)))

    moved = lax.cond(is_batch, jax.vmap(step, (None, 0)), alone, shared_of(first), given)
    return jax.tree.map(lambda whole, part: whole.at[chosen].set(part, mode="drop"), rows, moved)


def _row(tree: Any, row: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[row], tree)
