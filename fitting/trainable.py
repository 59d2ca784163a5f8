"""Which numbers of a model an optimiser may move, and how far."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jtraffic.engine.parameters import Constant, Part, require
from jtraffic.errors import InputError

Tree = TypeVar("Tree")


def trainable(model: Tree, free: Callable[[Tree], Any] | None = None) -> Tree:
    """Say which leaves of a model are parameters, as a mask for `equinox.partition` and `optax.masked`.

    In the gradient of a whole model, the leaves that are no parameters get zeros.

    Args:
        model: A model, or any pytree, which may hold models beside other things such as a network.
        free: Picks the parts that may move, as in `lambda model: model.latent`. By default all may.

    Returns:
        A pytree like `model`, with True at each float array that trains and False at every other leaf.

    Raises:
        InputError: If `free` asks for something that is no part of the model.

    Example:
        >>> import equinox as eqx, jtraffic as jt
        >>> model = jt.tarma(ar=[0.9], polynomial=[1.0, 0.5])
        >>> moving, fixed = eqx.partition(model, jt.trainable(model, lambda model: model.latent))
        >>> moving.marginals[0].coefficients is None
        True
    """

    if free is None:
        return _map_leaves(_trains, model)
    require(callable(free), f"free must be a function such as `lambda model: model.latent`, not {free!r:.80}")
    try:
        picked = eqx.tree_at(free, model, replace_fn=lambda part: _Picked(_map_leaves(_trains, part)))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        fields = [field.name for field in dataclasses.fields(model)] if isinstance(model, Part) else []
        known = f", which has {', '.join(fields)}" if fields else ""
        raise InputError(f"free must return parts of this {type(model).__name__}{known}: {error}") from None
    return jax.tree.map(lambda leaf: leaf.mask if isinstance(leaf, _Picked) else False, picked)


def units(model: Tree) -> Tree:
    """For each leaf, the size of a large change: 1, unless the leaf is in a channel's own unit."""

    def unit(leaf: Any, part: Any, declared: Mapping[str, Any]) -> Any:
        if not declared.get("unit"):
            return 1.0
        size = declared["unit"](part)
        return jnp.where(jnp.any(size > 0), size, 1)

    return _map_leaves(unit, model)


def _trains(leaf: Any, part: Any, declared: Mapping[str, Any]) -> bool:
    return (eqx.is_inexact_array(leaf) or isinstance(leaf, float)) and declared.get("trains", True)


@dataclasses.dataclass
class _Picked:
    mask: Any


def _map_leaves(function: Callable[[Any, Any, Mapping[str, Any]], Any], tree: Any) -> Any:
    """Call a function with each leaf, the part that holds it, and what that part declares of it."""

    def visit(node: Any, part: Any, declared: Mapping[str, Any]) -> Any:
        children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
        if children and not children[0][0]:
            return function(node, part, declared)
        if isinstance(node, Part):
            fields = {field.name: field.metadata for field in dataclasses.fields(node)}
            return jax.tree.unflatten(structure, [visit(child, node, fields[path[0].name]) for path, child in children])
        declared = {"trains": False} if isinstance(node, Constant) else declared
        return jax.tree.unflatten(structure, [visit(child, part, declared) for _, child in children])

    return visit(tree, None, {})
