"""Reduce a trace to the arrays of fixed shapes from which its envelope is fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import Bool, Float
from numpy.random import Generator

from jtraffic.engine.sizes import ceil_div
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.settings import DescentSettings
from jtraffic.fitting.default.source.blocks import Blocks
from jtraffic.fitting.default.source.descent import LANES, LONGEST, SEEN, Summary, delay_figures, rank_correlations
from jtraffic.latent.banked.poles import mean_variance
from jtraffic.latent.textured.reference import BLOCK
from jtraffic.stats.correlation import autoregression
from jtraffic.stats.queues import fifo_delay

OCTAVES = 20
"""Every trace has so many, so that all share one program. Those that are wider than it have a count of 0."""

WIDTHS = 2.0 ** np.arange(OCTAVES)

_MOST_PIECES = 24  # of a long trace, whose median stands for it


class Octaves(NamedTuple):
    """The covariance of the changes at each width, times the width, and how many independent ones it saw.

    The changes are those of the scores' mean from one window to the next, for windows of 1, 2, 4 and more blocks (Haar
    wavelet coefficients). They are nearly independent, do not depend on the unknown mean, and have a covariance in
    closed form under a bank of poles. White noise has the same covariance in every octave.
    """

    covariances: Float[np.ndarray, "octaves quantities quantities"]
    counts: Float[np.ndarray, " octaves"]

    @classmethod
    def of(cls, recordings: Sequence[Float[np.ndarray, "quantities blocks offsets"]]) -> "Octaves":
        size = len(recordings[0])
        covariances, counts = np.zeros((OCTAVES, size, size)), np.zeros(OCTAVES)
        for scores in recordings:
            sums = np.pad(np.cumsum(scores, axis=1), ((0, 0), (1, 0), (0, 0)))
            for octave, width in enumerate(WIDTHS.astype(int)):
                if (count := scores.shape[1] / width - 1) >= 1:
                    at = np.arange(0, scores.shape[1] - 2 * width + 1, max(1, width // 8))
                    changes = (sums[:, at + 2 * width] - 2 * sums[:, at + width] + sums[:, at]).reshape(size, -1)
                    covariances[octave] += count * changes @ changes.T / (2 * width * changes.shape[1])
                    counts[octave] += count
        return cls(covariances / np.maximum(counts, 1)[:, None, None], counts)

    def has_memory(self, false_alarms: float) -> Bool[np.ndarray, " quantities"]:
        """Which quantities are no white noise, by a test of the likelihood ratio."""
        counts = self.counts[self.counts > 0]
        variances = np.diagonal(self.covariances[: len(counts)], axis1=1, axis2=2) + 1e-12
        ratios = variances / np.average(variances, axis=0, weights=counts)
        return counts @ (ratios - 1 - np.log(ratios)) > scipy.special.chdtri(len(counts) - 1, false_alarms)

    def with_weak_ties(self) -> "Octaves":
        """An octave with few changes relates quantities by chance, so it gets one unrelated change for each two."""
        size, counts = self.covariances.shape[1], self.counts[:, None, None]
        return self._replace(covariances=self.covariances * np.where(np.eye(size), 1, counts / (counts + size / 2)))


def pole_shares(rates: Float[np.ndarray, " poles"]) -> Float[np.ndarray, "octaves poles"]:
    """What a pole of variance 1 adds to each octave's covariance."""
    return 2 * WIDTHS[:, None] * (mean_variance(rates, WIDTHS) - mean_variance(rates, 2 * WIDTHS))


def pole_rates(blocks: int) -> Float[np.ndarray, " poles"]:
    """A pole that alternates, white noise, and time scales from one block to half of the trace's, evenly in their logs.

    The last two poles are 32 times as slow as the trace is long, so they hardly change within a stream.
    """
    scales = np.append(np.geomspace(1, blocks / 2, SEEN - 2), [32 * blocks] * 2)
    return np.array([float(f"{rate:.3g}") for rate in (1.5, 1, *-np.expm1(-1 / scales))])


def pole_paths(
    rates: Float[np.ndarray, " poles"], quantities: int, streams: int, blocks: int, rng: Generator
) -> Float[np.ndarray, "poles quantities streams blocks"]:
    """The poles' autoregressions in stationary streams."""
    paths = rng.standard_normal((len(rates), quantities, streams, blocks), np.float32)
    for shocks, rate in zip(paths, rates, strict=True):
        shocks[..., 1:] *= np.sqrt(rate * (2 - rate))
        shocks[...] = autoregression(shocks, 1 - rate)
    return paths


def summarise(
    blocks: Blocks, data: Quantities, wanders: np.ndarray, settings: DescentSettings, rng: Generator
) -> Summary:
    """A channel that `wanders` has memory, even if the trace is too short for its octaves to prove it."""
    count, rates, octaves = len(data.totals), pole_rates(blocks.longest)[:SEEN], Octaves.of(blocks.scores)
    has_memory = octaves.has_memory(settings.false_memory) | np.append(wanders[list(data.totals)], wanders)
    free = has_memory[None, :, None] | (rates == 1)[:, None, None]
    pooled = blocks.pooled_rates
    means = pooled[:count].mean(axis=1)

    length = min(int(np.median([each.shape[1] for each in blocks.rates])), LONGEST)
    pieces = [
        (each[:, first : first + length], data.amounts[:, start + first * BLOCK :][:, : length * BLOCK])
        for each, start in zip(blocks.rates, blocks.starts, strict=True)
        for first in np.linspace(0, each.shape[1] - length, ceil_div(each.shape[1], length)).astype(int)
        if each.shape[1] >= length
    ]
    # Gap and work are taken over their means. One that can be negative, or is always at its least, is just 1.
    slopes, origins = data.queue_map()
    is_load = (origins >= 0) & (slopes @ means > 0)
    usual = np.where(is_load, origins + slopes @ means, np.inf)
    to_queue, origins = slopes / usual[:, None], np.where(is_load, origins / usual, 1)

    def delays(amounts: Float[np.ndarray, "quantities steps lanes"], by_event: bool) -> np.ndarray:
        gap, work = np.einsum("qt,tbl->qlb", to_queue, amounts[:count]) + origins[:, None, None]
        service = work[None] * np.array(settings.loads)[:, None, None]
        found = fifo_delay(gap, service) if by_event else (fifo_delay(np.roll(gap, 1, 1), service) - gap).clip(0)
        return delay_figures(found, _evenly(gap.shape[1]), settings.powers).mean(axis=(2, 3))

    pieces = pieces[:: ceil_div(len(pieces), _MOST_PIECES)]
    of_blocks = np.array([delays(own, False) for own, _ in pieces])
    of_events = np.array([delays(events[..., None], True) for _, events in pieces]) / BLOCK
    waits = np.median(np.maximum(of_events - of_blocks, of_events / 8), axis=0) + 1e-6
    spreads = ([row.var(dtype=np.float64) for row in data.amounts[count:]] - pooled[count:].var(axis=1)).clip(0)
    ranks = [own[count:].swapaxes(1, 2) for own, _ in pieces]
    orders = [rank_correlations(own, _evenly(length), spreads).mean(axis=(3, 4)) for own in ranks]
    paths = pole_paths(rates, len(data.amounts), LANES * (LONGEST // length + 1), length, rng)
    summary = Summary(
        rates,
        1 - mean_variance(rates, blocks.longest),
        free,
        pole_shares(rates),
        octaves.with_weak_ties().covariances,
        np.minimum(octaves.counts, settings.most_count),
        blocks.curves,
        means,
        length,
        to_queue,
        origins,
        waits,
        np.median(np.log(of_blocks + waits), axis=0),
        spreads,
        np.median(orders, axis=0),
        paths.reshape(SEEN, len(data.amounts), LANES, -1)[..., :LONGEST].transpose(2, 0, 1, 3),
    )
    return jax.tree.map(np.float32, summary)._replace(length=np.int32(length))


def _evenly(steps: int) -> Float[np.ndarray, "steps 1"]:
    return np.full((steps, 1), 1 / steps)
