"""What sessions ask for: common objects that follow one another, rare ones from a pool, and returns to their own."""

import dataclasses

import numpy as np
import polars as pl

from jtraffic.fitting.entities.cohorts import fit_population
from jtraffic.fitting.entities.lives import kept_numbers
from jtraffic.fitting.entities.steps import Channels, Steps, as_rows, fit_laws, fit_machine, packed
from jtraffic.models.entities.population import octaves
from jtraffic.models.entities.users import machine
from jtraffic.models.entities.users.machine import ANY_SIZE, LEVEL_SHIFT, MOST_STATES, OWN_SIZE, PACES, WIDEST, Machine
from jtraffic.models.entities.users.parts import APART, JUMP, NEXT, REPEAT, RETURN, SAME, Pool, Users
from jtraffic.models.entities.users.scripts import Scripts
from jtraffic.stats.reuse import SEVERAL, Audiences, History, numbered

_MOST_COMMON, _MOST_LANES = 2000, 64
_LEAST_GAIN = 0.05  # in the share of steps that are returns or common moves, over objects in random order
_BULKY = 4  # times the mean size
_FAVOURED = 4  # returns
_NEAR = 3  # places by which a return may miss the next object, since a browser asks for several at once
_ROUNDS, _ROUND_STEPS = 6, 2**17
# The rounds that also change how often sessions leave the known moves. On three web logs, none left the hit rate 2
# points off, and all of them broke up the pages.
_LEAVING_ROUNDS = 2


def has_journeys(steps: Steps, objects: np.ndarray) -> bool:
    """Whether what a session asks for has to do with what it has asked for, beyond what is popular at the time."""

    def explained(objects: np.ndarray) -> np.ndarray:
        frame = pl.DataFrame({"owner": steps.owners, "object": objects, "before": steps.before(objects, -1)})
        shared = (pl.col("owner").n_unique().over("object", "before") >= SEVERAL) & (pl.col("before") >= 0)
        return frame.select(shared=shared, back=~pl.struct("owner", "object").is_first_distinct()).mean().to_numpy()

    shuffled = np.random.default_rng(0).permutation(objects[steps.rows])
    return bool(abs(explained(objects[steps.rows]) - explained(shuffled)).max() > _LEAST_GAIN)


class Journeys:
    """The objects of a trace's sessions.

    Attributes:
        is_return: For each row of the trace, whether its session has had its object.
        is_favourite: Whether most of its session's returns, and many, are to its object. A model asks for that first.
        kept: The numeric channels that stay with an object.
    """

    def __init__(
        self, column: str, objects: History, owners: np.ndarray, channels: Channels, labelled: tuple[str, ...]
    ) -> None:
        """All text channels among `channels` are `labelled`, which means that the states set them."""
        self._column, self._objects, self._labelled = column, objects, labelled
        self._sizes, self._is_sized = channels.get("size", np.zeros(len(owners))), "size" in channels
        self.kept = kept_numbers(objects, channels, labelled)
        self._traits = np.column_stack([objects.usual(self._sizes), *self.kept.values()])
        shared = Audiences(objects, owners, [channels[name] for name in labelled])
        self.is_return, self._common = shared.is_return, shared.ranked[: min(shared.common, _MOST_COMMON)]
        self._numbers = np.argsort(shared.ranked)  # of each object
        pairs = History(owners * len(objects.counts) + objects.keys)
        sessions, returns = owners[pairs.firsts], pairs.counts - 1
        favoured = (returns >= _FAVOURED) & (2 * returns > np.bincount(sessions, returns)[sessions])
        self.is_favourite = favoured[pairs.keys]
        self._labels, self._combinations = numbered([channels[name] for name in labelled], len(owners))
        # A rare object's lane goes with its labels, with how often sessions come back to it, and with its size if that
        # is large. A few such objects can make most of the bytes, which a sample of all sizes would miss.
        bulk = octaves(self._traits[:, 0] / (_BULKY * self._sizes.mean() or 1))
        habits = [objects.usual(self._combinations), (octaves(objects.counts / shared.sizes) + 1) // 2, (bulk + 1) // 2]
        lanes = np.zeros(len(bulk), np.int64)
        self._population, rare = None, self._numbers >= len(self._common)
        if rare.any():
            lanes[rare] = np.minimum(numbered([own[rare] for own in habits], rare.sum())[1], _MOST_LANES - 1)
            pooled = History(objects.keys[rows := np.flatnonzero(rare[objects.keys] & ~self.is_return)])
            keys = objects.keys[rows[pooled.firsts]]
            self._population = fit_population(pooled, lanes[keys], self._traits[keys])
        self._numbers[rare] = -1 - lanes[rare]

    def fit(self, steps: Steps, kinds: np.ndarray, count: int, ranks: np.ndarray) -> tuple[Machine, Pool, np.ndarray]:
        """The machine, the pool and each step's pace, for `count` kinds. The rest is as for `fit_machine`."""
        is_later = self.is_return[steps.rows] | ~self.is_favourite[steps.rows]
        steps = steps._replace(rows=steps.rows[np.lexsort((is_later, steps.owners))])
        back, (rows, states) = self.is_return[steps.rows], self._states(steps.rows)
        news = Steps.of(np.flatnonzero(~back), steps.owners[~back])
        walked, own = fit_machine(news, kinds[:, ~back], states[~back], rows, self._labelled, ranks[~back])
        kinds, clocks = kinds
        places, varied = walked.states.places[states], walked.states.sizes[states] == ANY_SIZE
        returns = pl.DataFrame({"code": machine.return_contexts(clocks[back], places[back]), "state": states[back]})
        moves = walked.moves + packed(returns.group_by("code", "state").len("weight").with_columns(pace=0))
        sizes = fit_laws(self._sizes[steps.rows][varied], states[varied]) if self._is_sized else None
        self._news = np.bincount(states[~back], minlength=len(rows)) / len(back)
        self._returns = np.bincount(places[back], minlength=walked.states.places.max() + 1) / len(back)

        # Each step's object is known by its place among all the sessions' new objects.
        targets = History(steps.owners * len(self._numbers) + self._objects.keys[steps.rows]).keys
        move, plain = targets - steps.before(targets), back & ~self.is_favourite[steps.rows]
        habits = np.select([steps.before(back) == 0, move == 0, abs(move - 1) <= _NEAR], [APART, SAME, NEXT], JUMP)
        paces = np.where(~back | (plain & (habits == NEXT)), own[targets], REPEAT)
        paces[plain & (habits < SAME)] = RETURN
        shares = np.bincount(4 * kinds[plain] + habits[plain], minlength=4 * count).reshape(-1, 4) + 1e-3
        favoured = np.bincount(kinds, back & ~plain, count) / np.maximum(np.bincount(kinds, back, count), 1)
        shares = np.column_stack([shares / shares.sum(axis=1, keepdims=True), favoured]).round(3)
        ahead, is_broken = np.where(news.left > 0, np.roll(own, -1), PACES), np.roll(back, -1)[~back]
        among = np.bincount(steps.owners, back)[news.owners] > 0
        breaks = (np.bincount(ahead, is_broken, PACES + 1) + 0.5) / (np.bincount(ahead, among, PACES + 1) + 1)
        lags = fit_laws((np.cumsum(~back) - 1 - targets)[paces == RETURN], kinds[paces == RETURN])
        appeal, traits, weights = (1.0,) * len(rows), as_rows(self._traits[self._common]), as_rows(breaks[None], 2)[0]
        pool = Pool(self._column, traits, self._population, lags, appeal, as_rows(shares), weights, tuple(self.kept))
        return dataclasses.replace(walked, moves=moves, sizes=sizes), pool, paces

    def _states(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A state is an object or a lane, with labels, and with the size that those usually have or else with any."""
        keys, combinations, sizes = self._objects.keys[rows], self._combinations[rows], self._sizes[rows]
        objects, variants = self._numbers[keys], History(keys * len(self._labels) + combinations)
        is_usual = (objects >= 0) & (sizes == variants.usual(sizes)[variants.keys])
        rules = np.select([sizes == self._traits[keys, 0], is_usual], [OWN_SIZE, sizes], ANY_SIZE)
        known, states = numbered([objects, rules, combinations], len(rows))
        if len(known) > MOST_STATES:  # the rarest variants give way to the commonest of their object
            _, commonest, owners = np.unique(known[:, 0], return_index=True, return_inverse=True)
            stays = np.arange(len(known)) < MOST_STATES - len(commonest)
            kept, states = np.unique(np.where(stays[states], states, commonest[owners[states]]), return_inverse=True)
            known = known[kept]
        places = machine.FIRST_PLACE + np.unique(known[:, 0], return_inverse=True)[1]
        return np.column_stack([places, known[:, :2], self._labels[known[:, 2].astype(int)]]), states

    def calibrated(self, users: Users) -> Users:
        """Weigh the objects until sessions ask for each, and return to each, as often as in the trace.

        A session passes over what it has had, which would leave the most popular objects short.
        """
        places = users.machine.states.places
        for number in range(_ROUNDS):
            scripts, pool = Scripts(users, np.random.default_rng(number), 1.0, _ROUND_STEPS), users.pool
            assert pool is not None
            # Each script stands for a share of its class's sessions.
            weights = np.repeat(scripts.sessions / scripts.choices, scripts.choices * scripts.lengths) / users.steps
            is_new, slack = scripts.origins == 0, 1 / users.steps
            news = (self._news + slack) / (np.bincount(scripts.states, weights * is_new, len(places)) + slack)
            made = np.bincount(places[scripts.states], weights * ~is_new, len(self._returns))
            returns = ((self._returns + slack) / (made + slack))[places]
            moves = _weighed(users.machine.moves, news.clip(0.3, 3) ** 0.8, number < _LEAVING_ROUNDS)
            (appeal,) = as_rows(pool.appeal * returns.clip(0.1, 10)[None] ** 0.7, 2)
            weighed, pool = dataclasses.replace(users.machine, moves=moves), dataclasses.replace(pool, appeal=appeal)
            users = dataclasses.replace(users, machine=weighed, pool=pool)
        return users


def _weighed(moves: tuple[tuple[int, ...], ...], factors: np.ndarray, may_leave: bool) -> tuple[tuple[int, ...], ...]:
    """With a factor on the moves to each state. With `may_leave`, passing on gets that of what it leads to."""
    wide = [x for row in moves if machine.BY_KIND <= row[0] >> LEVEL_SHIFT <= WIDEST for x in row[2:]]
    passing, found = np.average(factors[wide[0::3]], weights=wide[1::3]), []
    for row in moves:
        changed = list(row)
        if row[0] >> LEVEL_SHIFT <= WIDEST:
            changed[1] = round(row[1] * passing if may_leave else row[1])
            changed[3::3] = np.maximum(np.rint(factors[list(row[2::3])] * row[3::3]), 1).astype(int).tolist()
        found.append(tuple(changed))
    return tuple(found)
