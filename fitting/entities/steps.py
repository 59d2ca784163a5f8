"""A trace's events as the steps of its sessions, and the laws and the moves that they show."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jtraffic.models.entities.rows import ranges
from jtraffic.models.entities.users import machine
from jtraffic.models.entities.users.laws import LEVELS, Laws
from jtraffic.models.entities.users.machine import BY_KIND, MOST_STATES, NEARBY, PACES, WIDEST, Machine
from jtraffic.stats.reuse import SEVERAL, numbered

_MOST_LAWS, _LEAST_VALUES, _FEW_VALUES = 96, 12, 16  # laws of one number; values in each; different ones to be steps
_MOST_MOVES, _LEARNED_STEPS = 12_000, 2**19  # these bound the size of the file, and the time that a fit takes
_WEIGHT = 32  # of a step in the narrowest context that keeps its move, and in those that it passes on the way there
# Its weight in the wider contexts too. A walk comes to those more often than the trace did, and their own steps are
# odd ones. On three web logs this halved the error in what follows a page.
_SHARED_WEIGHTS = dict.fromkeys(range(1, NEARBY[1]), _WEIGHT) | {WIDEST: 1}

Channels = Mapping[str, np.ndarray]


class Steps(NamedTuple):
    """Some rows of a trace, session after session.

    Attributes:
        rows: Their numbers in the trace.
        owners: Each one's session, counted from 0.
        numbers: The steps of its session before it.
        lengths: The steps of each session.
    """

    rows: np.ndarray
    owners: np.ndarray
    numbers: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, owners: np.ndarray) -> "Steps":
        """From rows in any order in which each session's are in theirs."""
        order, lengths = np.argsort(owners, kind="stable"), np.bincount(owners)
        return cls(rows[order], owners[order], ranges(0, lengths), lengths)

    @property
    def left(self) -> np.ndarray:
        return self.lengths[self.owners] - self.numbers - 1

    def before(self, values: np.ndarray, first: float = 0, lag: int = 1) -> np.ndarray:
        return np.where(self.numbers >= lag, np.roll(values, lag), first)

    def sampled(self) -> "Steps":
        """Whole sessions, with about as many steps as a fit needs for laws and moves. The longest are cut short."""
        if len(self.rows) <= _LEARNED_STEPS:
            return self
        share, random = _LEARNED_STEPS / len(self.rows), np.random.default_rng(0)
        chances = np.clip(self.lengths / 1024 * share, share, 1)
        taken = np.where(random.random(len(chances)) < chances, np.ceil(self.lengths * share / chances), 0)
        kept = self.numbers < taken[self.owners]
        return Steps(self.rows[kept], self.owners[kept], self.numbers[kept], taken.astype(np.int64))


def leaders_of(parents: np.ndarray) -> np.ndarray:
    """The first row of each chain, in which a row names the one that it follows, and a first row names itself."""
    while not np.array_equal(earlier := parents[parents], parents):
        parents = earlier
    return parents


def fit_laws(values: np.ndarray, groups: np.ndarray | None = None) -> Laws:
    """A law for each of the largest groups, and one for all other values."""
    if not len(values):
        return Laws((), ((0,) * len(LEVELS),))
    groups = np.zeros(len(values), np.int64) if groups is None else groups
    counts = np.bincount(groups)
    largest = np.argsort(-counts, kind="stable")[:_MOST_LAWS]
    own = np.sort(largest[(counts[largest] >= _LEAST_VALUES) & (counts[largest] < len(values))]).tolist()
    known, rest = np.unique(values), values[~np.isin(groups, own)]
    parts = [*(values[groups == group] for group in own), rest if len(rest) else values]
    rows = np.array([np.quantile(part, LEVELS, method="inverted_cdf") for part in parts])
    stepped = len(known) <= _FEW_VALUES
    return Laws(tuple(own), as_rows(rows, 17 if stepped else 4), _tick(known), stepped)


def as_rows(table: np.ndarray, digits: int = 17) -> tuple[tuple[Any, ...], ...]:
    """As a model file holds a table: with so many digits, and with no point in a whole number."""
    rows = ([float(f"{value:.{digits}g}") for value in row] for row in table.tolist())
    return tuple(tuple(int(value) if value % 1 == 0 else value for value in row) for row in rows)


def _tick(values: np.ndarray) -> float:
    """The largest multiple of a microsecond that all are multiples of, or 0."""
    units = np.rint(values * 1e6)
    if abs(units).max() >= 2**53 or abs(units - values * 1e6).max() > 0.01:
        return 0.0
    return float(np.gcd.reduce(units.astype(np.int64))) / 1e6


def fit_machine(
    steps: Steps, kinds: np.ndarray, states: np.ndarray, rows: np.ndarray, labelled: tuple[str, ...], ranks: np.ndarray
) -> tuple[Machine, np.ndarray]:
    """The machine with these `rows` for its states, and the pace of each step.

    Each step counts for the narrowest context in which several sessions made its move, so that the contexts together
    keep how often each state comes. The two rows of `kinds` have each step's kind and clock, and `ranks` are those of
    the steps' pauses, from 0 to 1.
    """
    places = rows[states, 0].astype(np.int64)
    before = np.stack([steps.before(places, machine.START, lag + 1) for lag in range(machine.DEPTH)])
    codes, move = machine.contexts(kinds[0], kinds[1], steps.left, before), ("code", "state")
    frame = pl.DataFrame({"state": states, "owner": steps.owners, "rank": ranks})

    def audiences(codes: np.ndarray) -> np.ndarray:
        """How many sessions made each step's move, in the context of any of these rows."""
        stacked = pl.concat([frame.with_columns(code=own) for own in codes])
        return stacked.select(pl.col("owner").n_unique().over(move)).to_numpy().reshape(codes.shape)

    narrow, wide = (map(audiences, own[:, None]) for own in (codes[: NEARBY[0]], codes[BY_KIND:]))
    sessions = np.vstack([*narrow, audiences(before), *wide])
    for several in SEVERAL * 2 ** np.arange(20):
        moves, paces, is_open = [], np.zeros(len(states), np.int64), np.ones(len(states), bool)
        is_first = (steps.numbers == 0) & (several == SEVERAL)  # where a session starts is no move
        for level, own in enumerate(codes):
            kept = (sessions[level] >= several) | (level == WIDEST) | ((level == BY_KIND) & is_first)
            weights = _WEIGHT * is_open + _SHARED_WEIGHTS.get(level, 0) // np.where(kept, 1, 2)
            table = frame.with_columns(code=own, weight=weights, state=np.where(kept, states, -1))
            mean = (pl.col("rank") * pl.col("weight")).sum() / pl.col("weight").sum()
            table = table.with_columns(pace=(mean.over(move).fill_nan(0) * PACES).cast(pl.Int64).clip(0, PACES - 1))
            paces[is_open & kept], is_open = table["pace"].to_numpy()[is_open & kept], is_open & ~kept
            moves.append(table.group_by(move).agg(pl.sum("weight"), pl.first("pace")).filter(pl.col("weight") > 0))
        if pl.concat(moves).filter(pl.col("state") >= 0).height <= _MOST_MOVES + 2 * len(rows):
            break
    return Machine(labelled, as_rows(rows), packed(pl.concat(moves))), paces


def packed(moves: pl.DataFrame) -> tuple[tuple[int, ...], ...]:
    """The `moves` of a `Machine` from rows of a code, a state, a weight and a pace. The state -1 passes on."""
    found: dict[int, list[int]] = {}
    for code, state, weight, pace in moves.select("code", "state", "weight", "pace").sort("code", "state").iter_rows():
        row = found.setdefault(code, [code, weight if state < 0 else 0])
        if state >= 0:
            row += state, weight, pace
    return tuple(tuple(row) for row in found.values() if len(row) > 2)


def labelled_states(
    channels: Channels, labelled: tuple[str, ...], rows: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of states that differ in their labels or their rule for `sizes`, and the state of each of these rows."""
    known, states = numbered([sizes, *(channels[name][rows] for name in labelled)], len(rows))
    places = machine.FIRST_PLACE + np.arange(len(known))
    return np.column_stack([places, 0 * places, known])[:MOST_STATES], states % MOST_STATES
