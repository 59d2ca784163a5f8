"""Sessions as a model file holds them."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jtraffic import limits
from jtraffic.engine.parameters import Part, count, require
from jtraffic.models.entities.population import Population
from jtraffic.models.entities.rows import Columns
from jtraffic.models.entities.users.flows import Flow
from jtraffic.models.entities.users.laws import Laws
from jtraffic.models.entities.users.machine import MOST_KINDS, PACES, Machine
from jtraffic.trace import SOURCE

# The paces of a return to an object, of one to the last object or to a favourite, and of an answer in a handshake.
RETURN, REPEAT, PROMPT = range(PACES, PACES + 3)
# A return starts a run, or goes on with one: to any object, to the same again, or to the one that came next before.
APART, JUMP, SAME, NEXT = range(4)
AS_MANY_AS_NEEDED = 0.0  # in place of a factor on the users: whatever keeps their pauses at the stream's rate
MOST_STEPS = 2**27  # in an epoch


class Kind(NamedTuple):
    """Sessions that are alike.

    Attributes:
        lengths: Pairs of a number of steps, and how many sessions of the trace took about that many.
        returns: For each pair, the mean number of its steps that ask for an object again.
        traits: An even sample of what they keep for life.
        clock: The number of the clock whose events they come at.
    """

    lengths: tuple[tuple[int, int], ...]
    returns: tuple[float, ...]
    traits: tuple[tuple[int, ...], ...]
    clock: int = 0


class Amount(Part):
    """A numeric channel that depends on the session.

    With `whole`, which is the channel's law over all steps, an event keeps the rank that the inner model gave it, and
    takes the value of that rank in its group. Otherwise the session draws the values, by its kind and by whether the
    step is its first.

    Attributes:
        by_state: Whether the groups of ranks are states. Otherwise they are kinds.
        carried: The channels of the step before, which a draw is added to. So a prompt holds its history.
        limits: The least and the greatest value of a drawn channel.
        wait: The seconds for each unit of the channel before the next step can come, as while an answer is written.
    """

    channel: str = eqx.field(static=True)
    laws: Laws
    whole: Laws | None = None
    by_state: bool = eqx.field(static=True, default=False)
    carried: tuple[str, ...] = eqx.field(static=True, default=())
    limits: tuple[float, float] = eqx.field(static=True, default=(0.0, 0.0))
    wait: float = eqx.field(static=True, default=0.0)

    def check(self) -> None:
        low, high = self.limits
        require(isinstance(self.laws, Laws) and low <= high and self.wait >= 0, "a session's amount is not valid")


class Pool(Part):
    """The objects of journeys. The common ones are states, and the others are the keys of `population`.

    Attributes:
        traits: For each common object, its size and then its values of the channels in `kept`, such as a TTL.
        lags: For each kind, how many new objects a session has had since the one that it returns to.
        appeal: For each state, the weight with which a session returns to it.
        habits: For each kind, the shares of its returns that are `APART`, a `JUMP`, the `SAME` and the `NEXT`,
            and then the share that go to the session's first object instead, as to a feed that it polls.
        breaks: The weight with which a run of returns comes before a move of each pace, and at a session's end.
        lives: The states that an object goes through, whichever sessions ask for it.
        factor: How many catalogues like the trace's the sessions are shared among.
    """

    column: str = eqx.field(static=True)
    traits: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    population: Population | None
    lags: Laws
    appeal: tuple[float, ...] = eqx.field(static=True)
    habits: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    breaks: tuple[float, ...] = eqx.field(static=True)
    kept: tuple[str, ...] = eqx.field(static=True, default=())
    lives: Machine | None = None
    factor: float = eqx.field(static=True, default=1.0)
    role = "object"

    @property
    def common(self) -> int:
        return len(self.traits)

    @property
    def keys(self) -> int:
        return round(self.common * max(self.factor, 1)) + (self.population.keys if self.population else 0)

    def check(self) -> None:
        require(isinstance(self.column, str) and self.column, "objects need the name of their column")
        require(min(self.appeal) > 0 and 0 < self.factor <= 2**20, "the appeal or the factor of objects is not valid")
        fits = np.shape(self.habits)[1:] == (5,) and len(self.breaks) == PACES + 1 and min(self.breaks) > 0
        require(fits, "the habits of sessions that return to objects are not valid")
        rows = [*self.traits, *(self.population.cohorts[0].traits if self.population else ())]
        fits = np.shape(rows)[1:] == (1 + len(self.kept),) and np.min(rows) >= 0
        require(fits, "an object's traits are its size and the channels that it keeps")


class Openings(Part):
    """The texts that conversations start with, such as system prompts and documents, in blocks of `block` tokens.

    The traits of each key are its blocks, the number of its family, and the blocks that it has in common with that.
    """

    channel: str = eqx.field(static=True)
    block: int = eqx.field(static=True)
    population: Population

    def check(self) -> None:
        count("the tokens in a block", self.block, 1, limits.PROMPT_TOKENS)
        fits = self.population.lanes == 1 and len(self.population.cohorts[0].traits[0]) == 3
        require(fits, "an opening needs its blocks and its family")


class Users(Part):
    """The sessions of the column `column`.

    Attributes:
        rows: The fields of each `Kind`.
        traits: The text channels that a session keeps for life. The traits of `flows` start with those of a `Flow`.
        distances: By kind and pace, the events of other sessions between two steps.
        pauses: The same in seconds, if the trace has times.
        edges: The sizes between the usual requests and the bands of bulky ones.
        clocks: For each band, the clock that each source's events belong to. With one number all events are one clock.
        grouped: Whether the direction of a flow's packet goes with its source, in a fit by groups.
        horizon: The seconds for which a session keeps its own time. Then it waits for an event of the inner model.
        patience: The longest pause that it takes in its own time. So users come back when others do.
        crowd: How many times the trace's users there are.
        speed: By which the inner model's own rate has been raised since the fit, as a calendar's is.
        implied: Whether the sessions were inferred from hashes. Only formats with hashes then have them.
    """

    column: str = eqx.field(static=True)
    rows: tuple[tuple[Any, ...], ...] = eqx.field(static=True)
    traits: tuple[str, ...] = eqx.field(static=True)
    machine: Machine
    distances: Laws
    pauses: Laws | None
    amounts: tuple[Amount, ...] = ()
    pool: Pool | None = None
    openings: Openings | None = None
    flows: bool = eqx.field(static=True, default=False)
    edges: tuple[float, ...] = eqx.field(static=True, default=())
    clocks: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=((0,),))
    grouped: bool = eqx.field(static=True, default=False)
    horizon: float = eqx.field(static=True, default=0.0)
    patience: float = eqx.field(static=True, default=0.0)
    crowd: float = eqx.field(static=True, default=1.0)
    speed: float = eqx.field(static=True, default=1.0)
    implied: bool = eqx.field(static=True, default=False)

    @property
    def kinds(self) -> list[Kind]:
        return [Kind(*row) for row in self.rows]

    @property
    def keys(self) -> int:
        """How many the trace had."""
        return sum(sessions for kind in self.kinds for _, sessions in kind.lengths)

    @property
    def steps(self) -> int:
        return sum(length * sessions for kind in self.kinds for length, sessions in kind.lengths)

    @property
    def channels(self) -> tuple[str, ...]:
        """Those that the sessions set."""
        of_objects = (*self.pool.kept, *(self.pool.lives.channels if self.pool.lives else ())) if self.pool else ()
        sourced = (SOURCE,) if self.grouped else ()
        return *self.traits, *self.machine.channels, *(each.channel for each in self.amounts), *of_objects, *sourced

    def clocks_of(self, channels: Columns) -> np.ndarray:
        bands = np.searchsorted(self.edges, channels["size"]) if self.edges else 0
        return np.array(self.clocks)[bands, channels[SOURCE].astype(int) if self.clocks[0][1:] else 0]

    @property
    def trait_rows(self) -> np.ndarray:
        return np.array([row for kind in self.kinds for row in kind.traits], np.int64)

    def check(self) -> None:
        require(isinstance(self.column, str) and self.column, "sessions need the name of their column")
        count("the kinds of session", len(self.rows), 1, MOST_KINDS)
        for kind in self.kinds:
            possible = all(0 <= x <= length - 1 for (length, _), x in zip(kind.lengths, kind.returns, strict=True))
            require(kind.lengths and kind.traits and possible, "a kind needs lengths and traits")
            for number in (number for pair in kind.lengths for number in pair):
                count("a kind's count", number, 1, MOST_STEPS)
        count("the steps of all sessions", self.steps, 1, MOST_STEPS)
        fits = self.trait_rows.shape[1] == len(self.traits) + self.flows * len(Flow._fields)
        require(fits and (self.trait_rows >> 16 == 0).all(), "the traits of sessions are not valid")
        paced = min(self.horizon, self.patience) >= 0 and 0 <= self.crowd <= 1e12 and self.speed > 0
        require(paced, "the users or their pace are out of range")
        used, fits = np.unique(self.clocks).tolist(), len(self.clocks) == len(self.edges) + 1
        fits &= used == sorted({kind.clock for kind in self.kinds}) == [*range(len(used))]
        require(fits and (self.machine.sizes or not self.edges), "each band needs clocks, and each clock sessions")
        drawn = [amount.channel for amount in self.amounts if amount.whole is None]
        known = all(set(amount.carried) <= set(drawn) for amount in self.amounts)
        require(known and (not self.openings or self.openings.channel in drawn), "an amount rests on one not drawn")
        if pool := self.pool:
            objects, lanes = self.machine.states.objects, pool.population.lanes if pool.population else 0
            valid = len(pool.appeal) == len(objects) and -lanes <= objects.min() <= objects.max() < pool.common
            require(valid and len(pool.habits) == len(self.rows), "a state has an object that the pool lacks")
