"""A model whose events ask for objects or addresses, or belong to sessions."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jtraffic.engine.parameters import Part, parts_of, require
from jtraffic.messages import counted
from jtraffic.models.base import Model
from jtraffic.models.entities.objects import LivingObjects, Objects
from jtraffic.models.entities.population import Population
from jtraffic.models.entities.users.parts import AS_MANY_AS_NEEDED, Pool, Users
from jtraffic.models.wrappers.base import Annotation


class PlainSessions(Part):
    """What the retired kind of sessions has in common with `Users`."""

    column: eqx.AbstractVar[str]
    flows: eqx.AbstractVar[bool]

    @property
    @abc.abstractmethod
    def keys(self) -> int:
        """How many the trace had."""

    @property
    @abc.abstractmethod
    def trait_rows(self) -> np.ndarray:
        """A sample of their traits."""

    @abc.abstractmethod
    def shared(self, seed: Sequence[int]) -> Any:
        """What stands in for a `Crowd`."""


class Keyed(Annotation):
    """The streams are the inner model's. `KeySource` lays the keys over them, as no float channel could hold a key."""

    objects: Objects | None
    sessions: Users | PlainSessions | None

    @property
    def users(self) -> Users | None:
        return self.sessions if isinstance(self.sessions, Users) else None

    def summary(self) -> str:
        parts, users = [], self.users
        if self.objects:
            noun = "address" if self.objects.disk else "object"
            parts.append(counted(self.objects.population.keys, noun).replace("addresss", "addresses"))
        if users and users.pool:
            parts.append(counted(users.pool.keys, "object"))
        if self.sessions:
            noun = "flow" if self.sessions.flows else "conversation" if users and users.openings else "session"
            parts.append(counted(self.sessions.keys, noun))
        text = f"{self.model.summary()}; {' and '.join(parts)}"
        if users and users.openings:
            text += f"; prompts share prefixes, in blocks of {users.openings.block} tokens"
        if users and users.crowd not in (1, AS_MANY_AS_NEEDED):
            text += f"; users times {users.crowd:.4g}"
        return text

    def check(self) -> None:
        valid = isinstance(self.objects, Objects | None) and isinstance(self.sessions, Users | PlainSessions | None)
        require(valid and (self.objects or self.sessions), "a model with keys needs objects or sessions")
        if self.objects:
            routing = self.objects.routing
            known = set(routing.labelled) <= set(self.labels) and ("size" in self.channels or not routing.edges)
            require(known, "the objects keep a channel that the model lacks")
        if isinstance(self.objects, LivingObjects):
            require(set(self.objects.kept) <= set(self.channels), "the objects keep a channel that the model lacks")
            if lives := self.objects.lives:
                self._check_labels(lives.labelled, lives.states.labels)
        if users := self.users:
            timed = users.pauses is None or "gap" in self.channels
            require(timed and set(users.channels) <= set(self.channels), "the sessions set a channel that is not there")
            require(not (users.pool and self.objects), "the objects are either the sessions' or the stream's")
            self._check_labels(users.traits, users.trait_rows[:, users.trait_rows.shape[1] - len(users.traits) :])
            self._check_labels(users.machine.labelled, users.machine.states.labels)

    def _check_labels(self, names: Sequence[str], codes: np.ndarray) -> None:
        known = [len(self.labels.get(name, ())) for name in names]
        require((codes < known).all(), "a state or a trait has a label that the model lacks")


def with_more_objects(model: Model, factor: float) -> Model:
    """The model with `factor` times the objects or addresses, each asked for less often. A disk grows with them."""
    found = any(isinstance(part, Objects | Pool) for part in parts_of(model))
    require(found, "the model has no objects to scale; fit it with --object or --address")

    def scaled(part: Any) -> Any:
        if not isinstance(part, Objects | Pool):
            return part
        population: Population | None = part.population
        changes: dict[str, Any] = {}
        if population:
            changes["population"] = dataclasses.replace(population, factor=population.factor * factor)
        if isinstance(part, Pool):
            changes["factor"] = part.factor * factor
        elif part.disk:
            changes["disk"] = dataclasses.replace(part.disk, places=max(1, round(part.disk.places * factor)))
        part = dataclasses.replace(part, **changes)
        for each in parts_of(part):
            each.check()
        return part

    return jax.tree.map(scaled, model, is_leaf=lambda part: isinstance(part, Objects | Pool))


def has_users(model: Model) -> bool:
    return any(isinstance(part, Users) for part in parts_of(model))


def with_more_users(model: Model, factor: float = AS_MANY_AS_NEEDED) -> Model:
    """The model with this share of any change in its rate put down to more users. By default that is all of it."""
    require(has_users(model), "the model has no users to multiply; fit it with --session, by release 0.5.0 or later")

    def scaled(part: Any) -> Any:
        return dataclasses.replace(part, crowd=part.crowd * factor) if isinstance(part, Users) else part

    return jax.tree.map(scaled, model, is_leaf=lambda part: isinstance(part, Users))
