"""A model whose events ask for objects or addresses, or belong to sessions."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jtraffic.engine.parameters import Part, map_parts, parts_of, require
from jtraffic.messages import counted
from jtraffic.models.base import Model
from jtraffic.models.entities.objects import Disk, LivingObjects, Objects
from jtraffic.models.entities.population import Population
from jtraffic.models.entities.users.parts import AS_MANY_AS_NEEDED, Pool, Users
from jtraffic.models.wrappers.base import Annotation
from jtraffic.trace import SOURCE


class PlainSessions(Part):
    """What the retired kind of sessions has in common with `Users`."""

    column: eqx.AbstractVar[str]
    flows: eqx.AbstractVar[bool]
    population: eqx.AbstractVar[Population]

    @property
    def keys(self) -> int:
        return self.population.keys

    @property
    def trait_rows(self) -> np.ndarray:
        return np.array([trait for cohort in self.population.cohorts for trait in cohort.traits], np.int64)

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

    @property
    def stock(self) -> Objects | Pool | None:
        """What the events ask for: the stream's objects or addresses, or else the objects of journeys."""
        return self.objects or (self.users.pool if self.users else None)

    def summary(self) -> str:
        parts, users = [], self.users
        if stock := self.stock:
            parts.append(counted(stock.keys, stock.role).replace("addresss", "addresses"))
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
        if isinstance(stock := self.stock, LivingObjects | Pool):
            require(set(stock.kept) <= set(self.channels), "the objects keep a channel that the model lacks")
            if stock.lives:
                self._check_labels(stock.lives.labelled, stock.lives.states.labels)
        if users := self.users:
            timed = users.pauses is None or "gap" in self.channels
            require(timed and set(users.channels) <= set(self.channels), "the sessions set a channel that is not there")
            require(not (users.pool and self.objects), "the objects are either the sessions' or the stream's")
            require(len(users.clocks[0]) in (1, len(self.labels.get(SOURCE, ()))), "each source needs a clock")
            self._check_labels(users.traits, users.trait_rows[:, users.trait_rows.shape[1] - len(users.traits) :])
            self._check_labels(users.machine.labelled, users.machine.states.labels)

    def _check_labels(self, names: Sequence[str], codes: np.ndarray) -> None:
        known = [len(self.labels.get(name, ())) for name in names]
        require((codes < known).all(), "a state or a trait has a label that the model lacks")


def with_more_objects(model: Model, factor: float) -> Model:
    """The model with `factor` times the objects or addresses, each asked for less often. A disk grows with them."""
    found = any(parts_of(model, Objects | Pool))
    require(found, "the model has no objects to scale; fit it with --object or --address")

    def grown(part: Any) -> Any:
        if isinstance(part, Disk):
            part = dataclasses.replace(part, places=max(1, round(part.places * factor)))
        else:
            part = dataclasses.replace(part, factor=part.factor * factor)
        part.check()
        return part

    model = map_parts(lambda stock: map_parts(grown, stock, Population | Disk), model, Objects | Pool)
    return map_parts(grown, model, Pool)


def has_users(model: Model) -> bool:
    return any(parts_of(model, Users))


def with_more_users(model: Model, factor: float = AS_MANY_AS_NEEDED) -> Model:
    """The model with this share of any change in its rate put down to more users. By default that is all of it."""
    require(has_users(model), "the model has no users to multiply; fit it with --session, by release 0.5.0 or later")
    return map_parts(lambda users: dataclasses.replace(users, crowd=users.crowd * factor), model, Users)
