"""What-if: a model whose recordings differ from each other more, or less."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jtraffic.engine import simulated
from jtraffic.engine.parameters import map_parts, parts_of, require
from jtraffic.latent.banked.envelope import BankEnvelope
from jtraffic.latent.banked.level import Level
from jtraffic.models.base import Model
from jtraffic.models.wrappers.base import Reversible

_MEASURED = 1024, 2048  # streams and events: many short ones, since the slow variation has one value in each


class Respread(Reversible):
    """A model whose envelopes have another spread than was fitted.

    Its means are still those of its tables, but its laws are not, so its variances are measured on streams of a fixed
    key.
    """

    @jax.jit
    def variance(self) -> Float[Array, " channels"]:
        streams, length = _MEASURED
        return simulated.streams(self.model, count=streams, length=length).var(axis=(1, 2))

    def summary(self) -> str:
        spread = next(float(np.asarray(part.spread)) for part in parts_of(self) if isinstance(part, BankEnvelope))
        return f"{self.model.summary()}; variation slower than the trace times {spread:.3g}"


def has_spread(model: Model) -> bool:
    """Whether the model's streams differ in their level, as other recordings of its source would."""
    return any(isinstance(part, BankEnvelope) for part in parts_of(model))


def with_spread(model: Model, factor: Any) -> Model:
    """The model with the variation that is slower than its trace multiplied by the factor."""
    require(
        has_spread(model),
        "spread needs a default fit of 600 events or more, which knows what is slower than its trace; "
        "for another model, burstiness changes the time scales",
    )
    changed = map_parts(lambda part: part.with_spread(factor), model, BankEnvelope | Level)
    return changed if isinstance(changed, Respread) else Respread(changed)
