"""Which numbers of a model an optimiser may move, how far, and a warning if its laws have moved far."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jtraffic.engine.parameters import Constant, Part, map_parts, parts_of, require
from jtraffic.errors import InputError
from jtraffic.latent.base import Latent
from jtraffic.marginals.hermite import MASSES
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model
from jtraffic.models.transformed import TransformedGaussian
from jtraffic.models.wrappers.base import unwrap

Tree = TypeVar("Tree")

FAR = 0.1
"""The Kolmogorov-Smirnov distance from which a law counts as having moved far."""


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


def without_laws(mask: Tree) -> Tree:
    """A mask of `trainable`, in which only the latent processes of models are still free."""

    def of_model(model: Model) -> Any:
        advice = "keep_laws needs a latent process to train, as a default fit or an ARMA filter has"
        require(any(parts_of(model, Latent)), f"{advice}, and a {type(unwrap(model)).__name__} has none")
        return jax.tree.map(lambda x: isinstance(x, Latent) and x, model, is_leaf=lambda x: isinstance(x, Latent))

    return map_parts(of_model, mask, Model)


def warn_of_moved_laws(before: Any, after: Any) -> None:
    """Warn of each table that has moved far. A table is a law that was measured, where a formula was only chosen."""
    moved = [
        f"{channel} by {distance:.2f}"
        for old, new in zip(parts_of(before, TransformedGaussian), parts_of(after, TransformedGaussian), strict=True)
        for channel, *tables in zip(old.channels, old.marginals, new.marginals, strict=True)
        if isinstance(tables[0], Table) and (distance := _distance(*tables)) > FAR
    ]
    if moved:
        what = f"the descent moved the law of {' and of '.join(moved)} in Kolmogorov-Smirnov distance"
        warnings.warn(f"{what}; keep_laws=True trains only the order of events", RuntimeWarning, stacklevel=4)


def _distance(old: Any, new: Any) -> float:
    if all(map(np.array_equal, jax.tree.leaves(old), jax.tree.leaves(new))):
        return 0.0
    first, second, levels = np.asarray(_quantiles(old)), np.asarray(_quantiles(new)), np.append(0, np.cumsum(MASSES))
    places = np.append(first, second)
    return abs(levels[first.searchsorted(places, "right")] - levels[second.searchsorted(places, "right")]).max()


_quantiles = jax.jit(Table.cell_means)
