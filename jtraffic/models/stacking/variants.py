"""One of several models of different structure, chosen by a number, so that such models can share a stack."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Constant, constant
from jtraffic.engine.process import Columns
from jtraffic.models.base import Model


class Choice(Model):
    """The model `options[chosen]`.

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
