"""The span, the alignment and the sequential runs of a trace's addresses."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jtraffic.models.entities.objects import Disk, ZonedDisk
from jtraffic.models.entities.population import Population
from jtraffic.stats.reuse import sequential_lags

_SECTOR = 512
_UNITS = 1, _SECTOR, 1024, 2048, 4096, 8192, 16384
_ALIGNED_SHARE = 0.8  # of the runs' different starts, for an alignment to count
_SAMPLE, _ZONES = 2**17, 32
_CLOSE, _BISECTIONS = 0.007, 6  # the error of the sequential share that ends the search, and its most steps


def fit_disk(addresses: np.ndarray, sizes: np.ndarray | None) -> Disk:
    """The unit is the one in which most requests are sequential. With none, addresses count sectors or else bytes."""
    step = int(np.gcd.reduce(addresses - addresses.min())) or 1
    unit = 1 if step % _SECTOR == 0 else _SECTOR
    if sizes is not None:
        shares = [np.mean(sequential_lags(addresses[:_SAMPLE], np.ceil(sizes[:_SAMPLE] / x)) > 0) for x in _UNITS]
        if max(shares) > 2 * shares[_UNITS.index(unit)] + 0.005:
            unit = _UNITS[int(np.argmax(shares))]
    lengths = np.full(len(addresses), step) if sizes is None else np.ceil(sizes / unit)
    starts = np.unique(addresses[sequential_lags(addresses, lengths) == 0])
    alignment, usual = step, int(addresses.min())
    while len(starts) >= 16:
        remainders, times = np.unique(starts % (2 * alignment), return_counts=True)
        if times.max() < _ALIGNED_SHARE * len(starts):
            break
        alignment, usual = 2 * alignment, int(remainders[times.argmax()])
    low = int(addresses.min()) + (usual - int(addresses.min())) % alignment
    return Disk(low, max((int(addresses.max()) - low) // alignment, 0) + 1, alignment, unit)


def with_zones(disk: Disk, starts: np.ndarray, lanes: np.ndarray, population: Population) -> Disk:
    """The disk with the zones in which each lane's runs have these `starts`. One with none is like all others."""
    zones = ((starts - disk.low) / (disk.end - disk.low) * _ZONES).astype(int).clip(0, _ZONES - 1)
    counts = np.bincount(lanes * _ZONES + zones, minlength=population.lanes * _ZONES).reshape(-1, _ZONES)
    counts[~counts.any(axis=1)] = counts.sum(axis=0)
    return ZonedDisk(disk.low, disk.places, disk.alignment, disk.unit, tuple(map(tuple, counts.tolist())))


def with_sequential_share(
    population: Population, lags: np.ndarray, measure: Callable[[Population], float]
) -> Population:
    """The population whose streams `measure` as sequential as the trace, whose `sequential_lags` these are.

    A run breaks where a request has another size than its key's, or comes too late. To make up for that, the steps of
    runs first move closer together, and then keys that were alone join runs.
    """
    spacing, wanted, low, high, effort = float(lags[lags > 0].mean() - 1), np.mean(lags > 0), 0.0, 2.0, 0.0
    tried = []
    for _ in range(_BISECTIONS + 1):
        rows = (tuple(each._replace(runs=_joined(each.runs, effort - 1))) for each in population.cohorts)
        trial = dataclasses.replace(population, rows=tuple(rows), spacing=round(spacing * max(1 - effort, 0), 3))
        error = measure(trial) - wanted
        tried.append((abs(error), trial))
        low, high = (low, effort) if error > 0 else (effort, high)
        if abs(error) < _CLOSE or high == 0:
            break
        effort = (low + high) / 2
    return min(tried, key=lambda pair: pair[0])[1]


def _joined(runs: tuple[int, ...], share: float) -> tuple[int, ...]:
    """A sample of run lengths in which this share of the lone keys are in runs of the usual length."""
    if not runs or share <= 0:
        return runs
    joining, longer = round(share * runs.count(1)), runs[runs.count(1) :]
    return tuple(sorted(runs[joining:] + (longer[len(longer) // 2],) * joining))
