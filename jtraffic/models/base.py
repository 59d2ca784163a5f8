"""What every family of models offers."""

import abc
from collections.abc import Mapping

import equinox as eqx
from jaxtyping import Array, Float

from jtraffic.parameters import require
from jtraffic.process import Process


class Model(Process):
    """A traffic source: a process whose columns are named channels, with closed-form moments."""

    channels: eqx.AbstractVar[tuple[str, ...]]

    @property
    def labels(self) -> Mapping[str, tuple[str, ...]]:
        """For each text channel, the names that its values index."""
        return {}

    @abc.abstractmethod
    def mean(self) -> Float[Array, " channels"]: ...

    @abc.abstractmethod
    def variance(self) -> Float[Array, " channels"]: ...

    @abc.abstractmethod
    def summary(self) -> str:
        """The model's structure and size, in one line for people."""

    def check(self) -> None:
        named = isinstance(self.channels, tuple) and all(isinstance(name, str) for name in self.channels)
        require(named and 0 < len(self.channels) == len(set(self.channels)), "channels must be distinct names")
