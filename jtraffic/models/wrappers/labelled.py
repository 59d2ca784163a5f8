"""Names for the values of text channels."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import map_parts, require
from jtraffic.engine.process import Columns
from jtraffic.filtering.events import Events
from jtraffic.models.base import Model
from jtraffic.models.periodic import Periodic
from jtraffic.models.transformed import TransformedGaussian
from jtraffic.models.wrappers.base import Annotation


class Labelled(Annotation):
    """A model some of whose channels hold indices into lists of names, such as frame types.

    Training must not turn one name into another, so those channels give their tables no gradient.
    """

    names: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)

    @property
    def labels(self) -> Mapping[str, tuple[str, ...]]:
        return dict(self.names)

    def advance(self, plan: Any, state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        state, columns = self.model.advance(plan, state, noise, steps)
        pairs = zip(self.channels, columns, strict=True)
        return state, tuple(lax.stop_gradient(column) if name in self.labels else column for name, column in pairs)

    def mean(self) -> Float[Array, " channels"]:
        return self._held(self.model.mean())

    def variance(self) -> Float[Array, " channels"]:
        return self._held(self.model.variance())

    def correlation(self, lags: Any) -> Float[Array, "lags channels channels"]:
        return self._with_held_laws().correlation(lags)

    def observe(self, belief: Any, events: Events) -> tuple[Any, Float[Array, " rows"]]:
        return self._with_held_laws().observe(belief, events)

    def _with_held_laws(self) -> Model:
        def held(part: TransformedGaussian | Periodic) -> Model:
            pairs = zip(part.channels, part.marginals, strict=True)
            laws = tuple(lax.stop_gradient(law) if name in self.labels else law for name, law in pairs)
            return dataclasses.replace(part, marginals=laws)

        return map_parts(held, self.model, TransformedGaussian | Periodic)

    def _held(self, figures: Float[Array, " channels"]) -> Float[Array, " channels"]:
        return jnp.where(np.isin(self.channels, list(self.labels)), lax.stop_gradient(figures), figures)

    def check(self) -> None:
        for channel, names in self.names:
            require(channel in self.channels, f"there are labels for {channel!r}, which is not a channel")
            text = isinstance(names, tuple) and names and all(isinstance(name, str) for name in names)
            require(text, f"the labels of {channel!r} must be a list of names")


def with_labels(model: Model, labels: Mapping[str, tuple[str, ...]]) -> Model:
    """The model with those of the labels whose channels it has."""
    names = tuple((channel, tuple(names)) for channel, names in labels.items() if channel in model.channels)
    return Labelled(model, names) if names else model
