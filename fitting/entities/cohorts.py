"""Fit a population: sort a trace's keys into cohorts, and adjust their distances by simulation."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jtraffic.engine.sizes import ceil_div
from jtraffic.fitting.entities.steps import as_rows
from jtraffic.models.entities.population import LEVELS, Cohort, Population, from_codes, octaves, to_codes
from jtraffic.stats.reuse import History

_LIFETIMES = 1 / 256, 1 / 16, 1 / 2  # the shares of a trace that divide its keys by how long they live
_EXACT_COUNTS, _COUNTS_IN_OCTAVE = 16, 4  # larger counts are pooled, so many to an octave
_MOST_COHORTS = 600  # beyond which lifetimes and counts are told apart more coarsely, to keep the file small
_TRAIT_ROWS, _FEWEST_TRAITS, _MOST_TRAITS = 4096, 4, 64  # in all, and for one cohort
_RUN_SAMPLE = 32
_TIE_BREAK = 0.1  # of a request: lets a calibration lengthen some of the distances that are equal, and not all
_SHARES, _DAMPING = (np.arange(64) + 0.5) / 64, 0.7  # at which a calibration compares, and how far it moves


def fit_population(
    history: History, lanes: np.ndarray, traits: np.ndarray, run_lengths: np.ndarray | None = None
) -> Population:
    """`lanes` and `traits` have a row for each key, and `run_lengths` has one for each request."""
    keys, counts, returns = history.keys, history.counts, history.returns
    lifetimes = _lifetimes(keys, len(counts))
    cohorts = _cohort_numbers(lanes, counts, lifetimes)
    total = cohorts.max() + 1
    members = _grouped(np.arange(len(counts)), cohorts, total)
    own_distances = _grouped(distances_between(history, lanes)[returns], cohorts[keys[returns]], total)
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


def distances_between(history: History, lanes: np.ndarray) -> np.ndarray:
    """For each request that is a return, its lane's other requests since its key's last. `lanes` are by key."""
    keys, returns, periods = history.keys, history.returns, np.bincount(lanes, history.counts)[lanes]
    places, found = np.empty(len(keys), np.int64), np.zeros(len(keys))
    places[np.argsort(lanes[keys].astype(np.uint8), kind="stable")] = np.arange(len(keys))
    between = places[returns] - places[history.previous[returns]] - 1
    # On the circle a key's own requests take no room, so the others' are spread over all of it.
    stretch = periods / np.maximum(periods - history.counts, 1)
    found[returns] = between * stretch[keys[returns]] + _TIE_BREAK * np.random.default_rng(0).random(len(returns))
    return found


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
        parts = np.array_split(traits[np.lexsort(traits.T[::-1])], most)
        # Of sizes alone, the one nearest to the mean keeps the bytes of a heavy tail.
        typical = (abs(part - part.mean()).argmin() if traits.shape[1] == 1 else len(part) // 2 for part in parts)
        chosen = np.array([part[at] for part, at in zip(parts, typical, strict=True)])
    chosen = chosen[:1] if (chosen == chosen[0]).all() else chosen
    return as_rows(chosen)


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


def calibrated(
    population: Population, wanted: np.ndarray, measure: Callable[[Population], np.ndarray], rounds: int
) -> Population:
    """The population, of `rounds` that are tried, whose `measure` has the law nearest to that of `wanted`.

    The measure is any figure of a return that grows with its distance, such as its stack distance or its pause in
    seconds. If the trace's median is the streams' 40th percentile, the median distance moves to the 40th percentile
    of the distances, and likewise at every share.
    """
    if not len(wanted):
        return population
    wanted = np.sort(wanted)
    targets = wanted[(_SHARES * len(wanted)).astype(int)]
    below, through = (np.searchsorted(wanted, targets, side) / len(wanted) for side in ("left", "right"))
    tried = []
    for _ in range(rounds):
        if not len(made := np.sort(measure(population))):
            break
        low, high = (np.searchsorted(made, targets, side) / len(made) for side in ("left", "right"))
        reached = low + (high - low) * (_SHARES - below) / (through - below)  # in proportion, where values are tied
        tried.append((float(np.mean((reached - _SHARES) ** 2)), population))
        population = _warped(population, _SHARES + _DAMPING * (reached - _SHARES))
    return min(tried, key=lambda pair: pair[0])[1] if tried else population


def _warped(population: Population, shares: np.ndarray) -> Population:
    """Move the distances at `_SHARES` of all returns to those at `shares`. They are compared in the stream's events."""
    cohorts = population.cohorts
    periods = np.bincount([cohort.lane for cohort in cohorts], [cohort.requests for cohort in cohorts])
    spaced = [cohort for cohort in cohorts if cohort.distances]
    scales = np.array([periods.sum() / periods[cohort.lane] for cohort in spaced])[:, None]
    logs = np.log(from_codes([cohort.distances for cohort in spaced]) * scales + 1e-3)
    weights = np.outer([cohort.requests - cohort.keys for cohort in spaced], np.gradient(LEVELS)).ravel()
    order = np.argsort(logs.ravel(), kind="stable")
    before, after = (
        np.interp(each, np.cumsum(weights[order]) / weights.sum(), logs.ravel()[order]) for each in (_SHARES, shares)
    )
    moved = np.maximum(np.exp(logs + np.interp(logs, before, after - before)) - 1e-3, 0) / scales
    codes = map(to_codes, np.sort(moved, axis=1))
    rows = (cohort._replace(distances=next(codes)) if cohort.distances else cohort for cohort in cohorts)
    return dataclasses.replace(population, rows=tuple(map(tuple, rows)))
