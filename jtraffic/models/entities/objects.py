"""What requests ask for: objects with sizes of their own, which on a disk also have addresses."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from jtraffic.engine.parameters import Part, count, require
from jtraffic.engine.sizes import ceil_div
from jtraffic.models.entities.catalogue import Catalogue, Walk
from jtraffic.models.entities.population import Population
from jtraffic.models.entities.routing import Router, Routing, SteadyRouter
from jtraffic.models.entities.rows import Columns, Rows, running_totals, scrambled, starts_of
from jtraffic.models.entities.users.machine import OWN_SIZE, Machine, Walker


class Disk(Part):
    """The addresses that a trace used.

    Attributes:
        low: The lowest address at which a run may start.
        places: How many addresses, from `low` on and `alignment` apart, a run may start at.
        alignment: The distance between those.
        unit: The bytes that one address counts, such as 512 for sectors.
    """

    low: int = eqx.field(static=True)
    places: int = eqx.field(static=True)
    alignment: int = eqx.field(static=True)
    unit: int = eqx.field(static=True)

    @property
    def end(self) -> int:
        """No request starts at or after this address."""
        return self.low + self.places * self.alignment

    def check(self) -> None:
        count("the bytes in an address", self.unit), count("the lowest address", self.low, 0, 2**62)
        count("the alignment", self.alignment, 1, 2**62), count("the places on a disk", self.places, 1, 2**62)
        require(self.end <= 2**62, "the addresses would pass 2^62; ask for fewer objects")


class ZonedDisk(Disk):
    """A disk of equal zones. `zones` has, for each lane of the objects, how many of its runs start in each."""

    zones: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def check(self) -> None:
        super().check()
        weights = np.array(self.zones, np.int64)
        require(weights.ndim == 2 and weights.min() >= 0 and weights.any(axis=1).all(), "each lane needs a zone")


class Layout:
    """A catalogue's runs, scattered over their zones. They overlap only if a zone is too small for them.

    Attributes:
        width: The places in a zone.
        floors: For each slot, the first place of its zone.
        homes: For each slot, the place in its zone at which its run starts.
        offsets: Each slot's distance from there, in addresses.
        scans: For each slot of a run that is read only once in an epoch, the number of that run, and else -1. As its
            addresses need not repeat, each of its requests may have any size.
    """

    def __init__(self, disk: Disk, catalogue: Catalogue, sizes: np.ndarray) -> None:
        self.disk, lengths = disk, _lengths(sizes, disk)
        leaders, runs, members = np.unique(catalogue.leaders, return_inverse=True, return_counts=True)
        random = np.random.default_rng(0)  # not the streams' seed, which must not move the objects
        shuffled, zones, self.width = random.permutation(len(leaders)), np.zeros(len(leaders), np.int64), disk.places
        if isinstance(disk, ZonedDisk) and disk.places >= len(disk.zones[0]):
            shares = np.cumsum(disk.zones, axis=1) / np.sum(disk.zones, axis=1, keepdims=True)
            lanes, self.width = catalogue.lanes[leaders] % len(shares), disk.places // shares.shape[1]
            bounds = (shares + np.arange(len(shares))[:, None]).ravel()
            zones = np.searchsorted(bounds, lanes + random.random(len(lanes)), "right") % shares.shape[1]
        homes, before = np.empty(len(leaders), np.int64), starts_of(lengths)
        spans = ceil_div(np.add.reduceat(lengths, leaders), disk.alignment)
        for zone in np.unique(zones):
            needs = spans[order := shuffled[zones[shuffled] == zone]]
            packed = starts_of(needs) * min(1.0, self.width / needs.sum())
            spare = np.sort(random.integers(max(self.width - int(needs.sum()), 0) + 1, size=len(order)))
            homes[order] = packed.astype(np.int64) + spare
        self.floors, self.homes = zones[runs] * self.width, homes[runs]
        self.offsets = before - before[catalogue.leaders]
        scanned = (catalogue.counts[leaders] == 1) & (members > 1)
        self.scans, self.scan_count = np.where(scanned, np.cumsum(scanned) - 1, -1)[runs], int(scanned.sum())


class Head:
    """Gives one stream's requests their addresses, and remembers how far each scan has come."""

    def __init__(self, layout: Layout, owner: int) -> None:
        self._layout, self._owner, self._progress = layout, owner, np.zeros(layout.scan_count, np.int64)

    def addresses(self, slots: np.ndarray, generations: np.ndarray, sizes: np.ndarray | None) -> Columns:
        """Each owner has the runs turned round their zones by one distance, and each later generation by another."""
        layout, disk = self._layout, self._layout.disk
        offsets = layout.offsets[slots]
        if sizes is not None and layout.scan_count:
            rows = np.flatnonzero((scans := layout.scans[slots]) >= 0)
            offsets[rows] = running_totals(scans[rows], _lengths(sizes[rows], disk), self._progress)
        moves = scrambled(scrambled(np.array([self._owner])) + (generations if generations.any() else 0)) % layout.width
        starts = (layout.floors[slots] + (layout.homes[slots] + moves) % layout.width) * disk.alignment + offsets
        addresses = disk.low + starts % (disk.end - disk.low)
        return {"address": addresses, "offset": addresses * disk.unit}


def _lengths(sizes: np.ndarray, disk: Disk) -> np.ndarray:
    return np.maximum(np.ceil(sizes / disk.unit), 1).astype(np.int64)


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
