"""Adjust a population's distances by simulation, until its streams reuse keys as the trace does."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jtraffic.models.entities.population import LEVELS, Population, from_codes, to_codes

_SHARES = (np.arange(64) + 0.5) / 64
_DAMPING = 0.7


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
