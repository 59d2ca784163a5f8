"""Sort the keys of a trace into cohorts by their lane, their count and their lifetime."""

import numpy as np

from jtraffic.engine.sizes import ceil_div
from jtraffic.models.entities.population import LEVELS, Cohort, Population, octaves, to_codes
from jtraffic.stats.reuse import History

_LIFETIMES = 1 / 256, 1 / 16, 1 / 2  # the shares of a trace that divide its keys by how long they live
_EXACT_COUNTS, _COUNTS_IN_OCTAVE = 16, 4  # larger counts are pooled, so many to an octave
_MOST_COHORTS = 600  # beyond which lifetimes and counts are told apart more coarsely, to keep the file small
_TRAIT_ROWS, _FEWEST_TRAITS, _MOST_TRAITS = 4096, 4, 64  # in all, and for one cohort
_RUN_SAMPLE = 32
_TIE_BREAK = 0.1  # of a request: lets a calibration lengthen some of the distances that are equal, and not all


def fit_population(
    history: History, lanes: np.ndarray, traits: np.ndarray, run_lengths: np.ndarray | None = None
) -> Population:
    """`lanes` and `traits` have a row for each key, and `run_lengths` has one for each request."""
    keys, counts, returns = history.keys, history.counts, history.returns
    periods, order = np.bincount(lanes, counts), np.argsort(lanes[keys].astype(np.uint8), kind="stable")
    places = np.empty(len(keys), np.int64)
    places[order] = np.arange(len(keys))
    between = places[returns] - places[history.previous[returns]] - 1
    # On the circle a key's own requests take no room, so the others' are spread over all of it.
    stretch = periods[lanes] / np.maximum(periods[lanes] - counts, 1)
    distances = between * stretch[keys[returns]] + _TIE_BREAK * np.random.default_rng(0).random(len(returns))

    lifetimes = _lifetimes(keys, len(counts))
    cohorts = _cohort_numbers(lanes, counts, lifetimes)
    total = cohorts.max() + 1
    members, own_distances = (
        _grouped(np.arange(len(counts)), cohorts, total),
        _grouped(distances, cohorts[keys[returns]], total),
    )
    own_runs = None if run_lengths is None else _grouped(run_lengths, cohorts[keys], total)
    turnover = _turnover(history, lifetimes)
    examples = int(np.clip(_TRAIT_ROWS // total, _FEWEST_TRAITS, _MOST_TRAITS))
    rows = []
    for number, (own, spread) in enumerate(zip(members, own_distances, strict=True)):
        cohort = Cohort(
            lane=int(lanes[own[0]]),
            counts=count_pairs(counts[own]),
            distances=to_codes(np.quantile(spread, LEVELS, method="hazen")) if len(spread) else (),
            turnover=round(float(turnover[own].mean()), 3),
            traits=_trait_sample(traits[own], counts[own], examples),
            runs=() if own_runs is None else _run_sample(own_runs[number]),
        )
        rows.append(tuple(cohort))
    return Population(tuple(rows))


def _grouped(values: np.ndarray, groups: np.ndarray, total: int) -> list[np.ndarray]:
    order = np.argsort(groups.astype(np.uint16), kind="stable")
    return np.split(values[order], np.cumsum(np.bincount(groups, minlength=total))[:-1])


def _lifetimes(keys: np.ndarray, total: int) -> np.ndarray:
    """The share of these requests that lies between each key's first and last."""
    rows, first, last = np.arange(len(keys)), np.full(total, len(keys)), np.zeros(total, np.int64)
    np.minimum.at(first, keys, rows)
    np.maximum.at(last, keys, rows)
    return np.maximum(last - first, 0) / len(keys)


def _cohort_numbers(lanes: np.ndarray, counts: np.ndarray, lifetimes: np.ndarray) -> np.ndarray:
    for edges, width in ((_LIFETIMES, 1), (_LIFETIMES[1:], 1), (_LIFETIMES[1:2], 1), (_LIFETIMES[1:2], 2)):
        codes = (lanes * 64 + ceil_div(octaves(counts), width)) * 4 + np.searchsorted(edges, lifetimes)
        known, numbers = np.unique(codes, return_inverse=True)
        if len(known) <= _MOST_COHORTS:
            break
    return numbers


def count_pairs(counts: np.ndarray) -> tuple[tuple[int, int], ...]:
    pools = np.where(counts <= _EXACT_COUNTS, counts, _EXACT_COUNTS + np.ceil(_COUNTS_IN_OCTAVE * np.log2(counts)))
    keys, requests = np.bincount(pools.astype(int)), np.bincount(pools.astype(int), counts)
    return tuple((round(requests[pool] / keys[pool]), int(keys[pool])) for pool in np.flatnonzero(keys))


def _trait_sample(traits: np.ndarray, counts: np.ndarray, most: int) -> tuple[tuple[float, ...], ...]:
    """All the rows in order of count or, if there are too many, the most typical row of each of `most` equal parts."""
    if len(traits) <= most:
        chosen = traits[np.argsort(counts, kind="stable")]
    else:
        ordered = traits[np.lexsort(traits.T[::-1])] if traits.shape[1] else traits
        parts = np.array_split(ordered, most)
        if traits.shape[1] == 1:  # the value nearest to the mean keeps the bytes of a heavy tail
            chosen = np.array([part[abs(part - part.mean()).argmin()] for part in parts])
        else:
            chosen = np.array([part[len(part) // 2] for part in parts])
    chosen = chosen[:1] if (chosen == chosen[0]).all() else chosen
    return tuple(tuple(int(value) if value % 1 == 0 else value for value in row) for row in chosen.tolist())


def _run_sample(lengths: np.ndarray) -> tuple[int, ...]:
    """Harmonic means keep the number of runs, and so the share of requests that are sequential."""
    parts = np.array_split(np.sort(lengths), min(_RUN_SAMPLE, len(lengths)))
    sample = tuple(round(1 / np.mean(1 / part)) for part in parts)
    return sample if max(sample) > 1 else ()


def _turnover(history: History, lifetimes: np.ndarray) -> np.ndarray:
    """Each key's chance of not being asked for in another trace as long as this one.

    The halves of the trace show which kinds of key go, and the growth of the number of keys shows how many.
    """
    total, kinds = len(history.counts), 64 * (len(_LIFETIMES) + 1)

    def kind(counts: np.ndarray, lives: np.ndarray) -> np.ndarray:
        return np.searchsorted(_LIFETIMES, lives) * 64 + octaves(counts)

    seen, gone = np.zeros(kinds), np.zeros(kinds)
    for half in np.array_split(history.keys, 2):
        counts = np.bincount(half, minlength=total)
        own = kind(counts, _lifetimes(half, total))[counts > 0]
        seen += np.bincount(own, minlength=kinds)
        gone += np.bincount(own, (counts == history.counts)[counts > 0], kinds)
    # A kind that neither half has is like the nearest less popular one that lives as long.
    nearest = np.maximum.accumulate(np.where((seen > 0) | (np.arange(kinds) % 64 == 0), np.arange(kinds), 0))
    shares = (gone / np.maximum(seen, 1))[nearest][kind(history.counts, lifetimes)]
    return np.minimum(shares * _births_to_come(history) / max(shares.sum(), 1e-9), 1)


def _births_to_come(history: History) -> float:
    """The new keys in as many requests again, if births go on falling by the power law that the trace shows.

    The requests with no earlier one of their key within a lag are the births of a window of that length.
    """
    events = len(history)
    rows = np.arange(events // 2, events)
    lags = np.where(history.previous[rows] < 0, events, rows - history.previous[rows])
    early, late = np.mean(lags > rows / 2), np.mean(lags == events)
    if late == 0:
        return 0.0
    return float(events * late * np.mean((np.linspace(1, 2, 33) / 0.75) ** -np.log2(early / late)))
