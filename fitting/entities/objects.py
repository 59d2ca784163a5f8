"""Fit objects or addresses, and choose by simulation how closely their sizes follow the inner model's."""

import dataclasses

import numpy as np

from jtraffic.fitting.entities.cohorts import calibrated, fit_population
from jtraffic.fitting.entities.disk import fit_disk, with_sequential_share, with_zones
from jtraffic.fitting.entities.lives import fit_lives, kept_numbers, stays
from jtraffic.fitting.entities.steps import Channels, leaders_of
from jtraffic.models.entities.objects import Disk, LivingObjects, ObjectCatalogue, ObjectStream
from jtraffic.models.entities.population import Population
from jtraffic.models.entities.routing import MOST_LABEL_CHANNELS, Routing, cells_of
from jtraffic.models.entities.rows import Rows
from jtraffic.stats import reuse
from jtraffic.stats.reuse import History

_BANDS = 48, 16, 5, 1
_TRIAL_EVENTS = 2**17  # of a longer trace, on which the bands are chosen
_CLOSE = 0.01, 0.015, 0.025  # errors of the hit rate, the sequential share and the share of unchanged sizes
_MOST_LANES, _MOST_CELLS, _MOST_ROUTES = 96, 256, 64  # these bound the size of the model file
_OWN_SIZE_SHARE = 0.4  # of an object's requests, below which it has no size of its own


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
    if len(keys) > _TRIAL_EVENTS:
        trial = _Fitter(column, keys, channels, texts, samples[: max(8 * _TRIAL_EVENTS // len(keys), 1)], disk)
        objects = trial.fit(bands, rounds=4 if len(keys) < 16 * _TRIAL_EVENTS else 2)
    free = [name for name in texts if name not in objects.routing.labelled]
    return dataclasses.replace(objects, lives=fit_lives(trial.history, channels, free) if free and not disk else None)


@dataclasses.dataclass
class _Fitter:
    column: str
    keys: np.ndarray
    channels: Channels
    texts: tuple[str, ...]
    samples: list[Channels]
    disk: Disk | None

    def __post_init__(self) -> None:
        self.history, self.sizes = History(self.keys), self.channels.get("size")
        samples = self.samples[:2] if self.sizes is None else self.samples  # as they then differ only by chance
        self.samples = [{name: np.resize(x, len(self.keys)) for name, x in sample.items()} for sample in samples]

    def fit(self, bands: int, rounds: int) -> LivingObjects:
        history, disk, runs, eligible = self.history, self.disk, None, self.history.counts > 0
        if disk:
            # An address needs a size of its own only in a run that is read again, which must end where the next starts.
            lags = self._lags(self.keys, self.sizes)
            leaders = leaders_of(np.arange(len(lags)) - lags)
            runs = np.bincount(leaders)[leaders]
            eligible = (history.counts > 1) & (2 * np.bincount(history.keys, runs > 1) >= history.counts)
        routing, lanes, sizes = self._lanes(bands, eligible)
        if disk and self.sizes is None:
            sizes = np.full(len(sizes), disk.alignment * disk.unit)
        kept = kept_numbers(history, self.channels, self.texts)
        population = fit_population(history, lanes, np.column_stack([sizes, *kept.values()]), runs)

        def objects(population: Population) -> LivingObjects:
            return LivingObjects(self.column, population, routing, disk, tuple(kept))

        def distances(population: Population) -> np.ndarray:
            streams = self._streams(objects(population))
            return np.concatenate([reuse.stack_distances(reuse.previous_requests(keys)) for keys, _ in streams])

        def sequential(population: Population) -> float:
            return float(np.median([np.mean(self._lags(*stream) > 0) for stream in self._streams(objects(population))]))

        if disk:
            starts = history.firsts[lags[history.firsts] == 0]
            disk = with_zones(disk, self.keys[starts], lanes[history.keys[starts]], population)
            population = with_sequential_share(population, lags, sequential) if lags.any() else population
        return objects(calibrated(population, reuse.stack_distances(history.previous), distances, rounds))

    def _lanes(self, bands: int, eligible: np.ndarray) -> tuple[Routing, np.ndarray, np.ndarray]:
        """The routing with about this many bands of sizes, and each object's lane and usual size.

        Objects whose size varies share a lane, as do those of rare labels. Only the `eligible` may have a size of
        their own. On a disk every label counts, as writes may have zones of their own even if reads follow them there.
        """
        history, channels, keys, counts = self.history, self.channels, self.history.keys, self.history.counts
        labelled = tuple(x for x in self.texts if self.disk or stays(channels[x], history))[:MOST_LABEL_CHANNELS]
        usual = {name: history.usual(channels[name]) for name in (*labelled, "size") if name in channels}
        returns, repeated, edges = history.returns, np.zeros(len(keys), bool), tuple[float, ...]()
        if (sizes := channels.get("size")) is not None:
            same, repeated = returns[sizes[returns] == sizes[history.previous[returns]]], sizes == usual["size"][keys]
            repeated[same] = repeated[history.previous[same]] = True
            edges = _band_edges(sizes, bands)
        cells, homes = cells_of(channels, edges, labelled, len(keys)), cells_of(usual, edges, labelled, len(counts))
        sized = repeated & (cells == homes[keys])
        kept = np.bincount(keys, sized)
        varies = (kept < _OWN_SIZE_SHARE * counts) | (kept < np.minimum(counts, 2)) | ~eligible
        homes = np.where(varies, -2 - cells_of(usual, (), labelled, len(counts)), homes)
        homes = np.where(np.isin(homes, _commonest(homes, counts, _MOST_LANES)), homes, -1)
        lanes, known = np.unique(homes, return_inverse=True)[1], _commonest(cells, None, _MOST_CELLS)
        routes, width = 2 * lanes[keys] + (sized & (homes >= 0)[keys]), 2 * lanes.max() + 2
        rows = np.where(np.isin(cells, known), np.searchsorted(known, cells), len(known))
        weights = np.bincount(rows * width + routes, minlength=(len(known) + 1) * width).reshape(-1, width)
        if not weights[-1].any():
            weights[-1, ::2] = np.bincount(lanes, counts)
        routing = Routing(edges, labelled, tuple(known.tolist()), tuple(map(_routes, weights)))
        return routing, lanes, usual.get("size", np.zeros(len(counts)))

    def error(self, objects: LivingObjects) -> float:
        """The worst of the streams' errors, in units of what is close enough."""
        real = self._figures(self.keys, self.sizes)
        made = zip(*(self._figures(*stream) for stream in self._streams(objects)), strict=True)
        errors = [abs(np.median(each, axis=0) - wanted).mean() for each, wanted in zip(made, real, strict=True)]
        return float(np.max(np.divide(errors, _CLOSE)))

    def _figures(self, keys: np.ndarray, sizes: np.ndarray | None) -> tuple[np.ndarray, float, float]:
        previous = reuse.previous_requests(keys)
        hits, returns = reuse.hit_rates(previous, reuse.cache_sizes(len(self.history.counts))), previous >= 0
        if self.disk is not None:
            return hits, float(np.mean(self._lags(keys, sizes) > 0)), 0.0
        same = 0 if sizes is None else np.count_nonzero(sizes[returns] == sizes[previous[returns]])
        return hits, 0.0, float(same / max(int(returns.sum()), 1))

    def _lags(self, addresses: np.ndarray, sizes: np.ndarray | None) -> np.ndarray:
        assert self.disk is not None
        lengths = np.full(len(addresses), self.disk.alignment) if sizes is None else np.ceil(sizes / self.disk.unit)
        return reuse.sequential_lags(addresses, lengths)

    def _streams(self, objects: LivingObjects) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """The keys and the sizes that these objects give the samples."""
        catalogue, numbers, streams = ObjectCatalogue(objects, (0,)), np.arange(len(self.keys)), []
        for number, sample in enumerate(self.samples):
            _, channels, keys, _ = ObjectStream(catalogue, number).add(Rows(numbers, dict(sample), {}, 0))
            own = keys["address"] if self.disk else keys["object_generation"] * len(catalogue) + keys["object_slot"]
            streams.append((own, channels.get("size")))
        return streams


def _band_edges(sizes: np.ndarray, bands: int) -> tuple[float, ...]:
    """Bands that are about equal in requests and bytes together. A size that fills a band has it alone."""
    known, times = np.unique(sizes, return_counts=True)
    mass = (times / times.sum() + times * known / max((times * known).sum(), 1e-300)) / 2
    middles = np.floor((np.cumsum(mass) - mass / 2) * bands)
    cuts = np.flatnonzero((np.diff(middles) > 0) | (np.maximum(mass[1:], mass[:-1]) * bands > 1))
    return tuple(sorted({float(f"{edge:.7g}") for edge in (known[cuts] + known[cuts + 1]) / 2}))


def _commonest(codes: np.ndarray, weights: np.ndarray | None, most: int) -> np.ndarray:
    known, numbers = np.unique(codes, return_inverse=True)
    return np.sort(known[np.argsort(-np.bincount(numbers, weights), kind="stable")[:most]])


def _routes(weights: np.ndarray) -> tuple[tuple[int, int, int], ...]:
    """The heaviest routes of a cell, from the number of its requests that took each."""
    order = np.argsort(-weights, kind="stable")[: min(np.count_nonzero(weights), _MOST_ROUTES)]
    return tuple((route // 2, route % 2, int(weights[route])) for route in order.tolist())
