"""A loop whose streams need different numbers of turns, and which under `vmap` works only on those that need one."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from jtraffic.engine import backend
from jtraffic.engine.control import loops
from jtraffic.engine.control.kinds import Kinship, turn_of_one_kind
from jtraffic.engine.control.lanes import for_all

Tree = TypeVar("Tree")

# A turn takes this share of the streams, and no fewer than this many. Measured by benchmarks/environments.py.
_SHARE, _FEWEST = 16, 32


def while_needed(
    needs: Callable[[Tree], Bool[Array, ""]],
    step: Callable[[Any, Tree], Tree],
    shared: Any,
    state: Tree,
    kinship: Kinship | None = None,
) -> Tree:
    """`while needs(state): state = step(shared, state)`, for one stream. The functions must close over no tracer.

    Under `vmap`, JAX's own loop steps every stream for as long as any needs it. This one gathers the streams that need
    a turn into a small batch, steps those, and puts them back. An accelerator is wide enough for all at once,
    and a turn costs it the same launches however few take it, so there all step under a mask.
    With `kinship`, streams that have models of their own take their turns one model at a time.
    """
    leaves, structure = jax.tree.flatten(shared)

    def flat_step(leaves: list[Array], state: Tree) -> Tree:
        return step(jax.tree.unflatten(structure, leaves), state)

    flat = kinship and kinship._replace(mark_of=lambda leaves: kinship.mark_of(jax.tree.unflatten(structure, leaves)))
    loop = _over_rows(needs, flat_step, [False] * len(leaves), flat)
    return jax.tree.map(lambda leaf: leaf[0], loop(leaves, jax.tree.map(lambda leaf: leaf[None], state)))


def _over_rows(
    needs: Callable[..., Any], step: Callable[..., Any], by_row: list[bool], kinship: Kinship | None
) -> Callable[..., Any]:
    """The loop for states with a first axis of rows. `by_row` says which of the shared arrays have that axis too."""

    @custom_vmap
    def run(shared: list[Array], rows: Any) -> Any:
        count = len(jax.tree.leaves(rows)[0])
        width, axes = min(count, max(_FEWEST, count // _SHARE)), ([0 if own else None for own in by_row], 0)

        def turn(rows: Any) -> Any:
            chosen = jnp.nonzero(jax.vmap(needs)(rows), size=width, fill_value=count)[0]

            def picked(leaf: Array) -> Array:
                return leaf.at[chosen].get(mode="clip")

            given = [picked(leaf) if own else leaf for leaf, own in zip(shared, by_row, strict=True)]
            moved = jax.vmap(step, axes)(given, jax.tree.map(picked, rows))
            return jax.tree.map(lambda whole, part: whole.at[chosen].set(part, mode="drop"), rows, moved)

        def turn_of_kin(kinship: Kinship, rows: Any) -> Any:
            def shared_of(row: Array) -> list[Array]:
                return [leaf[row] if own else leaf for leaf, own in zip(shared, by_row, strict=True)]

            first, marks = jax.vmap(needs)(rows).argmax(), kinship.mark_of(shared)
            is_kin = jnp.all(marks == marks[first, None], axis=1) & jax.vmap(kinship.has_room)(rows)
            return turn_of_one_kind(step, shared_of, first, is_kin, rows)

        def masked(shared: list[Array], row: Any) -> Any:
            return jax.tree.map(lambda new, old: jnp.where(needs(row), new, old), step(shared, row), row)

        each_turn = functools.partial(jax.vmap(masked, axes), shared) if backend.is_accelerated() else turn
        if kinship is not None and any(by_row):
            each_turn = functools.partial(turn_of_kin, kinship)
        return loops.while_loop(lambda rows: jax.vmap(needs)(rows).any(), each_turn, rows)

    @run.def_vmap
    def run_many(size: int, mapped: list[Any], shared: list[Array], rows: Any) -> tuple[Any, Any]:
        spread = functools.partial(for_all, size)
        rows, fields = jax.tree.map(spread, rows, mapped[1]), list(zip(shared, by_row, mapped[0], strict=True))
        count = jax.tree.leaves(rows)[0].shape[1]
        if count > 1 and any(is_mapped and not own for _, own, is_mapped in fields):
            # Several models, each with many streams: a copy of its model for each stream would be large.
            result = lax.map(lambda each: run(*each), (list(map(spread, shared, mapped[0])), rows))
        else:
            given = [lax.collapse(spread(leaf, is_mapped), 0, 2) if own else leaf for leaf, own, is_mapped in fields]
            merged = _over_rows(needs, step, [own or is_mapped for _, own, is_mapped in fields], kinship)
            result = merged(given, jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), rows))
            result = jax.tree.map(lambda leaf: leaf.reshape(size, count, *leaf.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return run
