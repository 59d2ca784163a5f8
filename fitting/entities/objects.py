"""Fit objects or addresses, and choose by simulation how closely their sizes follow the inner model's."""

import numpy as np

from jtraffic.fitting.entities.calibration import calibrated
from jtraffic.fitting.entities.cohorts import fit_population
from jtraffic.fitting.entities.disk import fit_disk, run_lengths, with_sequential_share, with_zones
from jtraffic.fitting.entities.lanes import Habits, stays
from jtraffic.fitting.entities.steps import Channels
from jtraffic.models.entities.disk import Disk
from jtraffic.models.entities.objects import LivingObjects, ObjectCatalogue, ObjectStream
from jtraffic.models.entities.population import Population
from jtraffic.stats import reuse
from jtraffic.stats.reuse import History

_BANDS = 48, 16, 5, 1
_TRIAL_EVENTS = 2**17  # of a longer trace, on which the bands are chosen
_CLOSE = 0.01, 0.015, 0.025  # errors of the hit rate, the sequential share and the share of unchanged sizes


def fit_objects(
    column: str, keys: np.ndarray, channels: Channels, texts: tuple[str, ...], samples: list[Channels], on_disk: bool
) -> LivingObjects:
    """`samples` are streams of the inner model, which are repeated if they are shorter than the trace.

    Narrow bands leave the inner model's sizes almost as they are. But an object can then return only when its band
    does, which may be too late. So this takes the most bands that keep the trace's reuse.
    """
    disk = fit_disk(keys, channels.get("size")) if on_disk else None
    opening = {name: values[:_TRIAL_EVENTS] for name, values in channels.items()}
    trial, tried = _Fitter(column, keys[:_TRIAL_EVENTS], opening, texts, samples, disk), []
    for bands in _BANDS if "size" in channels else (1,):
        objects = trial.fit(bands, rounds=5)
        tried.append((trial.error(objects), bands, objects))
        if tried[-1][0] <= 1:
            break
    least = min(error for error, _, _ in tried)
    _, bands, objects = next(each for each in tried if each[0] <= max(1, 1.25 * least))
    if len(keys) <= _TRIAL_EVENTS:
        return objects
    whole = _Fitter(column, keys, channels, texts, samples[: max(8 * _TRIAL_EVENTS // len(keys), 1)], disk)
    return whole.fit(bands, rounds=4 if len(keys) < 16 * _TRIAL_EVENTS else 2)


class _Fitter:
    def __init__(
        self,
        column: str,
        keys: np.ndarray,
        channels: Channels,
        texts: tuple[str, ...],
        samples: list[Channels],
        disk: Disk | None,
    ) -> None:
        self._column, self._disk, self._history = column, disk, History(keys)
        self._habits = Habits(self._history, channels, texts, disk is not None)
        self._samples = [{name: np.resize(x, len(keys)) for name, x in sample.items()} for sample in samples]
        self._samples = self._samples if "size" in channels else self._samples[:2]  # as they then differ only by chance
        numbers = (name for name in channels if name not in ("gap", "size", *texts) and channels[name].min() >= 0)
        kept = [name for name in numbers if len(self._history.returns) and stays(channels[name], self._history)]
        self._kept = {name: self._history.usual(channels[name]) for name in kept}
        self._keys, self._sizes = keys, channels.get("size")
        self._distances = reuse.stack_distances(self._history.previous)

    def fit(self, bands: int, rounds: int) -> LivingObjects:
        lags, runs, counts = None, None, self._history.counts
        eligible = counts > 0
        if self._disk is not None:
            # An address needs a size of its own only in a run that is read again, which must end where the next starts.
            runs = run_lengths(lags := self._lags(self._keys, self._sizes))
            eligible = (counts > 1) & (2 * np.bincount(self._history.keys, runs > 1) >= counts)
        routing, lanes, sizes = self._habits.lanes(bands, eligible)
        if self._disk is not None and self._sizes is None:
            sizes = np.full(len(sizes), self._disk.alignment * self._disk.unit)
        population = fit_population(self._history, lanes, np.column_stack([sizes, *self._kept.values()]), runs)
        disk = self._disk
        if disk is not None and lags is not None:
            starts = self._history.firsts[lags[self._history.firsts] == 0]
            disk = with_zones(disk, self._keys[starts], lanes[self._history.keys[starts]], population)

        def objects(population: Population) -> LivingObjects:
            return LivingObjects(self._column, population, routing, disk, tuple(self._kept))

        def distances(population: Population) -> np.ndarray:
            streams = self._streams(objects(population))
            return np.concatenate([reuse.stack_distances(reuse.previous_requests(keys)) for keys, _ in streams])

        def sequential(population: Population) -> float:
            return float(np.median([np.mean(self._lags(*stream) > 0) for stream in self._streams(objects(population))]))

        if lags is not None and lags.any():
            population = with_sequential_share(population, lags, sequential)
        return objects(calibrated(population, self._distances, distances, rounds))

    def error(self, objects: LivingObjects) -> float:
        """The worst of the streams' errors, in units of what is close enough."""
        real = self._figures(self._keys, self._sizes)
        made = zip(*(self._figures(*stream) for stream in self._streams(objects)), strict=True)
        errors = [abs(np.median(each, axis=0) - wanted).mean() for each, wanted in zip(made, real, strict=True)]
        return float(np.max(np.divide(errors, _CLOSE)))

    def _figures(self, keys: np.ndarray, sizes: np.ndarray | None) -> tuple[np.ndarray, float, float]:
        previous = reuse.previous_requests(keys)
        hits, returns = reuse.hit_rates(previous, reuse.cache_sizes(len(self._history.counts))), previous >= 0
        if self._disk is not None:
            return hits, float(np.mean(self._lags(keys, sizes) > 0)), 0.0
        same = 0 if sizes is None else np.count_nonzero(sizes[returns] == sizes[previous[returns]])
        return hits, 0.0, float(same / max(int(returns.sum()), 1))

    def _lags(self, addresses: np.ndarray, sizes: np.ndarray | None) -> np.ndarray:
        assert self._disk is not None
        lengths = np.full(len(addresses), self._disk.alignment) if sizes is None else np.ceil(sizes / self._disk.unit)
        return reuse.sequential_lags(addresses, lengths)

    def _streams(self, objects: LivingObjects) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """The keys and the sizes that these objects give the samples."""
        catalogue, streams = ObjectCatalogue(objects, (0,)), []
        for number, sample in enumerate(self._samples):
            slots, generations, sizes, addresses, _ = ObjectStream(catalogue, number).ask(sample, len(self._keys))
            streams.append((generations * len(catalogue) + slots if addresses is None else addresses, sizes))
        return streams
