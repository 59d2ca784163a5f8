"""Find in a trace's `hash_ids` its conversations, and the texts that they open with."""

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.fitting.entities.cohorts import fit_population
from jtraffic.fitting.entities.steps import leaders_of
from jtraffic.models.entities.rows import ranges, starts_of
from jtraffic.models.entities.users.parts import Openings
from jtraffic.stats.reuse import History, previous_requests

_BRANCHES = 3  # a block that this many different prompts go on from is a shared text, not a conversation
_FAMILIES = 256


def fit_prompts(
    hashes: pl.Series, sessions: np.ndarray | None, channel: str, tokens: np.ndarray
) -> tuple[History, np.ndarray, Openings]:
    """Each request's conversation and the tokens of its opening, and the openings as a model holds them.

    Without `sessions`, a request is the next turn of an earlier one if it holds all of that one's whole blocks.
    """
    blocks = hashes.list.len().fill_null(0).to_numpy().astype(np.int64)
    block, starts = _block_size(tokens, blocks), starts_of(blocks)
    owners, depths = np.repeat(np.arange(len(blocks)), blocks), ranges(0, blocks)
    ids = np.unique(hashes.filter(blocks > 0).explode().hash().to_numpy(), return_inverse=True)[1]
    history = History(_conversations(ids, owners, depths, blocks) if sessions is None else sessions)
    # An opening is as much of a conversation's first prompt as another conversation holds too.
    is_first = previous_requests(ids * len(history.counts) + history.keys[owners]) < 0
    holders = np.bincount(ids, is_first)
    is_shared = (holders[ids] > 1) & (history.previous[owners] < 0) & (depths * block < tokens[owners])
    lengths = np.bincount(history.keys[owners], is_shared, len(history.counts)).astype(int)
    deepest = np.where(lengths > 0, ids.take(starts[history.firsts] + lengths - 1, mode="clip"), -1)
    roots = np.where(lengths > 0, ids.take(starts[history.firsts], mode="clip"), -1)
    # A family starts with one block, and has in common what at least half of it holds.
    is_trunk = is_shared & (2 * holders[ids] >= holders[ids[starts[owners]]])
    trunks = np.bincount(history.keys[owners], is_trunk, len(lengths))
    openings = History(deepest)
    known, families, members = np.unique(roots[openings.firsts], return_inverse=True, return_counts=True)
    families = np.argsort(np.argsort(-members, kind="stable"))[families]
    trunks = trunks[openings.firsts] * (families < min((members > 1).sum(), _FAMILIES))
    traits = np.column_stack([lengths[openings.firsts], families * (trunks > 0), trunks]).astype(float)
    population = fit_population(openings, np.zeros(len(traits), np.int64), traits)
    return history, block * lengths[history.keys], Openings(channel, block, population)


def _block_size(prompts: np.ndarray, blocks: np.ndarray) -> int:
    """The size that gives the most prompts their count of hashes. Some traces give a last, partial block none."""
    prompts, blocks = prompts[blocks > 0][:10_000], blocks[blocks > 0][:10_000]
    usual = np.quantile(prompts / blocks, [0.5, 0.99, 1])
    sizes = [512, *(2**power for power in range(14)), *np.clip(np.ceil(usual), 1, limits.PROMPT_TOKENS)]

    def misses(size: float) -> float:
        return min(float(abs(rounded(prompts / size) - blocks).mean()) for rounded in (np.ceil, np.floor))

    return int(min(sizes, key=misses))


def _conversations(ids: np.ndarray, owners: np.ndarray, depths: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """For each request, the row of its conversation's first. Its parent is the last to hold its deepest known block."""
    previous, shared = previous_requests(ids), blocks.copy()
    is_new = (previous < 0) | (owners[previous] == owners)
    np.minimum.at(shared, owners[is_new], depths[is_new])
    deepest = np.clip(starts_of(blocks) + shared - 1, 0, len(ids) - 1)
    parents, rows = owners[previous[deepest]], np.arange(len(blocks))
    branching = is_new & (depths == shared[owners]) & (depths > 0) & (depths < blocks[owners] - 1)
    branches = np.bincount(ids[np.flatnonzero(branching) - 1], minlength=ids.max() + 1)
    is_turn = (shared > 0) & (branches[ids[deepest]] < _BRANCHES) & (2 * shared >= blocks[parents] - 1)
    return leaders_of(np.where(is_turn, parents, rows))
