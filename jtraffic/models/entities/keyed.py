"""A model whose events ask for objects or addresses, or belong to sessions."""

import dataclasses
from typing import Any

import jax

from jtraffic.engine.parameters import parts_of, require
from jtraffic.messages import counted
from jtraffic.models.base import Model
from jtraffic.models.entities.objects import Objects
from jtraffic.models.entities.sessions import Sessions
from jtraffic.models.wrappers.base import Annotation


class Keyed(Annotation):
    """The streams are the inner model's. `KeySource` lays the keys over them, as no float channel could hold a key."""

    objects: Objects | None
    sessions: Sessions | None

    def summary(self) -> str:
        parts = []
        if self.objects:
            noun = "address" if self.objects.disk else "object"
            parts.append(counted(self.objects.population.keys, noun).replace("addresss", "addresses"))
        if self.sessions:
            parts.append(counted(self.sessions.population.keys, "flow" if self.sessions.flows else "session"))
        return f"{self.model.summary()}; {' and '.join(parts)}"

    def check(self) -> None:
        valid = isinstance(self.objects, Objects | None) and isinstance(self.sessions, Sessions | None)
        require(valid and (self.objects or self.sessions), "a model with keys needs objects or sessions")
        if self.objects:
            routing = self.objects.routing
            known = set(routing.labelled) <= set(self.labels) and ("size" in self.channels or not routing.edges)
            require(known, "the objects keep a channel that the model lacks")


def with_more_objects(model: Model, factor: float) -> Model:
    """The model with `factor` times the objects or addresses, each asked for less often. A disk grows with them."""
    found = any(isinstance(part, Objects) for part in parts_of(model))
    require(found, "the model has no objects to scale; fit it with --object or --address")

    def scaled(part: Any) -> Any:
        if not isinstance(part, Objects):
            return part
        population = dataclasses.replace(part.population, factor=part.population.factor * factor)
        disk = part.disk and dataclasses.replace(part.disk, places=max(1, round(part.disk.places * factor)))
        for each in filter(None, (population, disk)):
            each.check()
        return dataclasses.replace(part, population=population, disk=disk)

    return jax.tree.map(scaled, model, is_leaf=lambda part: isinstance(part, Objects))
