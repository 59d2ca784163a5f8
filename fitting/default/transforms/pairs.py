"""Give each label the values that it has in the trace.

A latent process blurs the border between labels, so that a small file now and then gets a large one's size. The values
stay, since they decide the queue. The fewest labels are drawn again that give each band of values the trace's labels:
a maximal coupling.
"""

import jax
import numpy as np
from jaxtyping import Float

from jtraffic.evaluation import order
from jtraffic.evaluation.arrivals import long_streams
from jtraffic.fitting.default.tables import quantiles
from jtraffic.fitting.job import Job
from jtraffic.marginals.hermite import EDGES
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model
from jtraffic.models.paired import CERTAIN, Paired, Redraw
from jtraffic.models.transformed import TransformedGaussian
from jtraffic.stats.pairing import Pairing, find_pairings, within_bands

_LEAST_REDRAWN = 0.005  # share of events
_EVENTS = 2**20  # in the sample of the model


def with_pairs(model: Model, job: Job) -> Model:
    """The model as it is, if a redraw would cost the order of events more than the share of labels that it mends."""
    trace = job.trace
    if type(model) is not TransformedGaussian or not (pairings := find_pairings(trace)):
        return model
    streams = next(long_streams(model, jax.random.key(job.seed), len(trace)))
    sample = streams[: max(2, _EVENTS // len(trace)), :_EVENTS]
    ranks, rng, redraws = order.Ranks(trace), np.random.default_rng(job.seed), []
    wanted_order = order.short_correlations(ranks.of(order.pieces(trace.values))[0])

    def order_error(values: np.ndarray) -> float:
        return float(abs(order.short_correlations(ranks.of(values)[0]) - wanted_order).max())

    columns = dict(zip(trace.channels, sample.reshape(-1, len(trace.channels)).T, strict=True))
    error_before = order_error(sample)
    for pairing in pairings:
        wanted = pairing.shares({name: trace[name] for name in trace.channels})
        redraw = _redraw(model, pairing, wanted, pairing.shares(columns))
        labels, mended = columns[pairing.text], sample.copy()
        drawn = _redrawn(redraw, pairing.bands(columns), labels, rng.random((len(labels), 2), np.float32))
        mended[..., redraw.text] = np.reshape(drawn, sample.shape[:2])
        changed = np.mean(mended[..., redraw.text] != sample[..., redraw.text])
        if changed > max(_LEAST_REDRAWN, order_error(mended) - error_before):
            redraws.append(redraw)
    return Paired(model.latent, model.marginals, model.channels, redraws) if redraws else model


def _redraw(
    model: TransformedGaussian,
    pairing: Pairing,
    wanted: Float[np.ndarray, "bands labels"],
    made: Float[np.ndarray, "bands labels"],
) -> Redraw:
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


@jax.jit
def _redrawn(redraw: Redraw, bands: jax.Array, labels: jax.Array, uniform: jax.Array) -> jax.Array:
    return redraw.prepare().redrawn(bands, labels, uniform)
