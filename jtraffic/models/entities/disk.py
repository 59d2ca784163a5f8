"""Addresses: where a catalogue's objects lie on a disk, so that its runs are sequential."""

import equinox as eqx
import numpy as np

from jtraffic.engine.parameters import Part, count, require
from jtraffic.engine.sizes import ceil_div
from jtraffic.models.entities.catalogue import Catalogue
from jtraffic.models.entities.rows import Columns, running_totals, scrambled, starts_of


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
