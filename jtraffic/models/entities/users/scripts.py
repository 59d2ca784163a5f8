"""A library of sessions, spelled out step by step, which all streams of one seed draw from."""

import numpy as np

from jtraffic.models.entities.rows import ranges, starts_of, sums_within
from jtraffic.models.entities.users.flows import Flow, etiquette, is_prompt
from jtraffic.models.entities.users.laws import Tables
from jtraffic.models.entities.users.machine import PACES, Walker, return_contexts
from jtraffic.models.entities.users.parts import APART, NEXT, PROMPT, REPEAT, RETURN, SAME, Amount, Pool, Users

_STEPS = 2**18  # in a library: a short trace's sessions are walked many times over, and a long one's share scripts
_MOST_SETS = 32
_CANDIDATES = 8  # among which a return chooses its moment, and its object


def pause_groups(kinds: np.ndarray, paces: np.ndarray) -> np.ndarray:
    return np.where(paces == PROMPT, 0, kinds) * (PROMPT + 1) + paces


class Scripts:
    """Scripts for each class of sessions, which is a kind and a length.

    Attributes:
        lengths: For each class, the steps of a session.
        sessions: For each class, how many sessions the trace had.
        kinds: Each class's kind.
        choices: How many scripts each class has.
        starts: The step at which each class's scripts start.
        steps: For each step, how many of its session's came before. All that follows is by step too.
        left: How many come after.
        states: Its state.
        origins: How many steps ago the session first had the step's object.
        values: The channels that the states set, and those that the sessions draw.
        distances: The events of other sessions since the session's last step.
        offsets: Nanoseconds since the session began.
        waits: Nanoseconds since the last step before which it cannot come.
        prompt: Whether it must follow the last step by its own pause.
    """

    def __init__(self, users: Users, random: np.random.Generator, pause_factor: float, steps: int = _STEPS) -> None:
        self._random, walker = random, Walker(users.machine, [kind.clock for kind in users.kinds])
        classes = [(*pair, number) for number, kind in enumerate(users.kinds) for pair in kind.lengths]
        self.lengths, self.sessions, self.kinds = np.array(classes, np.int64).T
        self.choices = np.ceil(self.sessions * min(steps / users.steps, _MOST_SETS)).astype(np.int64)
        self.starts = starts_of(self.choices * self.lengths)
        lengths, kinds = np.repeat(self.lengths, self.choices), np.repeat(self.kinds, self.choices)
        self.steps = ranges(0, lengths)
        self.left, self.step_kinds = np.repeat(lengths, lengths) - self.steps - 1, np.repeat(kinds, lengths)
        self.origins = self.steps  # a conversation has its opening from the start
        if users.pool:
            returns = np.repeat([x for kind in users.kinds for x in kind.returns], self.choices)
            paces = self._journeys(walker, users.pool, lengths, kinds, returns)
        else:
            self.states, paces = walker.walk(lengths, kinds, random)
        if users.flows:  # all flows of a kind have one protocol, and all are answered or none
            flow = Flow(*np.array([kind.traits[0][: len(Flow._fields)] for kind in users.kinds])[self.step_kinds].T)
            self.stages, self.senders = etiquette(flow, self.steps, self.left)
            paces[is_prompt(self.stages, self.left)] = PROMPT
        self.values, waits = walker.values(self.states, random), np.zeros(len(self.steps))
        for amount in (amount for amount in users.amounts if amount.whole is None):
            self.values[amount.channel] = self._drawn(amount)
            waits += amount.wait * self._before(amount.channel)
        groups, chances, later = pause_groups(self.step_kinds, paces), random.random(len(paces)), self.steps > 0
        self.distances, self.prompt = Tables(users.distances).at(groups, chances) * later, paces == PROMPT
        pauses = np.zeros(len(waits))
        if users.pauses:
            waits = np.ceil(waits / users.pauses.tick) * users.pauses.tick if users.pauses.tick else waits
            pauses = waits + Tables(users.pauses).at(groups, chances) * later
        self.waits, ticks = (np.rint(x * (1e9 * pause_factor)).astype(np.int64) for x in (waits, pauses))
        self.offsets = sums_within(ticks, self.steps)

    def _journeys(
        self, walker: Walker, pool: Pool, lengths: np.ndarray, kinds: np.ndarray, returns: np.ndarray
    ) -> np.ndarray:
        """Walk through objects that are new to each session, and put runs of returns between them. Gives the paces."""
        random = self._random
        counts = (returns + random.random(len(lengths))).astype(np.int64)
        news = lengths - counts
        walked, paces = walker.walk(news, kinds, random, fresh=True)
        owners, firsts = np.repeat(np.arange(len(lengths)), counts), starts_of(news)
        habits = (random.random((len(owners), 1)) > np.cumsum(pool.habits, axis=1)[kinds[owners], :NEXT]).sum(axis=1)
        habits[np.diff(owners, prepend=-1) > 0] = APART
        ahead = np.roll(paces, -1)
        ahead[firsts + news - 1] = PACES
        shape, runs = (len(owners), _CANDIDATES), np.arange(len(owners))
        offered = firsts[owners, None] + (random.random(shape) * news[owners, None]).astype(np.int64)
        after = self._chosen(offered, np.array(pool.breaks)[ahead])[np.maximum.accumulate(runs * (habits == APART))]
        had = after - firsts[owners] + 1
        lags = Tables(pool.lags).at(np.broadcast_to(kinds[owners, None], shape), random.random(shape))
        targets = self._chosen(after[:, None] - lags.astype(np.int64) % had[:, None], np.array(pool.appeal)[walked])
        leaders = np.maximum.accumulate(runs * (habits < SAME))
        targets = targets[leaders] - firsts[owners] + sums_within((habits == NEXT).astype(np.int64), runs - leaders)
        is_favoured = random.random(len(owners)) < np.array(pool.habits)[kinds[owners], -1]
        targets[is_favoured], habits[is_favoured] = 0, SAME
        targets = firsts[owners] + targets % had
        order = np.argsort(np.append(np.arange(len(walked)), after), kind="stable")
        back, latest = order >= len(walked), np.append(np.arange(len(walked)), targets)[order]
        self.states, self.origins = walked[latest], np.arange(len(back)) - np.flatnonzero(~back)[latest]
        codes = return_contexts(walker.clocks[self.step_kinds[back]], walker.states.places[self.states[back]])
        again = walker.draw(codes[None], random)[0]
        self.states[back] = np.where(again < 0, self.states[back], again)
        return np.append(paces, np.select([habits == NEXT, habits == SAME], [paces[targets], REPEAT], RETURN))[order]

    def _chosen(self, offered: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """One of each row. The first of several exponential clocks to ring is chosen in proportion to its rate."""
        winners = (self._random.exponential(size=offered.shape) / weights[offered]).argmin(axis=1)
        return offered[np.arange(len(offered)), winners]

    def _before(self, channel: str) -> np.ndarray:
        return np.roll(self.values[channel], 1) * (self.steps > 0)

    def _drawn(self, amount: Amount) -> np.ndarray:
        values = Tables(amount.laws).at(2 * self.step_kinds + (self.steps > 0), self._random.random(len(self.steps)))
        if amount.carried:
            values += sum(self._before(name) for name in amount.carried if name != amount.channel)
            values = sums_within(values, self.steps)
        return values.clip(*amount.limits)
