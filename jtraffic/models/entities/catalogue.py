"""A population spelled out key by key, and the order in which an epoch asks for its keys.

Each key of an epoch has a slot. The requests of a slot are spaced by distances drawn from its cohort, and laid on a
circle from a random point. Reading the circle in order gives the epoch's requests. So an epoch has exactly the
population's popularity, and reuse at about its distances.
"""

from collections.abc import Sequence

import numpy as np

from jtraffic.models.entities.population import LEVELS, Cohort, Population, from_codes
from jtraffic.models.entities.rows import ranges, scrambled, starts_of

GOLDEN = (5**0.5 - 1) / 2  # its multiples, less their whole parts, spread evenly over 0 to 1
_GRID = 1024  # values in a cohort's table of distances
_SLOT_BITS, _PLACE_BITS = 29, 34
_MOST_ORDERS, _KEPT_REQUESTS = 16, 2**26


class Catalogue:
    """The slots of a population, in order of lane, and a few orders of requests that all streams of a seed draw from.

    Sorting an epoch costs more than writing it, so each epoch of a stream takes one of up to 16 orders, and starts at a
    random point of its circle.

    Attributes:
        counts: Each slot's requests in an epoch.
        lanes: Each slot's lane.
        turnover: The chance that a slot gets a new key after an epoch.
        traits: A row for each slot.
        leaders: For each slot, the first slot of its sequential run. A key outside any run leads itself.
        periods: Each lane's requests in an epoch.
    """

    def __init__(self, population: Population, seed: Sequence[int]) -> None:
        cohorts, self.seed, self._spacing = population.cohorts, tuple(seed), population.spacing
        counts = _scaled_counts(cohorts, population.factor)
        sizes = np.array([len(each) for each in counts])
        leaders = [_leaders(len(each), cohort.runs) for each, cohort in zip(counts, cohorts, strict=True)]
        self.leaders = np.concatenate([own + first for own, first in zip(leaders, starts_of(sizes), strict=True)])
        # A run is asked for as a whole, and as often as its middle key.
        self.counts = np.concatenate(counts)[self.leaders + np.bincount(self.leaders)[self.leaders] // 2]
        self._cohorts = np.repeat(np.arange(len(cohorts)), sizes)
        self.lanes = np.array([cohort.lane for cohort in cohorts])[self._cohorts]
        self.turnover = np.array([cohort.turnover for cohort in cohorts], np.float32)[self._cohorts]
        self.traits = np.concatenate([_traits(cohort, size) for cohort, size in zip(cohorts, sizes, strict=True)])
        self.periods = np.bincount(self.lanes, self.counts).astype(np.int64)
        self.starts = starts_of(self.periods)
        self._tables = np.concatenate([_table(cohort, population.factor) for cohort in cohorts])
        orders = int(np.clip(_KEPT_REQUESTS // self.periods.sum(), 2, _MOST_ORDERS))
        self.orders = np.empty((orders, self.periods.sum()), np.int32)
        self._made = np.zeros((orders, len(self.periods)), bool)

    def __len__(self) -> int:
        return len(self.counts)

    def prepare(self, orders: np.ndarray, lanes: np.ndarray) -> None:
        """Fill in these parts of `orders`, each of which is made when it is first needed."""
        missing = ~self._made[orders, lanes]
        for order, lane in set(zip(orders[missing].tolist(), lanes[missing].tolist(), strict=True)):
            random = np.random.default_rng([*self.seed, order, lane])
            self.orders[order, self.starts[lane] :][: self.periods[lane]] = self._circle(lane, random)
            self._made[order, lane] = True

    def _circle(self, lane: int, random: np.random.Generator) -> np.ndarray:
        """The slots of one epoch of a lane, in the order of their requests."""
        slots, period = np.arange(*np.searchsorted(self.lanes, [lane, lane + 1])), self.periods[lane]
        leads = self.leaders[slots] == slots
        places = self._places(slots[leads], period, random)
        counts = self.counts[slots]
        if not leads.all():
            run = np.cumsum(leads) - 1
            steps = np.cumsum(random.exponential(self._spacing / self.periods.sum(), len(slots)))
            places = places[ranges(starts_of(counts[leads])[run], counts)]
            places += np.repeat(steps - steps[leads][run], counts)
        # One integer holds the place and the slot, as sorting values is far quicker than sorting indices.
        places *= 2.0**_PLACE_BITS
        packed = places.astype(np.int64)
        packed &= 2**_PLACE_BITS - 1
        packed <<= _SLOT_BITS
        packed |= np.repeat(slots, counts)
        packed.sort()
        return packed & (2**_SLOT_BITS - 1)

    def _places(self, slots: np.ndarray, period: int, random: np.random.Generator) -> np.ndarray:
        """Where each request of these slots falls, in turns of the circle."""
        counts = self.counts[slots]
        firsts = starts_of(counts)
        entries = np.repeat(self._cohorts[slots] * _GRID, counts)
        entries += random.integers(_GRID, size=len(entries), dtype=np.uint16)
        distances = self._tables[entries]
        distances[firsts] = 0
        lifetimes = np.add.reduceat(distances, firsts)
        # A life that would go round the circle more than once is shrunk to fit.
        distances *= np.repeat(1 / np.maximum(period, lifetimes * (1 + 1 / counts)), counts)
        distances[firsts] = random.random(len(slots))
        return np.cumsum(distances, out=distances)


class Walk:
    """Hands out the keys of one stream. All that it remembers is how many requests each lane has had."""

    def __init__(self, catalogue: Catalogue, stream: int) -> None:
        self._catalogue, self._taken = catalogue, np.zeros(len(catalogue.periods), np.int64)
        self.random = np.random.default_rng([*catalogue.seed, stream, 0, 1])
        self._salts = self.random.integers(2**63, size=len(self._taken), dtype=np.uint64)

    def take(self, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the next requests, which are in these lanes: each one's slot, and how many keys that slot had before."""
        catalogue = self._catalogue
        wanted = np.bincount(lanes, minlength=len(self._taken))
        lane, epoch, start, length = self._stretches(wanted)
        self._taken += wanted
        chance, periods = scrambled(self._salts[lane] + epoch.astype(np.uint64)), catalogue.periods[lane]
        order, start = (chance >> 40) % len(catalogue.orders), (start + chance % 2**40) % periods
        catalogue.prepare(order, lane)
        # A stretch that passes the end of its circle is read in two parts.
        first, ahead = order * catalogue.orders.shape[1] + catalogue.starts[lane], np.minimum(length, periods - start)
        entries = ranges(np.stack([first + start, first], 1).ravel(), np.stack([ahead, length - ahead], 1).ravel())
        slots = catalogue.orders.ravel()[entries].astype(np.int64)
        generations = np.zeros(len(slots), np.int64)
        if epoch.any():
            phases = catalogue.leaders[slots] * GOLDEN
            phases -= np.floor(phases)
            generations = (np.repeat(epoch, length) * catalogue.turnover[slots] + phases).astype(np.int64)
        if len(self._taken) == 1:
            return slots, generations
        rows = np.empty(len(lanes), np.int64)
        rows[np.argsort(lanes.astype(np.uint8), kind="stable")] = np.arange(len(lanes))
        return slots[rows], generations[rows]

    def _stretches(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Cut each lane's next requests at the ends of epochs: the lane, epoch, start and length of each stretch."""
        periods, begin, end = self._catalogue.periods, self._taken, self._taken + wanted
        epochs = np.where(wanted > 0, (end - 1) // periods - begin // periods + 1, 0)
        lane, epoch = np.repeat(np.arange(len(wanted)), epochs), ranges(begin // periods, epochs)
        opening = epoch * periods[lane]
        start = np.maximum(begin[lane] - opening, 0)
        return lane, epoch, start, np.minimum(end[lane] - opening, periods[lane]) - start


def _scaled_counts(cohorts: list[Cohort], factor: float) -> list[np.ndarray]:
    """The requests of each key of each cohort. Rounding errors are carried along a lane, which never ends up empty."""
    found, owed, lane = [], 0.0, -1
    for cohort in cohorts:
        if cohort.lane != lane:
            owed, lane = 1 - 1e-6, cohort.lane
        requests, keys = np.array(cohort.counts).T
        totals = owed + factor * np.cumsum(keys) + 1e-6 * (factor < 1)
        found.append(np.repeat(requests, np.diff(totals.astype(np.int64), prepend=0)))
        owed = totals[-1] % 1
    return found


def _leaders(keys: int, runs: tuple[int, ...]) -> np.ndarray:
    """Cut a cohort into runs, so that an equal share of its keys is in runs of each length in `runs`."""
    leaders, done = np.arange(keys), 0
    for number, length in enumerate(runs, 1):
        stop = min(keys, done + length * max(0, round((keys * number / len(runs) - done) / length)))
        stop = keys if number == len(runs) else stop
        leaders[done:stop] -= np.arange(stop - done) % length
        done = stop
    return leaders


def _traits(cohort: Cohort, keys: int) -> np.ndarray:
    """The cohort's examples in equal shares. With one example for each key, each key gets its own."""
    examples = np.array(cohort.traits, float)
    if keys == len(examples):
        return examples
    return examples[((np.arange(keys) * GOLDEN + 0.5) % 1 * len(examples)).astype(int)]


def _table(cohort: Cohort, factor: float) -> np.ndarray:
    """Equally likely distances. In a larger population, the other populations' requests come in between."""
    if not cohort.distances:
        return np.zeros(_GRID)
    distances = from_codes(np.interp((np.arange(_GRID) + 0.5) / _GRID, LEVELS, cohort.distances))
    return np.maximum(factor * (distances + 1) - 1, 0)
