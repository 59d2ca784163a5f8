"""Give each label the values that it has in the trace.

A latent process blurs the border between labels, so that a small file now and then gets a large one's size. The values
stay, since they decide the queue. The fewest labels are drawn again that give each band of values the trace's labels:
a maximal coupling. Nothing is removed before the fit: the inner model learns the labels' order, and as much of the
pairing as it can.
"""

import jax
import numpy as np

from jtraffic.evaluation import order
from jtraffic.evaluation.arrivals import long_streams
from jtraffic.fitting.default.settings import DEFAULTS, Settings
from jtraffic.fitting.default.tables import quantiles
from jtraffic.marginals.hermite import EDGES
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model
from jtraffic.models.paired import CERTAIN, Paired, Redraw
from jtraffic.models.transformed import TransformedGaussian
from jtraffic.stats.pairing import Pairing, Shares, within_bands
from jtraffic.trace import Trace


def paired(model: Model, trace: Trace, pairings: list[Pairing], seed: int = 0, settings: Settings = DEFAULTS) -> Model:
    """Add each redraw that corrects a larger share of labels than it adds to the error of their correlations.

    This takes streams of the model, but only if the trace has pairings. Any latent process will do. A model with a
    table for each kind of event pairs kinds and values by itself, and stays as it is.
    """
    events, least = settings.sample_events, settings.channels.least_redrawn
    if type(model) is not TransformedGaussian or not pairings:
        return model
    streams = next(long_streams(model, jax.random.key(seed), len(trace)))
    sample = streams[: max(2, events // len(trace)), :events]
    ranks, rng, redraws = order.Ranks(trace), np.random.default_rng(seed), []
    wanted_order = order.short_correlations(ranks.of(order.pieces(trace.values))[0])

    def order_error(values: np.ndarray) -> float:
        return float(abs(order.short_correlations(ranks.of(values)[0]) - wanted_order).max())

    columns = dict(zip(trace.channels, sample.reshape(-1, len(trace.channels)).T, strict=True))
    error_before = order_error(sample)
    for pairing in pairings:
        wanted = pairing.shares({name: trace[name] for name in trace.channels})
        redraw = _redraw(model, pairing, wanted, pairing.shares(columns))
        labels, trial = columns[pairing.text], sample.copy()
        drawn = _redrawn(redraw, pairing.bands(columns), labels, rng)
        trial[..., redraw.text] = drawn.reshape(sample.shape[:2])
        if np.mean(drawn != labels) > max(least, order_error(trial) - error_before):
            redraws.append(redraw)
    return Paired(model.latent, model.marginals, model.channels, redraws) if redraws else model


def _redraw(model: TransformedGaussian, pairing: Pairing, wanted: Shares, made: Shares) -> Redraw:
    """The redraw that turns the shares that the model `made` into the `wanted` ones, within each band."""
    wanted, made = within_bands(wanted), within_bands(made)
    surplus = 1 - np.minimum(wanted / np.maximum(made, 1e-30), 1)
    lacking = np.maximum(wanted - made, 0)
    shortages = np.round(CERTAIN * (lacking / np.maximum(lacking.max(axis=1, keepdims=True), 1e-30) - surplus))
    for band in np.flatnonzero(~lacking.any(axis=1)):  # an unseen label may still fall in it
        shortages[band, wanted[band].argmax()] = CERTAIN
    bands, labels = np.nonzero(wanted)
    pairs = np.stack([labels, shortages[bands, labels]], axis=1)
    text, given = model.channels.index(pairing.text), model.channels.index(pairing.channel)
    table = model.marginals[given]
    assert isinstance(table, Table)
    cuts = EDGES[np.searchsorted(quantiles(table), pairing.cuts, "right")]
    return Redraw(cuts, np.bincount(bands), pairs, text, given, pairing.labels)


def _redrawn(redraw: Redraw, bands: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Labels with the law that a redraw gives them. This is in NumPy, so that trying one compiles nothing."""
    (paired, shortages), counts = np.asarray(redraw.pairs, int).T, np.asarray(redraw.counts, int)
    band_of_pair, weights = np.repeat(np.arange(len(counts)), counts), np.maximum(shortages, 0)
    keep = np.zeros((len(counts), redraw.labels))
    keep[band_of_pair, paired] = 1 + np.minimum(shortages, 0) / CERTAIN
    ends = np.cumsum(weights / np.bincount(band_of_pair, weights)[band_of_pair])  # band b lies between b and b + 1
    replacements = paired[np.searchsorted(ends[:-1], bands + rng.random(len(bands)))]
    kept = rng.random(len(bands)) < keep[bands, labels.astype(int).clip(0, redraw.labels - 1)]
    return np.where(kept, labels, replacements)
