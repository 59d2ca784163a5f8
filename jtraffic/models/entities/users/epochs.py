"""Sessions laid out in epochs, each of which has the trace's sessions once or several times over.

A session starts at a random point of a circle, whose one turn is the epoch, and its steps follow at their distances.
Reading round the circle gives each step a rank, which is the number of an event of the inner model. Some steps are
anchors, and come at the time of that event. The others follow their anchor by the session's own pauses.

The inner model's events may be several clocks, by their source and their size. Each has sessions and a circle of its
own, and its ranks count only its own events.
"""

import math
from collections.abc import Sequence

import numpy as np

from jtraffic.models.entities.catalogue import Catalogue, Walk
from jtraffic.models.entities.rows import ranges, sorted_rows, starts_of, sums_within
from jtraffic.models.entities.users.laws import Tables
from jtraffic.models.entities.users.machine import Walker
from jtraffic.models.entities.users.parts import AS_MANY_AS_NEEDED, Users
from jtraffic.models.entities.users.scripts import Scripts

_MOST_COPIED = 2**22  # steps in an epoch of more users. Past that, the epoch is shorter in time than the trace.
_LASTING, _FAR = 8, 12  # horizons in a session's life, and events in one of its pauses
_RESTING = 1 / 16  # of the patience: a shorter pause lies within a visit, however many events it holds
_DOMINANT = 1 / 4  # a session with this share of a clock's events makes its gaps, and so keeps no time of its own
_KEPT_STEPS, _MOST_LAYOUTS = 2**21, 1024


class Epochs:
    """Layouts of an epoch, each made when a stream first needs it. They lie end to end, in order of anchor.

    Attributes:
        steps: In an epoch.
        sessions: In an epoch.
        periods: Each clock's steps in an epoch. The ranks of one clock follow those of the one before.
        horizon: In nanoseconds.
        retimed: Whether any step comes at another time than its event of the inner model.
        catalogue: The keys of the pool or of the openings.
        object_traits: Those of the common objects, and then those of its keys.
        sizes: The first of these, which `--names` may replace.
        turnover: For each of them, the new keys that an epoch brings.
        ranked: The amounts that keep their ranks, each with its whole law and its laws by group.
        ranks: For each step of each layout, its anchor's rank. All that follows is laid out likewise.
        rows: Its step in the `scripts`.
        owners: Its session's number, in order of arrival.
        traits: Its session's row in `trait_rows`.
        slots: Its key's slot, counting the common objects and then the `catalogue`.
        generations: How many keys that slot had before in the epoch.
        lives: The channels that its object's life sets.
    """

    size_factor = 1.0  # sessions see their channels as they were before any scale

    def __init__(self, users: Users, seed: Sequence[int], speed: float, pacing: str) -> None:
        """`speed` is the factor on the trace's rate, and `pacing` is "scheduled" or "exact" under a schedule."""
        self.users, self.seed = users, tuple(seed)
        self._crowd = speed if users.crowd == AS_MANY_AS_NEEDED else users.crowd
        pause_factor = self._crowd / speed
        self.scripts = Scripts(users, np.random.default_rng([*seed, 0]), pause_factor)
        # A schedule that changes the users' pace changes it all the time, so that no step can keep its own.
        is_paced = pacing == "exact" or (pacing and users.crowd != AS_MANY_AS_NEEDED)
        self.horizon = 0 if is_paced else round(users.horizon * pause_factor * 1e9)
        keeps_time = self.horizon or self.scripts.prompt.any() or self.scripts.waits.any()
        self.retimed = bool(keeps_time and users.pauses and pacing != "exact")
        self.copies = max(min(math.ceil(self._crowd - 1e-3), _MOST_COPIED // users.steps), 1)
        self.steps, self.sessions = self.copies * users.steps, self.copies * users.keys
        self._clocks = np.array([kind.clock for kind in users.kinds])[self.scripts.kinds]  # of each class
        self.periods = self.copies * np.bincount(self._clocks, self.scripts.sessions * self.scripts.lengths).astype(int)
        pool, holder = users.pool, users.pool or users.openings
        self.catalogue = Catalogue(holder.population, (*seed, 1)) if holder and holder.population else None
        self.states, self.trait_rows = users.machine.states, users.trait_rows
        if pool:
            common = np.reshape(pool.traits, (pool.common, 1 + len(pool.kept))).astype(float)
            self.object_traits = np.vstack([common, self.catalogue.traits]) if self.catalogue else common
            self.sizes = self.object_traits[:, 0]
        self.turnover = np.zeros(pool.common if pool else 0, np.float32)
        if self.catalogue:
            laps = self.copies / (pool.factor if pool else 1)
            self.turnover = np.append(self.turnover, laps * self.catalogue.turnover)
        self._life = Walker(pool.lives) if pool and pool.lives else None
        self.ranked = [(each, Tables(each.whole), Tables(each.laws)) for each in users.amounts if each.whole]
        self._made = np.zeros(int(np.clip(_KEPT_STEPS // self.steps, 2, _MOST_LAYOUTS)), bool)
        laid = np.zeros((6, len(self._made) * self.steps), np.int32)  # which takes no memory until it is written
        self.ranks, self.rows, self.owners, self.traits, self.slots, self.generations = laid
        self.lives = {name: np.zeros(laid.shape[1]) for name in (pool.lives.channels if pool and pool.lives else ())}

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
        clocks, firsts = self._clocks[classes], starts_of(lengths)
        turns, cuts = self._turns(rows, lengths, self.periods[clocks], random)
        by_rank = by_turn = sorted_rows((turns * 2**31).astype(np.int64))[0]
        if len(self.periods) > 1:
            by_rank = by_turn[sorted_rows(np.repeat(clocks, lengths)[by_turn])[0]]
        ranks, arrivals = np.empty(len(rows), np.int64), np.empty(len(lengths), np.int64)
        ranks[by_rank] = np.arange(len(rows))
        arrivals[np.argsort(ranks[firsts])] = np.arange(len(lengths))
        if self.retimed:
            anchors = self._anchors(rows, lengths, clocks)
            anchors[firsts] = anchors[cuts] = True
            ranks = ranks[np.maximum.accumulate(np.arange(len(rows)) * (anchors & ~scripts.prompt[rows]))]
        order, self.ranks[place] = sorted_rows(ranks)
        self.rows[place], self.owners[place] = rows[order], np.repeat(arrivals, lengths)[order]
        if self.trait_rows.size:
            self.traits[place] = np.repeat(self._traits(scripts.kinds[classes], random), lengths)[order]
        if self.users.pool or self.catalogue:
            slots, generations = self._keys(number, rows, by_turn)
            self.slots[place], self.generations[place] = slots[order], generations[order]
        if self._life:
            keys = (generations.astype(np.int64) << 32 | slots)[by_turn]
            lives = self._life.lives(np.unique(keys, return_counts=True)[1], random)
            ages = np.argsort(by_turn[np.argsort(keys, kind="stable")])
            for name, values in lives.items():
                self.lives[name][place] = values[ages[order]]

    def _anchors(self, rows: np.ndarray, lengths: np.ndarray, clocks: np.ndarray) -> np.ndarray:
        """Which steps wait for an event of the clock, besides those at which a session starts or goes on."""
        if not self.horizon:
            return np.ones(len(rows), bool)
        offsets = self.scripts.offsets[rows]
        pauses = np.diff(offsets, prepend=0) / (self.horizon * self.users.patience / self.users.horizon or 1)
        # A session that lasts throughout would else have too small a share of a busy stream.
        is_lasting = np.repeat(offsets[np.cumsum(lengths) - 1] > _LASTING * self.horizon, lengths)
        is_resting = is_lasting & (pauses > _RESTING) & (self.scripts.distances[rows] > _FAR)
        is_bulky = ~np.isin(clocks, self.users.clocks[0])
        is_bound = np.repeat(is_bulky | (lengths > _DOMINANT * self.periods[clocks]), lengths)
        return (np.diff(offsets // self.horizon, prepend=0) > 0) | (pauses > 1) | is_resting | is_bound

    def _turns(
        self, rows: np.ndarray, lengths: np.ndarray, periods: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where each step falls on the circle, and the rows at which sessions go on after passing the epoch's end.

        Such a session has its first part at the epoch's start and the rest at its end, with one long pause between.
        So every session is whole, and yet a stream is as busy with them at its start as later.
        """
        lasts, starts, steps = np.cumsum(lengths) - 1, random.random(len(lengths)), self.scripts.steps[rows]
        # Each of a crowd's copies of the trace also puts its version of the session's own step in between.
        turns = self._crowd * sums_within(self.scripts.distances[rows], steps) + max(self._crowd - 1, 0) * steps
        turns /= np.repeat(periods, lengths)
        turns /= np.repeat(np.maximum(turns[lasts] * (1 + 1 / lengths), 1), lengths)  # one turn at most
        is_past = turns >= np.repeat(1 - starts, lengths)
        cuts = np.flatnonzero(is_past & ~np.roll(is_past & (self.scripts.left[rows] > 0), 1))
        cut, later = np.flatnonzero(is_past[lasts]), np.zeros(len(lengths))
        later[cut] = starts[cut] + turns[cuts - 1] - turns[lasts[cut]]
        starts[cut] += turns[cuts] - 1
        return turns + np.where(is_past, np.repeat(later, lengths), np.repeat(starts, lengths)), cuts

    def _keys(self, number: int, rows: np.ndarray, by_turn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Steps take keys from the catalogue in turn, and their session may ask for them again."""
        origins, pool, generations = self.scripts.origins[rows], self.users.pool, np.zeros(len(rows), np.int32)
        slots = self.states.objects[self.scripts.states[rows]] if pool else np.full(len(rows), -1)
        if self.catalogue:
            takers = by_turn[((origins == 0) & (slots < 0))[by_turn]]
            slots[takers], generations[takers] = Walk(self.catalogue, number).take(-1 - slots[takers])
            slots[takers] += pool.common if pool else 0
        sources = np.arange(len(rows)) - origins
        return slots[sources], generations[sources]

    def _traits(self, kinds: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Each kind's rows of traits, dealt out evenly to its sessions."""
        sizes = np.array([len(kind.traits) for kind in self.users.kinds])
        numbers = ranges(0, np.bincount(kinds)) + random.random(len(sizes))[kinds]
        shares = (numbers / np.bincount(kinds)[kinds])[np.argsort(kinds + random.random(len(kinds)))]
        return starts_of(sizes)[kinds] + (shares * sizes[kinds]).astype(np.int64)
