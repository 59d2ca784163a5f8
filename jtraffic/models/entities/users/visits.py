"""The sessions of one stream, on the clock of the inner model's events."""

import numpy as np

from jtraffic.models.entities.catalogue import GOLDEN
from jtraffic.models.entities.rows import Columns, Rows, Split, joined, scrambled, sorted_rows, sums_within
from jtraffic.models.entities.users.epochs import Epochs
from jtraffic.models.entities.users.flows import SMALL_PACKET, Flow, small_controls
from jtraffic.models.entities.users.machine import OWN_SIZE
from jtraffic.trace import SOURCE


class Crowd(Epochs):
    """What the streams of one seed share."""

    def stream(self, number: int) -> "Visits | Split":
        each = [Visits(self, number, clock) for clock in range(len(self.periods))]
        return Split([own.add for own in each], self.users.clocks_of, self.retimed) if each[1:] else each[0]


class Visits:
    """Takes the events of one clock in any blocks, and gives the steps that are sure to be next."""

    def __init__(self, crowd: Crowd, stream: int, clock: int) -> None:
        self._crowd, self._stream, self._random = crowd, stream, np.random.default_rng([*crowd.seed, 3, stream, clock])
        self._first, self._period = int(crowd.periods[:clock].sum()), int(crowd.periods[clock])
        self._events, self._ready = 0, np.zeros(0, np.int64)  # for each session, the time of its latest step
        self._coming = np.zeros((3, 0), np.int64)  # the time, the place in the layouts, and the epoch of steps
        self._displaced, self._unused = np.zeros(0), list[Columns]()

    def add(self, events: Rows) -> Rows:
        crowd, times, found, done = self._crowd, events.times, [self._coming], 0
        while done < len(times):
            epoch, rank = divmod(self._events, self._period)
            if rank == 0 and crowd.retimed:
                self._ready = np.zeros(crowd.sessions, np.int64)
            clock, rank = times[done : done + self._period - rank], rank + self._first
            layout = crowd.layout(self._stream + int(scrambled(np.array([epoch]))[0]))
            ends = np.searchsorted(crowd.ranks[layout], np.array([rank, rank + len(clock)], np.int32))
            places = np.arange(*(layout.start + ends))
            own = self._times(places, clock[crowd.ranks[places] - rank]) if crowd.retimed and len(places) else clock
            found.append(np.stack([own[: len(places)], places, np.full(len(places), epoch)]))
            done, self._events = done + len(clock), self._events + len(clock)
        steps, channels, now = np.concatenate(found, axis=1), events.channels, events.now
        if crowd.retimed:
            channels, due = joined([*self._unused, channels]), np.flatnonzero(steps[0] <= now)
            due, room = due[np.argsort(steps[0, due], kind="stable")], len(next(iter(channels.values())))
            if len(due) > room:  # a step waits for an event to take its other channels from
                now, due = int(steps[0, due[room]]), due[:room]
            self._unused = [{name: values[len(due) :] for name, values in channels.items()}]
            channels = {name: values[: len(due)] for name, values in channels.items()}
            steps, self._coming = steps.take(due, axis=1), np.delete(steps, due, axis=1)
        return self._described(Rows(steps[0], dict(channels), {}, now), steps[1], steps[2])

    def _times(self, places: np.ndarray, clock: np.ndarray) -> np.ndarray:
        """An anchor comes at its event of the clock, or as soon after as its session is ready for it."""
        crowd, rows = self._crowd, self._crowd.rows[places]
        firsts = np.flatnonzero(np.diff(crowd.ranks[places], prepend=-1))
        lengths, offsets = np.diff(firsts, append=len(places)), crowd.scripts.offsets[rows]
        order, owners = sorted_rows(crowd.owners[places[firsts]].astype(np.int64))
        spans = (offsets[firsts + lengths - 1] - offsets[firsts])[order]
        waits = crowd.scripts.waits[rows[firsts]][order]
        numbers = np.arange(len(order))
        turns = numbers - np.maximum.accumulate(numbers * (np.diff(owners, prepend=-1) > 0))
        # Less the time that the session has needed so far, a start is the running maximum of what the clock offers.
        needed = sums_within(spans + waits, turns) - spans
        starts, reach = np.maximum(clock[firsts][order] - needed, self._ready[owners]), 1
        if needed.any():
            while len(later := np.flatnonzero(turns >= reach)):
                starts[later], reach = np.maximum(starts[later], starts[later - reach]), 2 * reach
        starts += needed
        lasts = np.append(turns[1:] == 0, True)
        self._ready[owners[lasts]] = (starts + spans)[lasts]
        starts[order] = starts.copy()
        return np.repeat(starts - offsets[firsts], lengths) + offsets

    def _described(self, found: Rows, places: np.ndarray, epochs: np.ndarray) -> Rows:
        crowd, users, scripts, channels, keys = self._crowd, self._crowd.users, self._crowd.scripts, *found[1:3]
        rows, owners = crowd.rows[places].astype(np.int64), crowd.owners[places]
        keys["session_slot"], keys["session_generation"] = owners + (epochs & 1) * crowd.sessions, epochs >> 1
        traits = crowd.trait_rows[crowd.traits[places]].T
        channels |= zip(users.traits, traits[len(traits) - len(users.traits) :], strict=True)
        channels |= {name: values[rows] for name, values in scripts.values.items()}
        chances = self._random.random((len(rows), len(crowd.ranked) + users.flows)).T
        for (amount, whole, tables), ties in zip(crowd.ranked, chances, strict=False):
            groups = (scripts.states if amount.by_state else scripts.step_kinds)[rows]
            channels[amount.channel] = tables.at(groups, whole.chances(channels[amount.channel], ties))
        slots, generations = crowd.slots[places].astype(np.int64), crowd.generations[places].astype(np.int64)
        if crowd.catalogue and epochs.any():
            generations += (epochs * crowd.turnover[slots] + slots * GOLDEN % 1).astype(np.int64)
        if pool := users.pool:
            if pool.factor > 1:  # each session asks for the common objects of one catalogue
                generations += (owners * GOLDEN % 1 * pool.factor).astype(np.int64) * (slots < pool.common)
            keys["object_slot"], keys["object_generation"] = slots, generations
            channels |= {name: crowd.object_traits[slots, column] for column, name in enumerate(pool.kept, 1)}
            channels |= {name: values[places] for name, values in crowd.lives.items()}
            if users.machine.sizes:
                channels["size"] = np.where(channels["size"] == OWN_SIZE, crowd.sizes[slots], channels["size"])
        if drawn := [amount.channel for amount in users.amounts if amount.whole is None]:
            keys["turn"] = scripts.steps[rows]
            keys["thought"] = scripts.offsets[rows] - scripts.offsets[rows - 1] - scripts.waits[rows]
            keys |= {f"before {name}": scripts.values[name][rows - 1] * (keys["turn"] > 0) for name in drawn}
        if (openings := users.openings) and crowd.catalogue:
            blocks, keys["family"], keys["family_blocks"] = crowd.catalogue.traits[slots].astype(np.int64).T
            keys["opening"], keys["opening_blocks"] = generations * len(crowd.catalogue) + slots, blocks
            channels[openings.channel] += blocks * openings.block
            keys[f"before {openings.channel}"] += blocks * openings.block * (keys["turn"] > 0)
        if users.flows:
            flow, stages = Flow(*traits[: len(Flow._fields)]), scripts.stages[rows]
            if "size" in channels:
                channels["size"], self._displaced = small_controls(channels["size"], stages, self._displaced)
            keys |= {"protocol": flow.protocol, "port": flow.port, "client": flow.client, "server": flow.server}
            keys["reply"] = _replies(flow, scripts.senders[rows], channels, chances[-1], users.grouped)
            keys["stage"] = stages
        return found


def _replies(flow: Flow, senders: np.ndarray, channels: Columns, chances: np.ndarray, grouped: bool) -> np.ndarray:
    """Whether the server sends each packet. In a fit by groups, this and the packet's source are made to agree."""
    small = "size" in channels and channels["size"] < SMALL_PACKET
    replies = 100 * chances < np.where(small, flow.small_replies, flow.large_replies)
    if grouped:
        sent, answered = channels[SOURCE] == flow.sent, channels[SOURCE] == flow.answered
        replies = np.where(sent != answered, answered, replies)
    replies = np.where(senders < 0, replies, senders > 0)
    if grouped:
        channels[SOURCE] = np.where(replies, flow.answered, flow.sent)
    return replies
