"""What requests ask for: objects with sizes of their own, which on a disk also have addresses."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jtraffic.engine.parameters import Part, require
from jtraffic.models.entities.catalogue import Catalogue
from jtraffic.models.entities.disk import Disk, Head, Layout
from jtraffic.models.entities.population import Population, octaves
from jtraffic.models.entities.routing import Router, Routing, SteadyRouter
from jtraffic.models.entities.users.laws import Laws, Tables
from jtraffic.models.entities.users.machine import OWN_SIZE, Machine, Walker
from jtraffic.models.entities.walk import Walk, running_totals


class Objects(Part):
    """The keys of the column `column`. Each has one trait, its size. With a `disk`, the keys are addresses."""

    column: str = eqx.field(static=True)
    population: Population
    routing: Routing
    disk: Disk | None = None

    def check(self) -> None:
        require(isinstance(self.column, str) and self.column, "objects need the name of their column")
        require(isinstance(self.disk, Disk | None), "the disk of addresses is not valid")
        traits = len(self.population.cohorts[0].traits[0])
        require(
            traits == 1 + len(getattr(self, "kept", ())),
            "an object's traits are its size and the channels that it keeps",
        )
        lanes = max(lane for routes in self.routing.routes for lane, _, _ in routes)
        require(lanes < self.population.lanes, "a route leads to a lane that has no objects")


class LivingObjects(Objects):
    """Objects that keep further numbers, or walk through states, as a key that is written, read and deleted.

    Attributes:
        kept: The numeric channels that stay with an object, such as a TTL. They are its further traits.
        lives: The states. A key's kind is the octave of its number of requests.
        sizes: For each state, the law of the sizes that are not the object's own.
    """

    kept: tuple[str, ...] = eqx.field(static=True, default=())
    lives: Machine | None = None
    sizes: Laws | None = None


class ObjectCatalogue(Catalogue):
    """The objects that all streams of one seed draw from. `size_factor` is that of a scaled model."""

    def __init__(self, objects: Objects, seed: Sequence[int], size_factor: float = 1.0) -> None:
        super().__init__(objects.population, seed)
        self.router, self.size_factor = Router(objects.routing), size_factor
        self.sizes = self.traits[:, 0] * size_factor
        self.layout = None if objects.disk is None else Layout(objects.disk, self, self.sizes)
        self.kept = objects.kept if isinstance(objects, LivingObjects) else ()
        self.lives = (
            Lives(objects.lives, objects.sizes, self) if isinstance(objects, LivingObjects) and objects.lives else None
        )


class Lives:
    """The states of each slot's requests in an epoch, one slot after the other."""

    def __init__(self, machine: Machine, sizes: Laws | None, catalogue: Catalogue) -> None:
        random, self.counts = np.random.default_rng([*catalogue.seed, 1]), catalogue.counts
        states = Walker(machine).walk(self.counts, octaves(self.counts), random)[0]
        self.starts = np.cumsum(self.counts) - self.counts
        self.values = dict(zip(machine.labelled, machine.states.labels.astype(np.uint8)[states].T, strict=True))
        if sizes:
            drawn = Tables(sizes).at(states, random.random(len(states)))
            self.values["size"] = np.where(machine.states.sizes[states] == OWN_SIZE, OWN_SIZE, drawn)


class Asked(NamedTuple):
    """For each request: its object's slot and generation, any size and address, and what else its object sets."""

    slots: np.ndarray
    generations: np.ndarray
    sizes: np.ndarray | None
    addresses: np.ndarray | None
    channels: dict[str, np.ndarray]


class ObjectStream:
    """The objects of one stream. Streams with the same `owner` have the same addresses."""

    def __init__(self, catalogue: ObjectCatalogue, stream: int, owner: int = 0) -> None:
        self._catalogue, self._walk = catalogue, Walk(catalogue, stream)
        self._head = None if catalogue.layout is None else Head(catalogue.layout, owner)
        self._router = SteadyRouter(catalogue.router, catalogue.periods) if self._head else catalogue.router
        self._asked = np.zeros(len(catalogue) if catalogue.lives else 0, np.int64)  # requests for each slot so far
        self.address_bytes = 0 if catalogue.layout is None else catalogue.layout.disk.unit

    def ask(self, channels: Mapping[str, np.ndarray], events: int) -> Asked:
        """For the stream's next requests, whose channels the inner model made."""
        catalogue, sizes = self._catalogue, channels.get("size")
        if sizes is not None and catalogue.size_factor != 1:
            channels = {**channels, "size": sizes / catalogue.size_factor}
        if sizes is None and len(catalogue.periods) == 1:
            slots, generations = self._walk.take(np.zeros(events, np.int64))
        else:
            lanes, sized = self._router.route(channels, self._walk.random.random(events))
            slots, generations = self._walk.take(lanes)
            sizes = None if sizes is None else np.where(sized, catalogue.sizes[slots].astype(sizes.dtype), sizes)
        addresses = None if self._head is None else self._head.addresses(slots, generations, sizes)
        found = {name: catalogue.traits[slots, column] for column, name in enumerate(catalogue.kept, 1)}
        if lives := catalogue.lives:
            steps = lives.starts[slots] + running_totals(slots, np.ones_like(slots), self._asked) % lives.counts[slots]
            found |= {name: values[steps] for name, values in lives.values.items()}
            if (own := found.pop("size", None)) is not None:
                sizes = np.where(own == OWN_SIZE, catalogue.sizes[slots], own * catalogue.size_factor)
        return Asked(slots, generations, sizes, addresses, found)
