"""What requests ask for: objects with sizes of their own, which on a disk also have addresses."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jtraffic.engine.parameters import Part, require
from jtraffic.models.entities.catalogue import Catalogue
from jtraffic.models.entities.disk import Disk, Head, Layout
from jtraffic.models.entities.population import Population
from jtraffic.models.entities.routing import Router, Routing, SteadyRouter
from jtraffic.models.entities.walk import Walk


class Objects(Part):
    """The keys of the column `column`. Each has one trait, its size. With a `disk`, the keys are addresses."""

    column: str = eqx.field(static=True)
    population: Population
    routing: Routing
    disk: Disk | None = None

    def check(self) -> None:
        require(isinstance(self.column, str) and self.column, "objects need the name of their column")
        require(isinstance(self.disk, Disk | None), "the disk of addresses is not valid")
        require(len(self.population.cohorts[0].traits[0]) == 1, "an object has one trait, its size")
        lanes = max(lane for routes in self.routing.routes for lane, _, _ in routes)
        require(lanes < self.population.lanes, "a route leads to a lane that has no objects")


class ObjectCatalogue(Catalogue):
    """The objects that all streams of one seed draw from. `size_factor` is that of a scaled model."""

    def __init__(self, objects: Objects, seed: Sequence[int], size_factor: float = 1.0) -> None:
        super().__init__(objects.population, seed)
        self.router, self.size_factor = Router(objects.routing), size_factor
        self.sizes = self.traits[:, 0] * size_factor
        self.layout = None if objects.disk is None else Layout(objects.disk, self, self.sizes)


class Asked(NamedTuple):
    """For each request: its object's slot and generation, its size if requests have one, and its address if any."""

    slots: np.ndarray
    generations: np.ndarray
    sizes: np.ndarray | None
    addresses: np.ndarray | None


class ObjectStream:
    """The objects of one stream. Streams with the same `owner` have the same addresses."""

    def __init__(self, catalogue: ObjectCatalogue, stream: int, owner: int = 0) -> None:
        self._catalogue, self._walk = catalogue, Walk(catalogue, stream)
        self._head = None if catalogue.layout is None else Head(catalogue.layout, owner)
        self._router = SteadyRouter(catalogue.router, catalogue.periods) if self._head else catalogue.router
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
        return Asked(slots, generations, sizes, addresses)
