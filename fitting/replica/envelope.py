"""Learn an envelope's library of splits from the rates of a trace's blocks."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.spatial
from jaxtyping import Bool, Float, Int

from jtraffic.engine.sizes import ceil_div
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.replica.settings import REPLICA, EnvelopeSettings
from jtraffic.latent.textured.envelope import BRANCHES, CHOICES, EVEN, Draw, Envelope, block_rates
from jtraffic.latent.textured.reference import BLOCK, MEAN
from jtraffic.marginals.hermite import MASSES
from jtraffic.stats.queues import fifo_delay


def fit_envelope(data: Quantities, numbers: int, settings: EnvelopeSettings = REPLICA.envelope) -> Envelope:
    """Fit an envelope whose library holds about `numbers` numbers at most.

    On each level similar splits may swap, as far as that hardly changes the delay of a queue fed by whole blocks.
    """
    rates, fixed = _block_rates(data), _on_atoms(data, settings.ties)
    quantities, blocks = rates.shape
    depth = next(depth for depth in range(9) if blocks <= settings.most_stretches * BRANCHES**depth)
    top = ceil_div(blocks, BRANCHES**depth)
    ring = rates[:, np.arange(top * BRANCHES**depth) % blocks]
    levels = [ring.reshape(quantities, -1, BRANCHES**level).mean(axis=2) for level in range(depth + 1)]
    room = numbers // (BRANCHES * (quantities + 1) + CHOICES)

    named, pointers, shares, pairs, first = np.arange(top), [], [], [], 0
    for level in range(depth, 0, -1):
        features = _features(levels[: level + 1], named, len(data.totals), settings.rate_weight)
        kept, nearest = _representatives(features, int(np.clip((room - first) // level, 8, settings.most_splits)))
        pointers.append(first + nearest)
        pairs.append(_similar_pairs(features[kept]) + [0, first, first])
        named = (named[kept, None] * BRANCHES + np.arange(BRANCHES)).ravel()
        parts = levels[level - 1][:, named].T.reshape(len(kept), BRANCHES, quantities) + 1e-6
        factors = np.where(fixed, parts / MEAN if level == 1 else 1, parts / parts.mean(axis=1, keepdims=True))
        shares.append(np.round(EVEN * np.sqrt(factors)))
        first += len(kept)
    pointers.append(np.zeros(len(named), int))

    # A channel with few distinct values can reach only some totals, so its blocks take the library's totals unscaled.
    top_rates = np.where(fixed & (depth > 0), MEAN, levels[-1].T)
    top_rates = np.array([[float(f"{rate:.4g}") for rate in row] for row in top_rates])
    library = np.concatenate(shares or [np.full((1, BRANCHES, quantities), EVEN)])
    children = np.concatenate(pointers[1:] or [np.zeros(BRANCHES)]).reshape(-1, BRANCHES)
    choices = np.arange(max(first, 1))[:, None].repeat(CHOICES, axis=1)
    envelope = Envelope(blocks, top_rates, pointers[0], library, children, choices, depth)
    return replace(envelope, choices=_swaps(envelope, pairs[::-1], rates, data, settings)) if pairs else envelope


def _on_atoms(data: Quantities, most_ties: float) -> Bool[np.ndarray, " quantities"]:
    """Which quantities belong to a channel that often repeats a value."""
    shares = [np.bincount(np.unique(law.quantiles, return_inverse=True)[1], MASSES) for law in data.laws]
    ties = np.array([share @ share > most_ties for share in shares])
    if data.queued[0] is not None:  # time is what the queue feels most, and its ties are only zeros and ticks
        ties[data.totals[data.queued[0]]] = False
    return np.concatenate([ties[list(data.totals)], ties])


def _block_rates(data: Quantities) -> Float[np.ndarray, "quantities blocks"]:
    """Each block's mean with the season taken out. Some are an event longer or shorter, to use all events."""
    events = data.amounts.shape[1]
    starts = np.round(np.linspace(0, events, round(events / BLOCK) + 1)[:-1]).astype(int)
    sums = np.add.reduceat(data.amounts, starts, axis=1, dtype=np.float64)
    return sums / np.stack([np.add.reduceat(row[data.season.phases], starts) for row in data.season.factors])


def _features(levels: list[np.ndarray], stretches: np.ndarray, totals: int, rate_weight: float) -> np.ndarray:
    """Describe each stretch of the last level by its rates, and by the spread and extremes of each finer level."""

    def scaled(rates: np.ndarray) -> np.ndarray:
        return np.concatenate([np.log(rates[:totals] + MEAN / 50), rates[totals:]])

    spread, columns = scaled(levels[0]).std(axis=1)[:, None, None] + 1e-9, []
    for level in levels:
        parts = scaled(level.reshape(len(level), levels[-1].shape[1], -1)[:, stretches]) / spread
        within = np.concatenate([parts[:totals].max(axis=2), parts[:totals].min(axis=2), parts.std(axis=2)])
        own_rates = rate_weight * parts[..., 0]
        columns.append(own_rates if level is levels[-1] else within / (len(levels) - 1) ** 0.5)
    return np.concatenate(columns).T


def _representatives(features: Float[np.ndarray, "stretches features"], most: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose at most `most` stretches to keep, and for every stretch the kept one that stands in for it.

    Ward's clustering gives an outlier a cluster of its own, so the rare stretches are kept.
    """
    from scipy.cluster import hierarchy

    if len(features) <= most:
        return np.arange(len(features)), np.arange(len(features))
    cluster = np.unique(hierarchy.fcluster(hierarchy.ward(features), most, "maxclust"), return_inverse=True)[1]
    clusters = [np.flatnonzero(cluster == index) for index in range(cluster.max() + 1)]
    kept = [rows[np.sum((features[rows] - features[rows].mean(axis=0)) ** 2, axis=1).argmin()] for rows in clusters]
    return np.array(kept), cluster


def _similar_pairs(features: Float[np.ndarray, "splits features"]) -> Int[np.ndarray, "pairs 3"]:
    """Rows of (choice, split, split), the most alike first. Splits swap in pairs, so each keeps its share of use."""
    firsts, seconds = np.triu_indices(len(features), 1)
    order = np.argsort(scipy.spatial.distance.pdist(features), kind="stable")[: 3 * CHOICES * len(features)]
    free, pairs = np.ones((len(features), CHOICES), bool), []
    free[:, 0] = False
    for first, second in zip(firsts[order], seconds[order], strict=True):
        if (both := free[first] & free[second]).any():
            free[[first, second], both.argmax()] = False
            pairs.append((both.argmax(), first, second))
    return np.array(pairs, int).reshape(-1, 3)


def _swaps(
    envelope: Envelope, pairs: list[np.ndarray], rates: np.ndarray, data: Quantities, settings: EnvelopeSettings
) -> np.ndarray:
    """The `choices` once splits have swapped, level by level from the finest, as far as the tolerance allows."""
    blocks, plan = rates.shape[1], envelope.prepare(np.asarray)
    gap, work = data.queue_inputs(rates)
    service = np.array(settings.loads)[:, None, None] * gap.mean() / max(work.mean(), 1e-30)

    def delays(gap: np.ndarray, work: np.ndarray) -> np.ndarray:
        delay = fifo_delay(gap, work * service) + 0.01 * gap.mean()
        tail = np.partition(delay, -1 - blocks // 100)[..., -1 - blocks // 100]
        return np.log(np.median([delay.mean(axis=-1), tail], axis=-1))

    def error(choices: Any) -> float:
        made = block_rates(plan._replace(choices=choices.ravel()), envelope.depth, draw, counts)
        return float(abs(delays(*data.queue_inputs(made)) - wanted).mean())

    streams, draw = int(np.clip(settings.trial_blocks // blocks, 3, 96)), seeded_draw(0)
    counts = np.arange(streams)[:, None] * (2 * blocks + blocks // streams) + np.arange(blocks)
    choices, wanted = np.asarray(plan.choices).reshape(-1, CHOICES), delays(gap, work)
    allowed = error(choices)
    for level in pairs:
        allowed += settings.delay_tolerance / len(pairs)
        for share in settings.swap_shares:
            trial, (choice, first, second) = choices.copy(), level[: round(share * len(level))].T
            trial[first, choice], trial[second, choice] = second, first
            if error(trial) <= allowed:
                choices = trial
                break
    return choices


def seeded_draw(seed: int) -> Draw:
    """Random numbers for `block_rates` in NumPy."""
    words = np.random.default_rng(seed).integers(0, 2**31, 65_537)
    return lambda epochs, uses: words[(words[epochs % len(words)] + uses) % len(words)]
