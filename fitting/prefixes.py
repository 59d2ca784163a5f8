"""Learn from a trace's `hash_ids` how its requests reuse the blocks of earlier prompts."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.messages import warn
from jtraffic.models.base import Model
from jtraffic.models.wrappers.prefixed import OCTAVES, Prefixed, Reuse
from jtraffic.naming import tokens
from jtraffic.trace import Trace

# On the Mooncake trace these take 15 kB, and the examples' share of reused blocks is within 0.005 of the trace's.
_CLASSES, _EXAMPLES = 24, 32
_MOST_WEIGHT = 4
_BRANCHES = 3  # a block that this many different prompts go on from is a system prompt, not a conversation


def with_prefixes(model: Model, recordings: Sequence[Trace]) -> Model:
    """The model with the reuse that the recordings show, if they have block hashes."""
    hashed = [trace for trace in recordings if trace.prompts is not None and trace.prompts["hash_ids"].list.len().sum()]
    if not hashed:
        return model
    if (channels := tokens.find_channels(model.channels, model.labels)) is None:
        warn("the trace's hash_ids are left out, as the model has no input and output tokens")
        return model
    found, by_lag = zip(*(_reuses(trace.prompts) for trace in hashed if trace.prompts is not None), strict=True)
    recency = np.cumsum(sum(by_lag)) / max(np.sum(by_lag), 1)
    reuses = np.concatenate(found)
    places = np.concatenate([np.arange(len(part)) / len(part) for part in found])
    lengths = np.concatenate([np.full(len(part), len(part)) for part in found])
    block = _block_size(np.concatenate([trace[channels[0]] for trace in hashed]), reuses[:, 0])
    kept = reuses[:, 0] > 0
    reuses, places, lengths = reuses[kept], places[kept], lengths[kept]
    edges = _edges(reuses[:, 0])
    classes = [np.searchsorted(edges, reuses[:, 0]) == number for number in range(len(edges) + 1)]
    examples = tuple(_examples(reuses[rows], places[rows], lengths[rows]) for rows in classes)
    return Prefixed(model, block, tuple(edges.tolist()), examples, tuple(np.round(recency, 4).tolist()))


def _block_size(prompts: np.ndarray, blocks: np.ndarray) -> int:
    """The size that gives the most prompts their count of hashes. Some traces give a last, partial block none."""
    prompts, blocks = prompts[blocks > 0][:10_000], blocks[blocks > 0][:10_000]
    usual = np.quantile(prompts / blocks, [0.5, 0.99, 1])
    sizes = [512, *(2**power for power in range(14)), *np.clip(np.ceil(usual), 1, limits.PROMPT_TOKENS)]

    def misses(size: float) -> float:
        return min(float(abs(rounded(prompts / size) - blocks).mean()) for rounded in (np.ceil, np.floor))

    return int(min(sizes, key=misses))


def _reuses(prompts: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """A row of `Reuse` for each request, and the reused blocks in each octave of lag."""
    blocks = prompts["hash_ids"].list.len().fill_null(0).to_numpy().astype(np.int64)
    owner, starts = np.repeat(np.arange(len(blocks)), blocks), np.cumsum(blocks) - blocks
    depth = np.arange(len(owner)) - starts[owner]
    ids = np.unique(prompts["hash_ids"].filter(blocks > 0).explode().hash().to_numpy(), return_inverse=True)[1]
    order = np.argsort(ids, kind="stable")
    holder = np.full(len(ids), -1)  # the last request before that held the block
    holder[order[1:]] = np.where(np.diff(ids[order]) == 0, owner[order[:-1]], -1)

    shared = blocks.copy()
    new = (holder < 0) | (holder == owner)
    np.minimum.at(shared, owner[new], depth[new])
    numbers, deepest = np.arange(len(blocks)), np.maximum(starts + shared - 1, 0)
    parent = np.where(shared > 0, holder[deepest], numbers - 1)
    common = np.bincount(owner[(depth < shared[owner]) & (holder > parent[owner])], minlength=len(blocks))
    spare = np.maximum(blocks[parent] - 1 - shared, 0)
    if "session_id" in prompts.columns:
        sessions = prompts["session_id"]
        turn = (sessions == sessions[parent]).fill_null(False).to_numpy()
    else:
        branching = new & (depth == shared[owner]) & (depth > 0) & (depth < blocks[owner] - 1)
        branches = np.bincount(ids[np.flatnonzero(branching) - 1], minlength=ids.max() + 1)
        turn = (spare == 0) & (branches[ids[deepest]] < _BRANCHES)
    lag = np.minimum(numbers - parent, limits.PREFIX_HISTORY)
    kin = [np.where(shared > 0, column, 0) for column in (spare, shared[parent], common, turn)]
    lags = (owner - holder)[depth < shared[owner]]
    octaves = np.minimum(np.ceil(np.log2(lags)).astype(int), OCTAVES - 1)
    return np.stack([blocks, shared, lag, *kin], axis=1), np.bincount(octaves, _weights(lags, len(blocks)), OCTAVES)


def _weights(lags: np.ndarray, requests: np.ndarray | int) -> np.ndarray:
    """Weigh long lags more, since a lag of d can show in only n - d of n requests."""
    return np.minimum(requests / np.maximum(requests - lags, 1), _MOST_WEIGHT)


def _edges(blocks: np.ndarray) -> np.ndarray:
    """Classes of length that are about equal in requests and blocks together."""
    ordered = np.sort(blocks)
    mass = np.cumsum(1 + 2 * ordered / ordered.mean())
    edges = np.unique(ordered[np.searchsorted(mass, mass[-1] * np.arange(1, _CLASSES) / _CLASSES)])
    return edges[edges < ordered[-1]]


def _examples(reuses: np.ndarray, places: np.ndarray, lengths: np.ndarray) -> tuple[tuple[int, ...], ...]:
    """An even sample, in order of lag and share, of the reuse in a trace that had no beginning.

    The requests whose parents came before it seem to share little, and are early ones. They weigh less.
    """
    reuse = Reuse(*reuses.T)
    share = np.divide(reuse.shared, reuse.blocks)
    weights = _weights(np.asarray(reuse.lag), lengths)
    hidden = (1 - share) ** 2 * (1 - places) + 1e-9
    weights = np.maximum(weights - hidden * (weights - 1).sum() / hidden.sum(), 1e-9) * reuse.blocks
    order = np.lexsort((reuse.lag, np.round(4 * share)))
    mass = np.cumsum(weights[order])
    chosen = order[np.searchsorted(mass, mass[-1] * (np.arange(_EXAMPLES) + 0.5) / _EXAMPLES)]
    return tuple(map(tuple, reuses[chosen].tolist()))
