"""Choose for each request of a stream the earlier prompt that it starts with.

Lengths are given. A request draws an example of its length from the model, and looks among the earlier requests for
the one most like that example's parent. Where none fits well, the blocks missed are owed, for later requests to repay.
In the same way, lags that have had too few blocks so far become cheaper, since they decide a small cache's hit rate.
"""

import bisect
import math
from dataclasses import dataclass

import numpy as np

from jtraffic import limits
from jtraffic.engine.sizes import ceil_div
from jtraffic.models.wrappers.prefixed import OCTAVES, Prefixed, Reuse

Runs = tuple[tuple[int, int], ...]
"""A prompt's blocks, as the first id and the length of each run of consecutive ids."""

_USUAL_LAGS = np.geomspace(10, 1000, 32).round().astype(int).tolist()  # between turns, for a model without hashes
_REACH = 32, 384  # the fewest and most requests searched on each side of the lag
_PATIENCE = 16  # the debt, in prompts of mean length, at which every request helps to repay it
_LAG_PATIENCE = 10  # the debt of an octave of lag, in the same unit, that is worth a factor of e in a lag
# What a candidate's faults cost, beside a factor of e in its lag. Set on the Mooncake trace and the tests' workloads.
_MISSED_BLOCKS, _WRONG_KIND, _WRONG_SHAPE, _WRONG_COMMON = 6.0, 4.0, 0.3, 1.0
_OCTAVE = np.minimum(np.ceil(np.log2(np.arange(2 * limits.PREFIX_HISTORY + 1).clip(1))), OCTAVES - 1).astype(int)


@dataclass
class Numbering:
    """How many ids a stream has given out."""

    blocks: int = 0
    sessions: int = 0


class PromptHistory:
    """One source's latest requests. `share` overrides the model's share of reused blocks."""

    def __init__(
        self, model: Prefixed | None, share: float | None, block: int, numbering: Numbering, random: np.random.Generator
    ) -> None:
        self._share, self._block, self._numbering, self._random = share, block, numbering, random
        self._edges = model.edges if model else ()
        self._examples = [[Reuse(*numbers) for numbers in group] for group in model.examples] if model else []
        lags = [x.lag for group in self._examples for x in group if x.shared > x.common and x.shared > x.parent_shared]
        self._lags = lags or _USUAL_LAGS
        self._converses = not model or any(x.turn for group in self._examples for x in group)
        self._owed, self._requests, self._blocks = 0.0, 0, 0
        self._prompts: list[tuple[Runs, int]] = []  # with their sessions
        # For each of them: its tokens, its whole blocks, those that it took, those that others took from it, and when.
        self._facts = np.zeros((5, 256))
        self._recency = np.array(model.recency if model and share is None else np.zeros(OCTAVES))
        self._due, self._reused = np.zeros(OCTAVES), np.zeros(OCTAVES)  # blocks up to, and within, each octave of lag
        # By a run's first id, the last requests to hold its blocks: up to which block, and which request. Latest last.
        self._holders: dict[int, list[tuple[int, int]]] = {}

    def add(self, tokens: int) -> tuple[Runs, int]:
        """The blocks and the session of the next request."""
        blocks = ceil_div(tokens, self._block)
        self._requests, self._blocks = self._requests + 1, self._blocks + blocks
        wish = self._wish(tokens, blocks)
        parent, shared, continues = self._find(wish, tokens) if wish.shared and self._prompts else (0, 0, False)
        self._owed -= shared
        runs, session = self._prompts[parent] if shared else ((), 0)
        runs = _opening(runs, shared)
        if blocks > shared:
            runs += ((self._numbering.blocks, blocks - shared),)
        self._numbering.blocks += blocks - shared
        self._take_over(runs)
        possible = self._recency[min(self._requests.bit_length(), OCTAVES - 1)]  # no lag is longer than the stream
        self._due += shared * np.minimum(self._recency / (possible or 1), 1)
        if not continues:
            session, self._numbering.sessions = self._numbering.sessions, self._numbering.sessions + 1
        self._remember(runs, session, (tokens, tokens // self._block, shared, 0, self._requests))
        return runs, session

    def _wish(self, tokens: int, blocks: int) -> Reuse:
        pick, chance = self._random.random(2).tolist()
        wish, due = Reuse(blocks, 0, 1, 0, 0, 0, 0), 0.0
        if self._examples:
            group = self._examples[bisect.bisect_left(self._edges, blocks)]
            wish = group[int(pick * len(group))]
            if wish.lag > len(self._prompts):  # its parent came before the stream began
                wish = _common_part(wish)
            due = wish.shared * blocks / wish.blocks
            if wish.turn or wish.parent_shared < wish.shared:  # a system prompt keeps its length
                scale = blocks / wish.blocks
                wish = wish._replace(shared=round(due), parent_shared=round(wish.parent_shared * scale))
        self._owed += due if self._share is None else self._share * blocks
        patience = min(_PATIENCE, 1 + self._requests / 64)  # a short stream has little time to repay
        pressure = self._owed / (patience * self._blocks / self._requests)
        if chance < -pressure:
            wish = _common_part(wish) if chance > -pressure - 1 else wish._replace(shared=0)
        elif chance < pressure and wish.shared < (most := blocks if chance < pressure - 1 else tokens // self._block):
            lag = min(self._lags[int(pick * len(self._lags))], max(1, math.ceil(pick * len(self._prompts))))
            wish = Reuse(blocks, most, lag, 0, most - 1, 0, self._converses)
        return wish._replace(shared=min(wish.shared, blocks))

    def _find(self, wish: Reuse, tokens: int) -> tuple[int, int, bool]:
        """The parent, the blocks to take from it, and whether the request is the next turn of its session."""
        count, whole = len(self._prompts), tokens // self._block
        centre, reach = count - min(wish.lag, count), min(max(wish.lag, _REACH[0]), _REACH[1])
        low, high = max(0, centre - reach), min(count, centre + reach)
        lengths, wholes, took, given, taken_at = self._facts[:, low:high]
        # A last, partial block is the same only in a prompt of the same length.
        shared = np.minimum(np.where(lengths == tokens, wish.blocks + tokens, np.minimum(wholes, whole)), wish.shared)
        if wish.turn:
            grows = (lengths < tokens) & (given < wholes)
            shared = np.where(grows, wholes, shared)
            unlike = ~grows
        else:
            unlike = (given >= shared) | ((took >= shared) != (wish.parent_shared >= wish.shared))
        spare = (np.maximum(wholes - shared, 0) + 1) / (wish.parent_spare + 1)
        inherited = (took + 1) / (shared + 1) * ((wish.shared + 1) / (wish.parent_shared + 1))
        lags, common = np.arange(count - low, count - high, -1), np.minimum(given, shared)
        cost = abs(np.log(lags / wish.lag)) + _WRONG_KIND * unlike
        cost += _WRONG_SHAPE * (abs(np.log(spare)) + abs(np.log(inherited)))
        by_block = _MISSED_BLOCKS * abs(shared - wish.shared)
        by_block += _WRONG_COMMON * abs(common - wish.common) * bool(self._examples)
        if self._recency.any():
            behind = (self._due - self._reused.cumsum()) * (self._requests / self._blocks / _LAG_PATIENCE)
            prices = -behind[::-1].cumsum()[::-1]
            prices -= prices[_OCTAVE[count - centre]]
            since = np.minimum(self._requests - taken_at, limits.PREFIX_HISTORY).astype(int)
            by_block += (shared - common) * prices[_OCTAVE[lags]] + common * prices[_OCTAVE[since]]
        cost += by_block / wish.shared
        best = int(cost.argmin())
        return low + best, int(shared[best]), bool(wish.turn and not unlike[best])

    def _take_over(self, runs: Runs) -> None:
        """Note that the newest request is now the last to hold these blocks."""
        depth, oldest = 0, self._requests - len(self._prompts)
        for start, length in runs:
            done, depth, holders = depth, depth + length, self._holders.setdefault(start, [])
            while holders and done < depth:
                reach, request = holders[-1]
                self._reused[_OCTAVE[min(self._requests - request, limits.PREFIX_HISTORY)]] += min(reach, depth) - done
                done = min(reach, depth)
                if request >= oldest and done > self._facts[3, request - oldest]:
                    self._facts[3:, request - oldest] = done, self._requests
                if reach <= depth:
                    holders.pop()
            holders.append((depth, self._requests))

    def _remember(self, runs: Runs, session: int, facts: tuple[int, ...]) -> None:
        if (count := len(self._prompts)) == self._facts.shape[1]:
            kept = min(count, limits.PREFIX_HISTORY)
            self._prompts, self._facts = self._prompts[-kept:], np.pad(self._facts[:, -kept:], ((0, 0), (0, kept)))
            self._holders = {run: held for run, held in self._holders.items() if held[-1][1] >= self._requests - kept}
        self._facts[:, len(self._prompts)] = facts
        self._prompts.append((runs, session))


def _common_part(wish: Reuse) -> Reuse:
    return Reuse(wish.blocks, wish.common, 1, max(wish.blocks - 1 - wish.common, 0), wish.common, 0, 0)


def _opening(runs: Runs, blocks: int) -> Runs:
    for index, (start, length) in enumerate(runs):
        if blocks <= length:
            return *runs[:index], (start, blocks)
        blocks -= length
    return ()
