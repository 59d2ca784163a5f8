"""Join models along a new first axis, and take them apart again."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jtraffic.engine.parameters import map_parts, parts_of, require
from jtraffic.errors import InputError
from jtraffic.latent.banked.process import BankTextured
from jtraffic.latent.pole_bank import PoleBank
from jtraffic.marginals.base import Marginal
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model
from jtraffic.models.stacking.variants import Algorithms, Choice, Variants
from jtraffic.models.wrappers.base import Annotation, unwrap


def stack(models: Sequence[Model]) -> Model:
    """Join models of one structure along a new first axis of every leaf, so that `jax.vmap` runs them side by side.

    Tables of different sizes are padded, which changes no stream. Default fits with the same channels always stack. If
    they differ in structure, as one with a season and one without do, each row runs every structure and keeps its own.
    Names of labels and keys, which belong to one trace, are then left out. `save` and `load` take a stack too.

    Args:
        models: Default fits with the same channels, or models that differ only in their numbers.

    Returns:
        A pytree like each of the models. It is a model only inside `jax.vmap`.

    Raises:
        InputError: If the models differ in channels, or are not default fits and differ in structure.

    Example:
        >>> import jax, jtraffic as jt
        >>> models = jt.stack([jt.tarma(ar=[pole]) for pole in (0.1, 0.5, 0.9)])
        >>> keys = jax.random.split(jax.random.key(0), 3)
        >>> jax.vmap(lambda model, key: jt.generate(model, key, length=64)[0])(models, keys).shape
        (3, 64, 1)
    """
    valid = isinstance(models, list | tuple) and models and all(isinstance(model, Model) for model in models)
    require(valid, "stack takes a list of one model or more")
    given = with_equal_tables(models)
    padded = [_with_plain_algorithms(model) for model in given]
    shapes = [_shapes(model) for model in padded]
    for index, model in enumerate(padded):
        if shapes[index] != shapes[0] and not (_is_fitted(padded[0]) and _is_fitted(model, padded[0].channels)):
            pairs = zip(_outline(padded[0]), _outline(model), strict=False)
            first, other = next((pair for pair in pairs if pair[0] != pair[1]), ("one setting", "another"))
            advice = "choose among such models with jax.lax.switch"
            raise InputError(f"the models do not stack: model 0 has {first} where model {index} has {other}; {advice}")
    if any(shape != shapes[0] for shape in shapes):
        given = _as_variants([unwrap(model, Annotation) for model in given])
    elif len(structures := tuple(dict.fromkeys(map(jax.tree.structure, given)))) > 1:
        places = (structures.index(jax.tree.structure(model)) for model in given)
        given = [Algorithms(model, structures, place) for model, place in zip(padded, places, strict=True)]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *given)


def with_equal_tables(models: Sequence[Model]) -> Sequence[Model]:
    """The models with all their tables padded to the size of the largest."""
    knots = max((len(table.values) for table in parts_of(models, Table)), default=0)
    return map_parts(lambda table: table.padded(knots), models, Table)


def members(stacked: Model) -> list[Model]:
    """The models of a stack."""
    leaves, structure = jax.tree.flatten(jax.device_get(stacked))
    rows = [jax.tree.unflatten(structure, jax.device_put(row)) for row in zip(*leaves, strict=True)]
    return [row.own() if isinstance(row, Choice) else row for row in rows]


def _with_plain_algorithms(model: Model) -> Model:
    from jtraffic.models.markov.arrivals import MarkovArrivals, ModulatedPoisson  # a fit imports this module, not those
    from jtraffic.models.mginf import MGInfinity, ParetoMGInfinity

    # Each has the fields and the law of the plainer kind, which is what files of release 0.3.0 and before hold.
    plainer = {ModulatedPoisson: MarkovArrivals, ParetoMGInfinity: MGInfinity}
    return map_parts(lambda part: plainer[type(part)](**vars(part)), model, tuple(plainer))


def _is_fitted(model: Model, channels: tuple[str, ...] | None = None) -> bool:
    """Whether the model is one that the default fit can give, and has these channels."""
    inner = unwrap(model)
    tables = all(isinstance(part, Table) for part in parts_of(inner, Marginal))
    fitted = tables and isinstance(getattr(inner, "latent", None), BankTextured | PoleBank)
    return fitted and channels in (None, model.channels)


def _as_variants(models: list[Model]) -> list[Model]:
    """Give each model a place for every structure among them. The first model of a structure fills its spare places."""
    shapes = [_shapes(model) for model in models]
    firsts = sorted({shapes.index(shape) for shape in shapes})
    if len(firsts) == 1:
        return models
    return [
        Variants(
            tuple(model if shapes[first] == shape else models[first] for first in firsts),
            firsts.index(shapes.index(shape)),
        )
        for model, shape in zip(models, shapes, strict=True)
    ]


def _shapes(model: Model) -> Any:
    return jax.tree.structure(model), [leaf.shape for leaf in jax.tree.leaves(model)]


def _outline(model: Model) -> list[str]:
    """The channels, and then each part's class, its settings and the shapes of its arrays."""
    lines = [f"channels={model.channels!r}"]
    for part in parts_of(model):
        lines.append(f"the part {type(part).__name__}")
        for field in dataclasses.fields(part):
            value = getattr(part, field.name)
            if field.metadata.get("static"):
                lines.append(f"{field.name}={value!r:.80}")
            elif hasattr(value, "shape"):
                lines.append(f"{field.name} of shape {value.shape}")
    return lines
