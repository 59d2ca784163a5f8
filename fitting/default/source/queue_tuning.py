"""Tune the bank until the median stream delays a queue as the trace does.

A Gaussian process makes bursts softer than real ones, even with the right correlations. A few steps of Gauss and
Newton's method on a queue of whole blocks make up for that. For the gap and for the work they move a gain for each of
four bands of time scales, and between the two a tie. So few numbers cannot store a timeline, and the likelihood
holds them back where the trace has measured the correlations well.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.source import bank
from jtraffic.fitting.default.source.bank import UNSEEN, Octaves, Powers
from jtraffic.fitting.default.source.blocks import Blocks
from jtraffic.fitting.default.source.scaling import Scaling
from jtraffic.fitting.default.source.settings import SOURCE
from jtraffic.latent.banked.curves import total_rates
from jtraffic.latent.banked.poles import FAST, POLES
from jtraffic.latent.textured.reference import BLOCK

_BANDS = np.split(np.arange(POLES), [1, 3, FAST - 2, FAST, POLES - UNSEEN])
# The seen slow poles share a gain with the band before, but the excess does not read them. The unseen ones have none.
_GAINS, _GAIN_OF_BAND = 4, [0, 1, 2, 3, 3, 4]
_TIED = slice(1, 5)  # the bands in which the gap and the work are tied more or less closely


class _Target(NamedTuple):
    """The trace's log delays. A queue of blocks misses the wait within a block, so `within` is added to it."""

    blocks: int
    within: Float[np.ndarray, "loads figures"]
    log_delays: Float[np.ndarray, "loads figures"]


def tuned_to_queue(
    powers: Powers, rates: np.ndarray, scaling: Scaling, blocks: Blocks, data: Quantities, rng: np.random.Generator
) -> Powers:
    """The powers come and go with a variance of 1 within a stream. Those of the unseen poles do not change."""
    settings, count = SOURCE.queue, len(data.totals)
    queued = [row for row in data.queued if row is not None and np.ptp(scaling.curves.body[row]) > 0]
    if not queued:
        return powers
    gap, work = (max(float(each.mean()), 1e-30) for each in data.queue_inputs(blocks.pooled_rates))

    def delays(rates: np.ndarray, events: int) -> np.ndarray:
        gaps, works = data.queue_inputs(rates)
        return events * _delays(gaps / gap, works / work)

    target = _target(blocks, data, delays)
    pairs = int(np.clip(settings.blocks // target.blocks, *settings.stream_range)) // 2
    parts = bank.simulated_poles(rates, bank.factors_of(powers)[:, :count, :count], pairs, target.blocks, rng)
    bands = np.stack([parts[band].sum(axis=0) for band in _BANDS])
    bands = np.concatenate([bands, -bands], axis=2)  # each stream and its mirror image, which steadies the median
    octaves = Octaves.of([scores[:count] for scores in blocks.scores])
    shares = bank.change_variance(rates, octaves.widths)
    certainty = settings.likelihood_weight * np.sqrt(np.minimum(octaves.counts, settings.most_count) / 2)[:, None]

    def mixings(steps: np.ndarray) -> Float[np.ndarray, "bands quantities quantities"]:
        """The matrix that each band's scores are multiplied by. A channel's rank has the gain of its total."""
        gains, tie = np.split(steps, [_GAINS * len(queued)])
        logs = np.zeros((_GAINS + 1, powers.shape[1]))
        logs[:-1, queued] = logs[:-1, [count + data.totals[row] for row in queued]] = gains.reshape(_GAINS, -1)
        matrices = np.exp(logs[_GAIN_OF_BAND])[..., None] * np.eye(powers.shape[1])
        if len(tie):
            for row, column in (queued, queued[::-1]):
                matrices[_TIED, row, column] = settings.tie_unit * tie[0] * matrices[_TIED, column, column]
        matrices[:-1] /= scaling.deviations_seen(_mixed(powers, matrices))[:, None]
        return matrices

    def log_octaves(powers: Powers) -> np.ndarray:
        return np.log(shares @ np.diagonal(powers, axis1=1, axis2=2)[:, queued])

    def residuals(steps: np.ndarray) -> np.ndarray:
        tried = _mixed(powers, matrices := mixings(steps))
        scaled = np.einsum("bij,bjst->bist", matrices[:, :count, :count].astype(np.float32), bands)
        fast, deviations = scaled[:-2].sum(axis=0), np.sqrt(np.diagonal(tried[:FAST].sum(axis=0))[:count])
        scores = fast + scaled[-2:].sum(axis=0) + scaling.shifts(tried)[:, None, None]
        made = total_rates(scaling.curves.body, scaling.curves.excess, scores, fast / deviations[:, None, None])
        errors = _middle(np.log(delays(made, BLOCK) + target.within)) - target.log_delays
        strain = certainty * (log_octaves(tried) - log_octaves(powers))
        return np.concatenate([errors.ravel() / errors.size**0.5, strain.ravel(), settings.ridge * steps])

    return _mixed(powers, mixings(_gauss_newton(residuals, _GAINS * len(queued) + (len(queued) == 2))))


def _mixed(powers: Powers, matrices: Float[np.ndarray, "bands quantities quantities"]) -> Powers:
    of_poles = matrices.repeat([len(band) for band in _BANDS], axis=0)
    return of_poles @ powers @ of_poles.swapaxes(1, 2)


def _target(blocks: Blocks, data: Quantities, delays: Callable[[np.ndarray, int], np.ndarray]) -> _Target:
    """Long recordings are cut into pieces, and the target is the middle one's."""
    settings, count = SOURCE.queue, len(data.totals)
    length = min(int(np.median([rates.shape[1] for rates in blocks.rates])), settings.longest_piece)
    pieces = [
        (rates[:count, first : first + length], start + first * BLOCK)
        for rates, start in zip(blocks.rates, blocks.starts, strict=True)
        for first in range(0, rates.shape[1] - length + 1, length)
    ]
    pieces = pieces[:: -(-len(pieces) // settings.most_pieces)]
    of_blocks = np.array([delays(rates.swapaxes(1, 2), BLOCK).mean(axis=0) for rates, _ in pieces])
    of_events = np.array([delays(data.amounts[:count, None, at : at + length * BLOCK], 1)[0] for _, at in pieces])
    of_events += np.array(settings.loads)[:, None]  # an event's own service
    within = _middle(np.maximum(of_events - of_blocks, settings.least_within * of_events))
    return _Target(length, within, _middle(np.log(of_blocks + within)))


def _delays(gaps: np.ndarray, works: np.ndarray) -> Float[np.ndarray, "streams loads figures"]:
    """The mean, the 90th and the 99th percentile of the backlog at each load, by Lindley's recursion."""
    loads = np.array(SOURCE.queue.loads)[:, None]
    net = np.cumsum(works, axis=1)[:, None] * loads - np.cumsum(gaps, axis=1)[:, None]
    backlog = (net - np.minimum(np.minimum.accumulate(net, axis=2), 0)).astype(np.float32)
    backlog.sort(axis=2)
    places = (np.array([0.9, 0.99]) * backlog.shape[2]).astype(int)
    return np.concatenate([backlog.mean(axis=2, keepdims=True), backlog[..., places]], axis=2)


def _middle(values: np.ndarray) -> np.ndarray:
    """The mean of the middle third along the first axis, which changes more smoothly than the median."""
    return np.sort(values, axis=0)[len(values) // 3 : len(values) - len(values) // 3].mean(axis=0)


def _gauss_newton(residuals: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    """Slopes are taken over long steps, since percentiles of a sample are rough."""
    settings, point = SOURCE.queue, np.zeros(size)
    now = residuals(point)
    for _ in range(settings.steps):
        slopes = np.stack([residuals(point + step) - now for step in settings.probe * np.eye(size)], axis=1)
        step = -np.linalg.lstsq(slopes / settings.probe, now)[0]
        step /= max(1, abs(step).max() / settings.longest_step)
        for share in (1, 0.4):
            if np.linalg.norm(tried := residuals(point + share * step)) < np.linalg.norm(now):
                point, now = point + share * step, tried
                break
        else:
            break
    return point
