"""Pytrees of one structure, which a loop can take in turn, so that their work is traced and compiled once."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jtraffic.engine.control import loops

Group = tuple[int, ...]


def groups_of(trees: Sequence[Any], marks: Sequence[Hashable]) -> tuple[Group, ...]:
    """The places of the trees that agree in structure, static fields, shapes and marks, in the order of their first."""
    groups: dict[Any, list[int]] = {}
    for place, (tree, mark) in enumerate(zip(trees, marks, strict=True)):
        leaves, structure = jax.tree.flatten(tree)
        groups.setdefault((mark, structure, *map(jnp.shape, leaves)), []).append(place)
    return tuple(map(tuple, groups.values()))


def gathered(trees: Sequence[Any], group: Group) -> Any:
    """A group's trees along a new first axis of every leaf. A group of one is just its tree."""
    if len(group) == 1:
        return trees[group[0]]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *(trees[place] for place in group))


def scattered(stacks: Sequence[Any], groups: Sequence[Group]) -> tuple[Any, ...]:
    """Undo `gathered` for all groups."""
    trees = {}
    for stack, group in zip(stacks, groups, strict=True):
        for row, place in enumerate(group):
            trees[place] = stack if len(group) == 1 else _row(stack, row)
    return tuple(trees[place] for place in range(len(trees)))


def for_each(function: Callable[..., Any], group: Group, *stacks: Any) -> Any:
    """The function's results for each member of a group, from arguments that are `gathered` as the results are."""
    if len(group) == 1:
        return function(*stacks)
    return loops.scan(lambda _, members: (None, function(*members)), None, stacks)[1]


def _row(stack: Any, row: int) -> Any:
    return jax.tree.map(lambda leaf: lax.index_in_dim(leaf, row, keepdims=False), stack)
