"""Sessions laid out in epochs, each of which has the trace's sessions once or several times over.

A session starts at a random point of a circle, whose one turn is the epoch, and its steps follow at their distances.
Reading round the circle gives each step a rank, which is the number of an event of the inner model. Some steps are
anchors, and come at the time of that event. The others follow their anchor by the session's own pauses.
"""

import math
from collections.abc import Sequence

import numpy as np

from jtraffic.models.entities.catalogue import GOLDEN, Catalogue
from jtraffic.models.entities.users.laws import Tables
from jtraffic.models.entities.users.parts import AS_MANY_AS_NEEDED, Users
from jtraffic.models.entities.users.scripts import STEPS, Scripts
from jtraffic.models.entities.walk import Walk, ranges, sorted_rows, sums_within

_MOST_COPIED = 2**22  # steps in an epoch of more users. Past that, the epoch is shorter in time than the trace.
_LASTING, _FAR = 8, 12  # horizons in a session's life, and events in one of its pauses
_RESTING = 1 / 16  # of the patience: a shorter pause lies within a visit, however many events it holds
_KEPT_STEPS, _MOST_LAYOUTS = 2**21, 1024


class Epochs:
    """Layouts of an epoch, each made when a stream first needs it. They lie end to end, in order of anchor.

    Attributes:
        steps: In an epoch.
        sessions: In an epoch.
        horizon: In nanoseconds.
        retimed: Whether any step comes at another time than its event of the inner model.
        catalogue: The keys of the pool or of the openings.
        sizes: Those of its keys, which `--names` may replace.
        ranked: The amounts that keep their ranks, each with its whole law and its laws by group.
        ranks: For each step of each layout, its anchor's rank. All that follows is laid out likewise.
        rows: Its step in the `scripts`.
        owners: Its session's number, in order of arrival.
        traits: Its session's row in `trait_rows`.
        slots: Its key's slot in the `catalogue`, where it has one.
        generations: How many keys that slot had before in the epoch.
    """

    def __init__(
        self, users: Users, seed: Sequence[int], speed: float = 1.0, pacing: str = "", library: int = STEPS
    ) -> None:
        """`speed` is the factor on the trace's rate, and `pacing` is "scheduled" or "exact" under a schedule."""
        self.users, self.seed = users, tuple(seed)
        self._crowd = speed if users.crowd == AS_MANY_AS_NEEDED else users.crowd
        pause_factor = self._crowd / speed
        self.scripts = Scripts(users, np.random.default_rng([*seed, 0]), pause_factor, library)
        # A schedule that changes the users' pace changes it all the time, so that no step can keep its own.
        is_paced = pacing == "exact" or (pacing and users.crowd != AS_MANY_AS_NEEDED)
        self.horizon = 0 if is_paced else round(users.horizon * pause_factor * 1e9)
        keeps_time = self.horizon or self.scripts.prompt.any() or self.scripts.waits.any()
        self.retimed = bool(keeps_time and users.pauses and pacing != "exact")
        self.copies = max(min(math.ceil(self._crowd - 1e-3), _MOST_COPIED // users.steps), 1)
        self.steps, self.sessions = self.copies * users.steps, self.copies * users.keys
        holder = users.pool or users.openings
        self.catalogue = Catalogue(holder.population, (*seed, 1)) if holder and holder.population else None
        self.states, self.trait_rows = users.machine.states, users.trait_rows
        self.sizes = self.catalogue.traits[:, 0] if self.catalogue else np.zeros(1)
        self.ranked = [(each, Tables(each.whole), Tables(each.laws)) for each in users.amounts if each.whole]
        self._made = np.zeros(int(np.clip(_KEPT_STEPS // self.steps, 2, _MOST_LAYOUTS)), bool)
        laid = np.zeros((6, len(self._made) * self.steps), np.int32)  # which takes no memory until it is written
        self.ranks, self.rows, self.owners, self.traits, self.slots, self.generations = laid

    def __len__(self) -> int:
        """The slots of sessions. Those of two epochs can be alive at once."""
        return 2 * self.sessions

    def layout(self, number: int) -> slice:
        """Where the layout of any number lies."""
        number %= len(self._made)
        place = slice(number * self.steps, (number + 1) * self.steps)
        if not self._made[number]:
            self._lay_out(number, place)
            self._made[number] = True
        return place

    def _lay_out(self, number: int, place: slice) -> None:
        scripts, random = self.scripts, np.random.default_rng([*self.seed, 2, number])
        counts = self.copies * scripts.sessions
        classes = np.repeat(np.arange(len(counts)), counts)
        lengths, chosen = scripts.lengths[classes], ranges(random.integers(scripts.choices), counts)
        rows = ranges(scripts.starts[classes] + chosen % scripts.choices[classes] * lengths, lengths)
        steps, firsts = scripts.steps[rows], np.cumsum(lengths) - lengths
        turns, cuts = self._turns(rows, steps, lengths, random)
        ranks = np.empty(len(rows), np.int64)
        ranks[by_rank := sorted_rows((turns * 2**31).astype(np.int64))[0]] = np.arange(len(rows))
        slots, generations = self._keys(number, rows, steps, by_rank)
        del turns, by_rank
        arrivals = np.empty(len(lengths), np.int64)
        arrivals[np.argsort(ranks[firsts])] = np.arange(len(lengths))
        if self.retimed:
            anchors, offsets = steps > 0, scripts.offsets[rows]
            if self.horizon:
                anchors = np.diff(offsets // self.horizon, prepend=0) > 0
                pauses = np.diff(offsets, prepend=0) / (self.horizon * self.users.patience / self.users.horizon or 1)
                # A session that lasts throughout would else have too small a share of a busy stream.
                is_lasting = np.repeat(offsets[firsts + lengths - 1] > _LASTING * self.horizon, lengths)
                anchors |= (pauses > 1) | (is_lasting & (pauses > _RESTING) & (scripts.distances[rows] > _FAR))
            anchors[firsts] = anchors[cuts] = True
            anchors &= ~scripts.prompt[rows]
            ranks = ranks[np.maximum.accumulate(np.arange(len(rows)) * anchors)]
        order, self.ranks[place] = sorted_rows(ranks)
        self.rows[place], self.owners[place] = rows[order], np.repeat(arrivals, lengths)[order]
        if self.trait_rows.size:
            self.traits[place] = np.repeat(self._traits(scripts.kinds[classes], random), lengths)[order]
        if self.catalogue:
            self.slots[place], self.generations[place] = slots[order], generations[order]

    def _turns(
        self, rows: np.ndarray, steps: np.ndarray, lengths: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where each step falls on the circle, and the rows at which sessions go on after passing the epoch's end.

        Such a session has its first part at the epoch's start and the rest at its end, with one long pause between.
        So every session is whole, and yet a stream is as busy with them at its start as later.
        """
        firsts = np.cumsum(lengths) - lengths
        lasts, starts = firsts + lengths - 1, random.random(len(lengths))
        turns = sums_within(self.scripts.distances[rows], steps) * (self._crowd / self.steps)
        turns /= np.repeat(np.maximum(turns[lasts] * (1 + 1 / lengths), 1), lengths)  # one turn at most
        is_past = turns >= np.repeat(1 - starts, lengths)
        cuts = np.flatnonzero(is_past & ~np.roll(is_past & (self.scripts.left[rows] > 0), 1))
        cut, later = np.flatnonzero(is_past[lasts]), np.zeros(len(lengths))
        later[cut] = starts[cut] + turns[cuts - 1] - turns[lasts[cut]]
        starts[cut] += turns[cuts] - 1
        return turns + np.where(is_past, np.repeat(later, lengths), np.repeat(starts, lengths)), cuts

    def _keys(
        self, number: int, rows: np.ndarray, steps: np.ndarray, by_rank: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Steps take keys from the catalogue in order of rank, and their session may ask for them again."""
        slots, generations = np.zeros((2, len(rows)), np.int32)
        if self.catalogue is None:
            return slots, generations
        origins = self.scripts.origins[rows] if self.users.pool else steps
        lanes = -1 - self.states.objects[self.scripts.states[rows]] if self.users.pool else np.zeros_like(rows)
        takers = by_rank[((origins == 0) & (lanes >= 0))[by_rank]]
        slots[takers], generations[takers] = Walk(self.catalogue, number).take(lanes[takers])
        sources = np.arange(len(rows)) - origins
        return slots[sources], generations[sources]

    def _traits(self, kinds: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Each kind's rows of traits, dealt out evenly to its sessions."""
        sizes = np.array([len(kind.traits) for kind in self.users.kinds])
        numbers = ranges(np.zeros_like(sizes), np.bincount(kinds)) + random.random(len(sizes))[kinds]
        shares = (numbers / np.bincount(kinds)[kinds])[np.argsort(kinds + random.random(len(kinds)))]
        return (np.cumsum(sizes) - sizes)[kinds] + (shares * sizes[kinds]).astype(np.int64)

    def turnovers(self, slots: np.ndarray, epochs: np.ndarray) -> np.ndarray:
        """How many keys these slots of the catalogue have had in the epochs before."""
        assert self.catalogue is not None
        laps = self.copies / self.users.pool.factor if self.users.pool else self.copies
        return (epochs * laps * self.catalogue.turnover[slots] + slots * GOLDEN % 1).astype(np.int64)
