"""Many models as one pytree, for `jax.vmap`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jtraffic.engine.parameters import parts_of, require
from jtraffic.errors import InputError
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model


def stack(models: Sequence[Model]) -> Model:
    """Join models of one structure along a new first axis of every leaf, so that `jax.vmap` runs them side by side.

    Tables of different sizes are padded, which changes no stream.

    Args:
        models: Models that differ only in their numbers, such as those of `fit_many`, or one family's with other
            parameters.

    Returns:
        A pytree like each of the models. It is a model only inside `jax.vmap`.

    Raises:
        InputError: If the models differ in family, channels, settings or the size of a part.

    Example:
        >>> import jax, jtraffic as jt
        >>> models = jt.stack([jt.tarma(ar=[pole]) for pole in (0.1, 0.5, 0.9)])
        >>> keys = jax.random.split(jax.random.key(0), 3)
        >>> jax.vmap(lambda model, key: jt.generate(model, key, length=64)[0])(models, keys).shape
        (3, 64, 1)
    """
    valid = isinstance(models, list | tuple) and models and all(isinstance(model, Model) for model in models)
    require(valid, "stack takes a list of one model or more")
    padded = with_equal_tables(models)
    for index, model in enumerate(padded):
        if _shapes(model) != _shapes(padded[0]):
            pairs = zip(_outline(padded[0]), _outline(model), strict=False)
            first, other = next((pair for pair in pairs if pair[0] != pair[1]), ("one setting", "another"))
            advice = "choose among such models with jax.lax.switch"
            raise InputError(f"the models do not stack: model 0 has {first} where model {index} has {other}; {advice}")
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *padded)


def with_equal_tables(models: Sequence[Model]) -> Sequence[Model]:
    """The models with all their tables padded to the size of the largest."""
    knots = max((len(part.values) for part in parts_of(models) if isinstance(part, Table)), default=0)
    return jax.tree.map(lambda part: part.padded(knots) if _is_table(part) else part, models, is_leaf=_is_table)


def _is_table(part: Any) -> bool:
    return isinstance(part, Table)


def _shapes(model: Model) -> Any:
    return jax.tree.structure(model), [leaf.shape for leaf in jax.tree.leaves(model)]


def _outline(model: Model) -> list[str]:
    """Each part's class, and then its settings and the shapes of its arrays."""
    lines = []
    for part in parts_of(model):
        lines.append(f"the part {type(part).__name__}")
        for field in dataclasses.fields(part):
            value = getattr(part, field.name)
            if field.metadata.get("static"):
                lines.append(f"{field.name}={value!r:.80}")
            elif hasattr(value, "shape"):
                lines.append(f"{field.name} of shape {value.shape}")
    return lines
