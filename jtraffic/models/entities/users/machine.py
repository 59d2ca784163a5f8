"""The states that a session or a key goes through, and the walk from one to the next.

A step tries its contexts from the narrowest to the widest. Each has the moves that several sessions of the trace made
in it, and a weight for passing on to the next. So the model holds no move that only one or two sessions made.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jtraffic import limits
from jtraffic.engine.parameters import Part, require
from jtraffic.models.entities.population import octaves
from jtraffic.models.entities.rows import Columns, ranges, starts_of
from jtraffic.models.entities.users.laws import Laws, Tables

START, UNKNOWN = 0, 1  # the places before a session's first step, and before a part of a long one that is walked apart
FIRST_PLACE, MOST_STATES, MOST_KINDS = 2, 8000, 1000
OWN_SIZE, ANY_SIZE = -2, -1  # in place of a state's size: that of its key, or one from a law
PACES = 6  # classes of moves, by how long a pause they take
DEPTH = 3  # places that a session remembers
NEARBY, BY_KIND, WIDEST, _RETURN = range(4, 4 + DEPTH), 4 + DEPTH, 6 + DEPTH, 7 + DEPTH  # levels of context
LEVEL_SHIFT = 39  # the bits of a context's code below its level
_LEFT = 0, 1, 2, 5, 11  # steps to come, by which a session feels its end, and starts no page that it cannot finish
_PART, _REMEMBERED = 256, 128  # steps in a part, and those that are searched for an object
# The levels of each attempt to find a new object. The first settles whether to leave the known moves, so the next
# stay among them. Then come the moves after an object that was had, and at last any object.
_RETRIES = 5
_ATTEMPTS = (slice(None), *[slice(BY_KIND)] * _RETRIES) * 2 + (slice(BY_KIND, None),) * 4


class States(NamedTuple):
    """What each state stands for.

    Attributes:
        places: What later steps see of it. The states of one object have one place.
        objects: The number of its object, or -1 - n for a key from lane n of the pool.
        sizes: A size, `OWN_SIZE` or `ANY_SIZE`.
        labels: A column of codes for each text channel.
    """

    places: np.ndarray
    objects: np.ndarray
    sizes: np.ndarray
    labels: np.ndarray


class Machine(Part):
    """States and moves.

    Attributes:
        labelled: The text channels that the states set.
        rows: For each state, the fields of `States`.
        moves: For each context in rising order, its code and the weight of passing on, and then a state, a weight and
            a pace for each move.
        sizes: If the states set the size, the law for each state that has `ANY_SIZE`.
    """

    labelled: tuple[str, ...] = eqx.field(static=True)
    rows: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    moves: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    sizes: Laws | None = None

    @property
    def channels(self) -> tuple[str, ...]:
        return (*self.labelled, "size") if self.sizes else self.labelled

    @property
    def states(self) -> States:
        table = np.array(self.rows, float)
        return States(table[:, 0].astype(np.int64), table[:, 1].astype(np.int64), table[:, 2], table[:, 3:].astype(int))

    def check(self) -> None:
        states, codes = self.states, [row[0] for row in self.moves]
        placed = ((states.places >= FIRST_PLACE) & (states.places < FIRST_PLACE + MOST_STATES)).all()
        labelled = states.labels.shape[1] == len(self.labelled) and (states.labels // limits.LABELS == 0).all()
        require(placed and labelled, "each state needs a place, and a label for each text channel")
        moves = np.array([number for row in self.moves for number in row[2:]], np.int64).reshape(-1, 3)
        valid = (moves >= [0, 1, 0]).all() and (moves < [len(self.rows), 2**40, PACES]).all()
        whole = all(len(row) % 3 == 2 < len(row) and row[1] >= 0 for row in self.moves)
        require(valid and whole and codes == sorted(set(codes)), "the moves between states are not valid")


def contexts(kinds: np.ndarray, clocks: np.ndarray, left: np.ndarray, before: np.ndarray) -> np.ndarray:
    """A row of codes for each level, from the session's kind, its steps to come, and its last `DEPTH` places.

    The levels `NEARBY` know one place each. By the earlier ones, a session finds its way back after a detour. Each
    clock has its own contexts, even the widest.
    """
    left, started = np.searchsorted(_LEFT, left), np.minimum(before[0], UNKNOWN)
    known = [
        (kinds, left, before[1], before[0]),
        (clocks, left, before[1], before[0]),
        (kinds, left, 0, before[0]),
        (clocks, left, 0, before[0]),
        *((clocks, 0, 0, place) for place in before),
        (kinds, left, 0, started),
        (clocks, left, 0, started),
        (clocks, 0, 0, started),
    ]
    return np.stack([_code(level, *each) for level, each in enumerate(known)])


def return_contexts(clocks: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Those that choose among the states of an object that the session has had, since a return may be a 304."""
    return _code(_RETURN, clocks, 0, 0, places)


def _code(level: int, kind: Any, left: Any, earlier: Any, before: np.ndarray) -> np.ndarray:
    return level << LEVEL_SHIFT | kind << 29 | left << 26 | earlier << 13 | before


class Walker:
    """A `Machine` as arrays. `clocks` has the clock of each kind."""

    def __init__(self, machine: Machine, clocks: Sequence[int] = (0,) * MOST_KINDS) -> None:
        self.clocks = np.array(clocks)
        self.states, self._labelled = machine.states, machine.labelled
        self._sizes = None if machine.sizes is None else Tables(machine.sizes)
        self._codes = np.array([*(row[0] for row in machine.moves), -1])
        self._passing = np.array([*(row[1] for row in machine.moves), 1])
        self._next, weights, self._paces = np.array([x for row in machine.moves for x in row[2:]]).reshape(-1, 3).T
        self._bounds = np.cumsum(weights)
        ends = np.append(0, self._bounds[np.cumsum([len(row) // 3 for row in machine.moves]) - 1])
        self._firsts, self._totals = ends, np.append(np.diff(ends), 0)

    def draw(self, codes: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A state and a pace for each column of contexts. The state is -1 where none of them has a move."""
        rows = np.searchsorted(self._codes[:-1], codes)
        rows[self._codes[rows] != codes] = len(self._codes) - 1
        tickets = random.random(rows.shape) * (self._totals[rows] + self._passing[rows])
        stays, columns = tickets < self._totals[rows], np.arange(rows.shape[1])
        level = stays.argmax(axis=0)
        places = self._firsts[rows[level, columns]] + tickets[level, columns]
        moves = np.searchsorted(self._bounds[:-1], places, "right")
        return np.where(stays[level, columns], self._next[moves], -1), self._paces[moves]

    def walk(
        self, lengths: np.ndarray, kinds: np.ndarray, random: np.random.Generator, *, fresh: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states and the paces of sessions of these lengths, one session after the other.

        All take their first step together, then their second, and so on. With `fresh`, a session passes over an object
        that it has had, as a browser does with an image in its cache, and takes another that may come next.
        """
        parts = (lengths + _PART - 1) // _PART
        owners, done = np.repeat(np.arange(len(lengths)), parts), _PART * ranges(0, parts)
        longest = np.argsort(done - lengths[owners], kind="stable")
        owners, done = owners[longest], done[longest]
        firsts, left, kinds = starts_of(lengths)[owners] + done, lengths[owners] - done, kinds[owners]
        states, paces, places = np.zeros((3, lengths.sum()), np.int16)
        before = np.tile(np.where(done > 0, UNKNOWN, START), (DEPTH, 1))
        for step in range(min(_PART, lengths.max(initial=0))):
            rows = np.arange(np.count_nonzero(left > step))
            before = before[:, : len(rows)]
            seen = before.copy()
            for attempt, levels in enumerate(_ATTEMPTS):
                codes = contexts(kinds[rows], self.clocks[kinds[rows]], left[rows] - step - 1, seen[:, rows])
                at, (state, pace) = firsts[rows] + step, self.draw(codes[levels], random)
                found = state >= 0
                states[at[found]], paces[at[found]] = state[found], pace[found]
                places[at] = self.states.places[states[at]]
                if not fresh:
                    break
                had = places[at[:, None] - np.arange(1, min(step, _REMEMBERED) + 1)] == places[at, None]
                if not len(rows := rows[had.any(axis=1) & (self.states.objects[states[at]] >= 0)]):
                    break
                if attempt == _RETRIES:
                    seen[:, rows] = np.vstack([places[firsts[rows] + step], seen[:-1, rows]])
            before = np.vstack([places[firsts[: before.shape[1]] + step], before[:-1]])
        return states.astype(np.int64), paces.astype(np.int64)

    def values(self, states: np.ndarray, random: np.random.Generator) -> Columns:
        """The channels that these states set. A size may be `OWN_SIZE`."""
        found = dict(zip(self._labelled, self.states.labels.astype(np.uint8)[states].T, strict=True))
        if self._sizes:
            rules = self.states.sizes[states]
            found["size"] = np.where(rules == ANY_SIZE, self._sizes.at(states, random.random(len(states))), rules)
        return found

    def lives(self, counts: np.ndarray, random: np.random.Generator) -> Columns:
        """The `values` of keys with so many requests, one key after the other. A key's kind is the octave of that."""
        return self.values(self.walk(counts, octaves(counts), random)[0], random)
