"""A model as it runs by the clock: from a random instant on, where it knows how."""

import dataclasses
from typing import Any

import jax

from jtraffic.engine.parameters import parts_of
from jtraffic.latent.banked.opening import Opening
from jtraffic.models.base import Model, origin_of, with_origin
from jtraffic.models.wrappers.cyclic import Cyclic, CyclicFromInstant
from jtraffic.models.wrappers.scheduled import Scheduled


def from_instant(model: Model) -> Model:
    """Only default fits change, and of those not the ones of release 0.4.0. A schedule sets its own rate."""

    def changed(part: Any) -> Any:
        if isinstance(part, Opening):
            return dataclasses.replace(part, is_used=1)
        if isinstance(part, Cyclic) and any(parts_of(part, Opening)):
            return CyclicFromInstant(from_instant(part.model), part.period, part.lengths, part.tick)
        return part

    if not any(parts_of(model, Opening)):
        return model
    found = jax.tree.map(changed, model, is_leaf=lambda part: isinstance(part, Opening | Cyclic | Scheduled))
    return with_origin(found, origin_of(model))
