"""What every family of models offers."""

import abc
import copy
import weakref
from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jtraffic.engine.parameters import require
from jtraffic.engine.process import Process
from jtraffic.models import display
from jtraffic.models.origin import Origin

# By each model's `id`, since Equinox makes any attribute a part of the pytree's structure.
_ORIGINS: dict[int, Origin] = {}


class Model(Process):
    """A traffic source: a stationary process whose columns are named channels. It is a pytree of float arrays.

    Get one from `jt.fit`, `jt.load` or a family's function such as `jt.tarma`, and draw from it with `jt.generate`.

    Attributes:
        channels: The names of the columns.

    Example:
        >>> import jtraffic as jt
        >>> jt.tarma(ar=[0.9], polynomial=[1.0, 0.5])
        <jtraffic model of value: transformed Gaussian: ARMA(1, 0); marginals: Polynomial>
    """

    channels: eqx.AbstractVar[tuple[str, ...]]

    @property
    def labels(self) -> Mapping[str, tuple[str, ...]]:
        """For each text channel, the names that its values index."""
        return {}

    @property
    def reading(self) -> Mapping[str, Any]:
        """How the model's trace was read, which `read_trace(path, like=model)` repeats.

        It is no part of the pytree, so models of different files still stack, and a transformed copy has none.
        """
        return origin_of(self).reading

    @abc.abstractmethod
    def mean(self) -> Float[Array, " channels"]:
        """Of each channel, in its own unit."""

    @abc.abstractmethod
    def variance(self) -> Float[Array, " channels"]:
        """Of each channel, in the square of its unit."""

    @abc.abstractmethod
    def summary(self) -> str:
        """The model's structure and size, in one line for people."""

    def check(self) -> None:
        named = isinstance(self.channels, tuple) and all(isinstance(name, str) for name in self.channels)
        require(named and 0 < len(self.channels) == len(set(self.channels)), "channels must be distinct names")

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str | None:
        return display.as_html(self)


def origin_of(model: Model) -> Origin:
    return _ORIGINS.get(id(model), Origin())


def with_origin(model: Model, origin: Origin) -> Model:
    """A copy of the model that remembers its trace, outside the pytree's structure."""
    if origin != origin_of(model):
        model = copy.copy(model)
        _ORIGINS[id(model)] = origin
        weakref.finalize(model, _ORIGINS.pop, id(model))
    return model
