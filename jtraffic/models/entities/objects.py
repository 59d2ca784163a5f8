"""What requests ask for: objects with sizes of their own, which on a disk also have addresses."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from jtraffic.engine.parameters import Part, require
from jtraffic.models.entities.catalogue import Catalogue, Walk
from jtraffic.models.entities.disk import Disk, Head, Layout
from jtraffic.models.entities.population import Population
from jtraffic.models.entities.routing import Router, Routing, SteadyRouter
from jtraffic.models.entities.rows import Columns, Rows, running_totals, starts_of
from jtraffic.models.entities.users.machine import OWN_SIZE, Machine, Walker


class Objects(Part):
    """The keys of the column `column`. Each has one trait, its size. With a `disk`, the keys are addresses."""

    column: str = eqx.field(static=True)
    population: Population
    routing: Routing
    disk: Disk | None = None

    @property
    def role(self) -> str:
        return "address" if self.disk else "object"

    @property
    def keys(self) -> int:
        return self.population.keys

    def check(self) -> None:
        require(isinstance(self.column, str) and self.column, "objects need the name of their column")
        require(isinstance(self.disk, Disk | None), "the disk of addresses is not valid")
        fits = len(self.population.cohorts[0].traits[0]) == 1 + len(getattr(self, "kept", ()))
        require(fits, "an object's traits are its size and the channels that it keeps")
        lanes = max(lane for routes in self.routing.routes for lane, _, _ in routes)
        require(lanes < self.population.lanes, "a route leads to a lane that has no objects")


class LivingObjects(Objects):
    """Objects that keep further numbers, or walk through states, as a key that is written, read and deleted.

    Attributes:
        kept: The numeric channels that stay with an object, such as a TTL. They are its further traits.
        lives: The states.
    """

    kept: tuple[str, ...] = eqx.field(static=True, default=())
    lives: Machine | None = None


class ObjectCatalogue(Catalogue):
    """The objects that all streams of one seed draw from. `size_factor` is that of a scaled model.

    Attributes:
        lives: The channels that states set, for each slot's requests in an epoch, one slot after the other.
    """

    def __init__(self, objects: Objects, seed: Sequence[int], size_factor: float = 1.0) -> None:
        super().__init__(objects.population, seed)
        self.router, self.size_factor = Router(objects.routing), size_factor
        self.sizes = self.traits[:, 0] * size_factor
        self.layout = None if objects.disk is None else Layout(objects.disk, self, self.sizes)
        self.kept, self.lives, self.births = getattr(objects, "kept", ()), Columns(), starts_of(self.counts)
        if machine := getattr(objects, "lives", None):
            self.lives = Walker(machine).lives(self.counts, np.random.default_rng([*self.seed, 1]))


class ObjectStream:
    """The objects of one stream. Streams with the same `owner` have the same addresses."""

    def __init__(self, catalogue: ObjectCatalogue, stream: int, owner: int = 0) -> None:
        self._catalogue, self._walk = catalogue, Walk(catalogue, stream)
        self._head = None if catalogue.layout is None else Head(catalogue.layout, owner)
        self._router = SteadyRouter(catalogue.router, catalogue.periods) if self._head else catalogue.router
        self._asked = np.zeros(len(catalogue) if catalogue.lives else 0, np.int64)  # requests for each slot so far

    def add(self, events: Rows) -> Rows:
        """The stream's next requests, with their objects or addresses and with the channels that those set."""
        catalogue, channels, count = self._catalogue, dict(events.channels), len(events.times)
        if (sizes := channels.get("size")) is None and len(catalogue.periods) == 1:
            slots, generations = self._walk.take(np.zeros(count, np.int64))
        else:
            unscaled = {} if sizes is None or catalogue.size_factor == 1 else {"size": sizes / catalogue.size_factor}
            lanes, sized = self._router.route(channels | unscaled, self._walk.random.random(count))
            slots, generations = self._walk.take(lanes)
            if sizes is not None:
                channels["size"] = np.where(sized, catalogue.sizes[slots].astype(sizes.dtype), sizes)
        keys = {"object_slot": slots, "object_generation": generations}
        if self._head:
            keys = self._head.addresses(slots, generations, channels.get("size"))
        channels |= {name: catalogue.traits[slots, column] for column, name in enumerate(catalogue.kept, 1)}
        if catalogue.lives:
            ages = running_totals(slots, np.ones_like(slots), self._asked) % catalogue.counts[slots]
            channels |= {name: values[catalogue.births[slots] + ages] for name, values in catalogue.lives.items()}
        if "size" in catalogue.lives:
            own = channels["size"]
            channels["size"] = np.where(own == OWN_SIZE, catalogue.sizes[slots], own * catalogue.size_factor)
        return events._replace(channels=channels, keys=events.keys | keys)
