"""Sessions that are laid over a stream as plain keys, with no states and no time of their own."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from jtraffic.engine.parameters import require
from jtraffic.models.entities.catalogue import Catalogue, Walk
from jtraffic.models.entities.keyed import PlainSessions
from jtraffic.models.entities.population import Population
from jtraffic.models.entities.rows import Rows, sorted_rows
from jtraffic.models.entities.users.flows import DATA, SMALL_PACKET, TCP


class Sessions(PlainSessions):
    """If they are `flows`, each key has the first five traits of a `Flow`."""

    column: str = eqx.field(static=True)
    population: Population
    flows: bool = eqx.field(static=True, default=False)

    def shared(self, seed: Sequence[int]) -> "_Catalogue":
        return _Catalogue(self.population, seed)

    def check(self) -> None:
        require(isinstance(self.column, str) and self.column, "sessions need the name of their column")
        require(self.population.lanes == 1, "sessions have one lane")
        valid = self.trait_rows.shape[1] == 5 and (self.trait_rows <= [255, 1, 65_535, 100, 100]).all()
        require(valid or not self.flows, "a flow needs a protocol, a port and the shares of its directions")


class _Catalogue(Catalogue):
    retimed = False

    def stream(self, number: int) -> "_Stream":
        return _Stream(self, number)


class _Stream:
    def __init__(self, catalogue: Catalogue, stream: int) -> None:
        self._traits, self._walk = catalogue.traits.astype(np.int32), Walk(catalogue, stream)
        # For each slot: its latest generation, times a number that no stage reaches, plus the stage to come.
        self._reached = np.zeros(len(catalogue) * bool(catalogue.traits.size), np.int64)

    def add(self, events: Rows) -> Rows:
        """In a flow the client speaks first, and in a two-way flow the server next."""
        slots, generations = self._walk.take(np.zeros(len(events.times), np.int64))
        keys = {"session_slot": slots, "session_generation": generations}
        if self._traits.size:
            protocol, two_way, port, small_replies, large_replies = self._traits[slots].T
            stage, sizes = self._stages(slots, generations), events.channels.get("size")
            small = sizes is not None and sizes < SMALL_PACKET
            reply = 100 * self._walk.random.random(len(slots)) < np.where(small, small_replies, large_replies)
            reply = np.where(stage < np.where(protocol == TCP, DATA, 2), stage == 1, reply) & (two_way > 0)
            keys |= {"protocol": protocol, "port": port, "reply": reply, "stage": stage}
        return events._replace(keys=keys)

    def _stages(self, slots: np.ndarray, generations: np.ndarray) -> np.ndarray:
        order, slots = sorted_rows(slots)
        rows, marks = np.arange(len(slots)), generations[order] * (DATA + 1)
        opens = (np.diff(slots, prepend=-1) > 0) | (np.diff(marks, prepend=-1) != 0)
        firsts = np.maximum.accumulate(rows * opens)
        stages = np.minimum(rows - firsts + np.maximum(self._reached[slots] - marks, 0), DATA)
        np.maximum.at(self._reached, slots, marks + np.minimum(stages + 1, DATA))
        found = np.empty(len(slots), np.int8)
        found[order] = stages
        return found
