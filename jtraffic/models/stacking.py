"""Many models as one pytree for `jax.vmap`, even if they differ in structure."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Constant, constant, map_parts, parts_of, require
from jtraffic.engine.process import Columns
from jtraffic.errors import InputError
from jtraffic.latent.banked.process import BankTextured
from jtraffic.latent.pole_bank import PoleBank
from jtraffic.marginals.base import Marginal
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model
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
    kinds, spares = [shapes[first] for first in firsts], [models[first] for first in firsts]
    places = zip(models, map(kinds.index, shapes), strict=True)
    return [Variants((*spares[:at], model, *spares[at + 1 :]), at) for model, at in places]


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


class Choice(Model):
    """The model `options[chosen]`, by which models of different structure share a stack.

    Under `vmap` each row chooses its own, so all options run, and the cost is the sum of theirs.
    """

    options: eqx.AbstractVar[tuple[Model, ...]]
    chosen: eqx.AbstractVar[Constant]

    @property
    def channels(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.options[0].channels

    @property
    def labels(self) -> Mapping[str, tuple[str, ...]]:
        """Those on which all options agree."""
        first, *others = (option.labels for option in self.options)
        return {name: own for name, own in first.items() if all(other.get(name) == own for other in others)}

    @property
    def granule(self) -> int:
        return math.lcm(*(option.granule for option in self.options))

    def own(self) -> Model:
        """The chosen model. It must not be traced."""
        return self.options[int(np.asarray(self.chosen))]

    def prepare(self, steps: int) -> list[Any]:
        return [option.prepare(steps) for option in self.options]

    def start(self, plan: list[Any], noise: Noise) -> list[Any]:
        return [option.start(own, noise) for option, own in zip(self.options, plan, strict=True)]

    def advance(self, plan: list[Any], state: list[Any], noise: Noise, steps: int) -> tuple[list[Any], Columns]:
        parts = zip(self.options, plan, state, strict=True)
        moved = [option.advance(own_plan, own_state, noise, steps) for option, own_plan, own_state in parts]
        states, columns = zip(*moved, strict=True)
        return list(states), tuple(map(self._picked, zip(*columns, strict=True)))

    def mean(self) -> Float[Array, " channels"]:
        return self._picked([option.mean() for option in self.options])

    def variance(self) -> Float[Array, " channels"]:
        return self._picked([option.variance() for option in self.options])

    def correlation(self, lags: Any) -> Float[Array, "lags channels channels"]:
        return self._picked([option.correlation(lags) for option in self.options])

    def summary(self) -> str:
        return self.own().summary()

    def _picked(self, cases: Any) -> Array:
        return lax.select_n(self.chosen.value.astype(jnp.int32), *cases)


class Variants(Choice):
    """Options with numbers of their own. Those that are not chosen only fill their places."""

    options: tuple[Model, ...]
    chosen: Constant = constant()


class Algorithms(Choice):
    """One model's numbers in each of several `structures`, which differ only in the algorithm that draws streams.

    Anything else that the model offers, such as the `rate` of an MMPP, is the same under all of them.
    """

    model: Model
    structures: tuple[Any, ...] = eqx.field(static=True)
    chosen: Constant = constant()

    @property
    def options(self) -> tuple[Model, ...]:  # type: ignore[override]
        return tuple(structure.unflatten(jax.tree.leaves(self.model)) for structure in self.structures)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "model":
            raise AttributeError(name)
        return getattr(self.model, name)
