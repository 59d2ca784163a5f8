"""Who asks: sessions that start and end, which in a capture are flows with a protocol, a port and two directions."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from jtraffic.engine.parameters import Part, require
from jtraffic.models.entities.catalogue import Catalogue
from jtraffic.models.entities.population import Population
from jtraffic.models.entities.walk import Walk, sorted_rows

TCP, UDP = 6, 17
SMALL_PACKET = 100  # bytes on the wire; acknowledgements are smaller, and often go the other way from the data
HANDSHAKE = 3


class FlowTraits(NamedTuple):
    """A flow's traits. The last two are the percentages of its small and of its other packets that the server sends."""

    protocol: np.ndarray
    two_way: np.ndarray
    port: np.ndarray
    small_replies: np.ndarray
    large_replies: np.ndarray


class Sessions(Part):
    """The keys of the column `column`. If they are `flows`, each has the `FlowTraits`."""

    column: str = eqx.field(static=True)
    population: Population
    flows: bool = eqx.field(static=True, default=False)

    def check(self) -> None:
        require(isinstance(self.column, str) and self.column, "sessions need the name of their column")
        require(self.population.lanes == 1, "sessions have one lane")
        traits = np.array([trait for cohort in self.population.cohorts for trait in cohort.traits])
        valid = traits.shape[1] == len(FlowTraits._fields) and (traits <= [255, 1, 65_535, 100, 100]).all()
        require(valid or not self.flows, "a flow needs a protocol, a port and the shares of its directions")


class Packets(NamedTuple):
    """For each packet: its flow's protocol and service port, whether the server sends it, and its stage.

    The stage is the packet's number within its flow, counted from 0, up to `HANDSHAKE`.
    """

    protocol: np.ndarray
    port: np.ndarray
    reply: np.ndarray
    stage: np.ndarray


class SessionStream:
    """The sessions of one stream."""

    def __init__(self, catalogue: Catalogue, stream: int) -> None:
        self._catalogue, self._walk = catalogue, Walk(catalogue, stream)
        # For each slot: its latest generation, times a number that no stage reaches, plus the stage to come.
        self._reached = np.zeros(len(catalogue) * bool(catalogue.traits.size), np.int64)

    def take(self, events: int) -> tuple[np.ndarray, np.ndarray]:
        """The slot and the generation of the session of each next event."""
        return self._walk.take(np.zeros(events, np.int64))

    def packets(self, slots: np.ndarray, generations: np.ndarray, sizes: np.ndarray | None) -> Packets:
        """Describe the events that `take` just gave. The client speaks first, and in a two-way flow the server next."""
        flow = FlowTraits(*(column.astype(np.int32)[slots] for column in self._catalogue.traits.T))
        stage, small = self._stages(slots, generations), sizes is not None and sizes < SMALL_PACKET
        reply = 100 * self._walk.random.random(len(slots)) < np.where(small, flow.small_replies, flow.large_replies)
        opening = stage < np.where(flow.protocol == TCP, HANDSHAKE, 2)
        return Packets(flow.protocol, flow.port, np.where(opening, stage == 1, reply) & (flow.two_way > 0), stage)

    def _stages(self, slots: np.ndarray, generations: np.ndarray) -> np.ndarray:
        order, slots = sorted_rows(slots)
        rows, marks = np.arange(len(slots)), generations[order] * (HANDSHAKE + 1)
        opens = (np.diff(slots, prepend=-1) > 0) | (np.diff(marks, prepend=-1) != 0)
        firsts = np.maximum.accumulate(rows * opens)
        stages = np.minimum(rows - firsts + np.maximum(self._reached[slots] - marks, 0), HANDSHAKE)
        np.maximum.at(self._reached, slots, marks + np.minimum(stages + 1, HANDSHAKE))
        found = np.empty(len(slots), np.int8)
        found[order] = stages
        return found
