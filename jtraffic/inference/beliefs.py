"""Where a source stands at the end of a history, in a form from which each stream draws its own first state."""

import abc
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Part
from jtraffic.models.base import Model


class Belief(Part):
    @abc.abstractmethod
    def draw(self, state: Any, noise: Noise) -> Any:
        """A state given the history. `state` is a stationary one, which supplies what the history does not tell."""

    def adapted(self, model: Model) -> Model:
        """The model that the states are for."""
        return model


class Inferred(NamedTuple):
    """What a filter finds. A field may be None if it was not asked for."""

    belief: Belief | None
    log_densities: Float[Array, " events"] | None
