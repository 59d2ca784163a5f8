"""A model whose labels can be added up, for a table of totals in slots of time."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.engine.process import Columns
from jtraffic.models.wrappers.base import Wrapper


class Tallied(Wrapper):
    """In place of a text channel it has one for each label, such as `method=GET`, which is 1 or 0."""

    @property
    def channels(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(name for name, _, _ in self._columns())

    @property
    def labels(self) -> Mapping[str, tuple[str, ...]]:
        return {}

    def advance(self, plan: Any, state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        state, inner = self.model.advance(plan, state, noise, steps)
        return state, tuple(
            inner[at] if code is None else (inner[at] == code).astype(inner[at].dtype)
            for _, at, code in self._columns()
        )

    def mean(self) -> Float[Array, " channels"]:
        """A model does not know the shares of its labels, so those are NaN."""
        means = self.model.mean()
        return jnp.array([means[at] if code is None else jnp.nan for _, at, code in self._columns()])

    def _columns(self) -> list[tuple[str, int, int | None]]:
        """Each channel's name, the position of the channel that it comes from, and the index of its label if any."""
        columns: list[tuple[str, int, int | None]] = []
        for at, name in enumerate(self.model.channels):
            labels = self.model.labels.get(name, ())
            columns += [(f"{name}={label}", at, code) for code, label in enumerate(labels)] or [(name, at, None)]
        return columns
