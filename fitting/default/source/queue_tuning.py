"""Tune the bank until the median stream delays a queue as the trace does.

A Gaussian process makes bursts softer than real ones, even with the right correlations. A few steps of least squares
on a queue of whole blocks make up for that. For the gap and for the work they move a gain for each of
four bands of time scales, and between the two a tie. So few numbers cannot store a timeline, and the likelihood
holds them back where the trace has measured the correlations well.
"""

from collections.abc import Callable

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


class BlockQueue:
    """The trace's delays, and a queue of whole blocks that stands in for the queue of events.

    Such a queue misses the wait within a block, which is measured on the trace and added. A long recording is cut into
    pieces of `length` blocks, and the delays to aim at are the middle piece's.
    """

    def __init__(self, blocks: Blocks, data: Quantities) -> None:
        settings, count, self._data = SOURCE.queue, len(data.totals), data
        self._means = [max(float(each.mean()), 1e-30) for each in data.queue_inputs(blocks.pooled_rates)]
        self.length = length = min(int(np.median([rates.shape[1] for rates in blocks.rates])), settings.longest_piece)
        pieces = [
            (rates[:count, first : first + length], start + first * BLOCK)
            for rates, start in zip(blocks.rates, blocks.starts, strict=True)
            for first in range(0, rates.shape[1] - length + 1, length)
        ]
        pieces = pieces[:: -(-len(pieces) // settings.most_pieces)]
        events = [data.amounts[:count, None, at : at + length * BLOCK] for _, at in pieces]
        of_blocks = np.array([BLOCK * self._backlogs(rates.swapaxes(1, 2)).mean(axis=0) for rates, _ in pieces])
        own_service = np.array(settings.loads)[:, None]
        of_events = np.array([self._backlogs(piece)[0] for piece in events]) + own_service
        self._within = _middle(np.maximum(of_events - of_blocks, settings.least_within * of_events))
        self.log_delays = _middle(np.log(of_blocks + self._within))

    def delays(self, rates: Float[np.ndarray, "totals streams blocks"]) -> Float[np.ndarray, "streams loads figures"]:
        return BLOCK * self._backlogs(rates) + self._within

    def _backlogs(self, amounts: np.ndarray) -> np.ndarray:
        gaps, works = self._data.queue_inputs(amounts)
        return _backlogs(gaps / self._means[0], works / self._means[1])


class Tuner:
    """Tunes powers that have a variance of 1 within a stream. Those of the unseen poles do not change."""

    def __init__(
        self,
        powers: Powers,
        rates: Float[np.ndarray, " poles"],
        scaling: Scaling,
        blocks: Blocks,
        data: Quantities,
        rng: np.random.Generator,
    ) -> None:
        settings, count = SOURCE.queue, len(data.totals)
        self._queue, self._scaling, self._rows = BlockQueue(blocks, data), scaling, _queued_rows(blocks, data)
        self._powers = powers
        self._rank_rows = [count + data.totals[row] for row in self._rows]
        octaves = Octaves.of([scores[:count] for scores in blocks.scores])
        self._shares = bank.change_variance(rates, octaves.widths)
        self._certainty = settings.likelihood_weight * np.sqrt(np.minimum(octaves.counts, settings.most_count) / 2)

        pairs = int(np.clip(settings.blocks // self._queue.length, *settings.stream_range)) // 2
        weights = bank.factors_of(self._powers)[:, :count, :count]
        parts = bank.simulated_poles(rates, weights, pairs, self._queue.length, rng)
        bands = np.stack([parts[band].sum(axis=0) for band in _BANDS])
        self._bands = np.concatenate([bands, -bands], axis=2)  # a stream's mirror image steadies the median

    @staticmethod
    def is_needed(blocks: Blocks, data: Quantities) -> bool:
        """If the queue's totals have no memory, the trace's delays differ from the model's only by chance."""
        rows = _queued_rows(blocks, data)
        return bool(rows) and bool(Octaves.of([scores[rows] for scores in blocks.scores]).evidence.any())

    def tuned(self) -> Powers:
        point = _levenberg_marquardt(self._residuals, np.zeros(_GAINS * len(self._rows) + (len(self._rows) == 2)))
        return _mixed(self._powers, self._matrices(point))

    def _matrices(self, point: np.ndarray) -> Float[np.ndarray, "bands quantities quantities"]:
        """The matrix that each band's scores are multiplied by. A channel's rank has the gain of its total."""
        gains, tie = np.split(point, [_GAINS * len(self._rows)])
        logs = np.zeros((_GAINS + 1, self._powers.shape[1]))
        logs[:-1, self._rows] = logs[:-1, self._rank_rows] = gains.reshape(_GAINS, -1)
        matrices = np.exp(logs[_GAIN_OF_BAND])[..., None] * np.eye(logs.shape[1])
        if len(tie):
            for row, column in (self._rows, self._rows[::-1]):
                matrices[_TIED, row, column] = SOURCE.queue.tie_unit * tie[0] * matrices[_TIED, column, column]
        matrices[:-1] /= self._scaling.deviations_seen(_mixed(self._powers, matrices))[:, None]
        return matrices

    def _residuals(self, point: np.ndarray) -> np.ndarray:
        """The errors of the log delays, and then what holds the tuning back: the octaves' changes, and a ridge."""
        count, curves = self._bands.shape[1], self._scaling.curves
        tried = _mixed(self._powers, matrices := self._matrices(point))
        scaled = np.einsum("bij,bjst->bist", matrices[:, :count, :count].astype(np.float32), self._bands)
        fast, deviations = scaled[:-2].sum(axis=0), np.sqrt(np.diagonal(tried[:FAST].sum(axis=0))[:count])
        scores = fast + scaled[-2:].sum(axis=0) + self._scaling.shifts(tried)[:, None, None]
        made = total_rates(curves.body, curves.excess, scores, fast / deviations[:, None, None])
        errors = _middle(np.log(self._queue.delays(made))) - self._queue.log_delays
        before, after = (self._shares @ each[:, self._rows, self._rows] for each in (self._powers, tried))
        strain = self._certainty[:, None] * np.log(after / before)
        return np.concatenate([errors.ravel() / errors.size**0.5, strain.ravel(), SOURCE.queue.ridge * point])


def _queued_rows(blocks: Blocks, data: Quantities) -> list[int]:
    """The totals of the gap and of the work, if they vary."""
    return [row for row in data.queued if row is not None and np.ptp(blocks.curves.body[row]) > 0]


def _mixed(powers: Powers, matrices: Float[np.ndarray, "bands quantities quantities"]) -> Powers:
    of_poles = matrices.repeat([len(band) for band in _BANDS], axis=0)
    return of_poles @ powers @ of_poles.swapaxes(1, 2)


def _backlogs(gaps: np.ndarray, works: np.ndarray) -> Float[np.ndarray, "streams loads figures"]:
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


def _levenberg_marquardt(residuals: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> np.ndarray:
    """Each step tries a few dampings. Slopes are taken over long probes, since percentiles are rough."""
    settings, now, identity = SOURCE.queue, residuals(point), np.eye(len(point))
    for _ in range(settings.steps):
        slopes = np.stack([residuals(point + probe) - now for probe in settings.probe * identity], 1) / settings.probe
        moves = [np.linalg.solve(slopes.T @ slopes + each**2 * identity, slopes.T @ now) for each in settings.dampings]
        points = [point - move.clip(-settings.longest_step, settings.longest_step) for move in moves]
        tried = [residuals(each) for each in points]
        best = int(np.argmin(np.linalg.norm(tried, axis=1)))
        if np.linalg.norm(tried[best]) >= np.linalg.norm(now):
            break
        point, now = points[best], tried[best]
    return point
