"""Pytrees of one structure, which a loop can take in turn, so that their work is traced and compiled once."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jtraffic.engine import backend
from jtraffic.engine.control import loops
from jtraffic.engine.control.branching import if_needed, in_any_stream
from jtraffic.engine.promotion import standard_promotion

Group = tuple[int, ...]
Step = Callable[[Any, Any, Any, Any], tuple[Any, Any]]

# Among so few members, nearly each is needed by some stream of a wide batch, at least every other time.
_MOST_MASKED = 4


def groups_of(trees: Sequence[Any], marks: Sequence[Hashable]) -> tuple[Group, ...]:
    """The places of the trees that agree in structure, static fields, shapes and marks, in the order of their first."""
    groups: dict[Any, list[int]] = {}
    for place, (tree, mark) in enumerate(zip(trees, marks, strict=True)):
        leaves, structure = jax.tree.flatten(tree)
        groups.setdefault((mark, structure, *map(jnp.shape, leaves)), []).append(place)
    return tuple(map(tuple, groups.values()))


def gathered(trees: Sequence[Any], group: Group) -> Any:
    """A group's trees along a new first axis of every leaf. A group of one is just its tree."""
    members = [trees[place] for place in group]
    return members[0] if len(group) == 1 else jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)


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


def where_needed(
    step: Step, needed: Bool[Array, "..."], shared: Any, carry: Any, members: Any, states: Any, *, among: int
) -> tuple[Any, Any]:
    """Apply `step(shared, carry, member, state) -> (carry, state)` to each member that any stream needs, in order.

    `needed`, `members` and `states` are `gathered`, and all groups together have `among` members. The step must do no
    harm to a stream that does not need it. So an accelerator steps all of a few members, and never waits for the host.
    Of many it would waste more than the waits cost.
    """
    accelerated = backend.is_accelerated()
    if needed.ndim == 0 and (among <= _MOST_MASKED or not accelerated):
        return if_needed(needed, lambda before: step(shared, before[0], members, before[1]), (carry, states))
    if accelerated and among <= _MOST_MASKED:
        return loops.scan(lambda carry, own: step(shared, carry, *own), carry, (members, states))
    if needed.ndim == 0:
        needed, members, states = jax.tree.map(lambda leaf: leaf[None], (needed, members, states))
        carry, states = _visit_needed(step, needed, shared, carry, members, states)
        return carry, _row(states, 0)
    return _visit_needed(step, needed, shared, carry, members, states)


def _visit_needed(
    step: Step, needed: Bool[Array, " members"], shared: Any, carry: Any, members: Any, states: Any
) -> tuple[Any, Any]:
    """The other members cost nothing.

    A loop of unknown length cannot be differentiated in reverse, so a derivative visits them all.
    """

    def visit(shared: Any, members: Any, row: Array, before: tuple[Any, Any]) -> tuple[Any, Any]:
        carry, state = step(shared, before[0], _row(members, row), _row(before[1], row))
        return carry, jax.tree.map(lambda old, new: lax.dynamic_update_index_in_dim(old, new, row, 0), before[1], state)

    @jax.custom_jvp
    def run(needed: Array, shared: Any, members: Any, before: tuple[Any, Any]) -> tuple[Any, Any]:
        def visit_first(loop: tuple[Array, Any]) -> tuple[Array, Any]:
            row = jnp.argmax(loop[0])
            return loop[0].at[row].set(False), visit(shared, members, row, loop[1])

        return loops.while_loop(lambda loop: loop[0].any(), visit_first, (needed, before))[1]

    def visit_all(needed: Array, shared: Any, members: Any, before: tuple[Any, Any]) -> tuple[Any, Any]:
        def consider(before: Any, row: Array) -> tuple[Any, None]:
            return if_needed(needed[row], functools.partial(visit, shared, members, row), before), None

        return loops.scan(consider, before, jnp.arange(len(needed)))[0]

    run.defjvp(standard_promotion(lambda primals, tangents: jax.jvp(visit_all, primals, tangents)))
    return run(in_any_stream(needed), shared, members, (carry, states))


def _row(stack: Any, row: int | Array) -> Any:
    return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, row, keepdims=False), stack)
