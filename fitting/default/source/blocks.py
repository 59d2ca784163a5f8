"""A trace's blocks as the envelope sees them: a Gaussian score for each quantity, and the curves that undo it."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.special
from jaxtyping import Float

from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.settings import CurveSettings, SourceSettings
from jtraffic.fitting.default.source.laws import Tail
from jtraffic.latent.banked.curves import KNOTS, SCORE, Curves, logarithm
from jtraffic.latent.textured.reference import BLOCK
from jtraffic.marginals.hermite import CENTRES

OFFSETS = 4
"""Blocks are read at so many offsets, since a stream may start anywhere."""

_LEAST_BLOCKS = 8  # in the longest recording; shorter ones are taken end to end


class Blocks(NamedTuple):
    """`rates` and `scores` have an entry for each recording. `curves` give the rates' laws from standard scores."""

    rates: list[Float[np.ndarray, "quantities blocks offsets"]]
    scores: list[Float[np.ndarray, "quantities blocks offsets"]]
    curves: Curves
    starts: list[int]  # each recording's first event
    totals: tuple[int, ...]

    @classmethod
    def of(cls, data: Quantities, lengths: Sequence[int], settings: SourceSettings, rng: np.random.Generator) -> Self:
        lengths = lengths if max(lengths) >= (_LEAST_BLOCKS + 1) * BLOCK else [sum(lengths)]
        ends = np.cumsum(lengths)
        spans = [slice(end - length, end) for end, length in zip(ends, lengths, strict=True) if length >= 2 * BLOCK]
        rates = [_rates(data, span) for span in spans]
        pooled, count = np.concatenate(rates, axis=1).reshape(len(data.amounts), -1), len(data.totals)

        total_scores = dict(zip(data.totals, (_normal_scores(row, rng) for row in pooled[:count]), strict=True))
        ranks = [_rank_curves(row, total_scores.get(at), settings.curves) for at, row in enumerate(pooled[count:])]
        centres, scales, residuals = zip(*ranks, strict=True)
        scores = np.array([*total_scores.values(), *(_normal_scores(row, rng) for row in residuals)])
        tails = [Tail.of_channel(data.values[:, data.channels[channel]], settings.tails) for channel in data.totals]
        of_totals = [_total_curves(row, tail, settings) for row, tail in zip(pooled, tails, strict=False)]
        bodies, excesses = np.reshape(of_totals, (count, 2, len(KNOTS))).swapaxes(0, 1)
        residual = [SCORE * _quantiles(row, KNOTS) for row in residuals]
        curves = Curves(bodies, excesses, np.array(centres), np.array(scales), np.array(residual))
        cuts = np.cumsum([each.shape[1] for each in rates])[:-1]
        by_recording = np.split(scores.reshape(len(scores), -1, OFFSETS), cuts, axis=1)
        return cls(rates, by_recording, curves, [span.start for span in spans], data.totals)

    @property
    def longest(self) -> int:
        """The blocks in the longest recording."""
        return max(rates.shape[1] for rates in self.rates)

    @property
    def pooled_rates(self) -> Float[np.ndarray, "quantities blocks"]:
        return np.concatenate(self.rates, axis=1).reshape(len(self.rates[0]), -1)


def _rates(data: Quantities, span: slice) -> Float[np.ndarray, "quantities blocks offsets"]:
    """The mean of each block, with the season taken out.

    The last blocks wrap round to the start, so that every event counts equally and the rates have the trace's mean.
    """
    starts = np.round(np.linspace(0, span.stop - span.start, round((span.stop - span.start) / BLOCK) * OFFSETS + 1))

    def sums(row: np.ndarray) -> np.ndarray:
        pieces = np.add.reduceat(row, starts[:-1].astype(int), dtype=np.float64)
        return np.sum([np.roll(pieces, -later) for later in range(OFFSETS)], axis=0)

    factors, phases = data.season
    rates = [sums(row[span]) / sums(own[phases[span]]) for row, own in zip(data.amounts, factors, strict=True)]
    return np.reshape(rates, (len(rates), -1, OFFSETS))


def _normal_scores(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Ties are broken at random, and alike for the overlapping blocks of one place."""
    order = np.lexsort((rng.random(len(values) // OFFSETS).repeat(OFFSETS), values))
    scores = np.empty(len(values))
    scores[order] = scipy.special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    return scores


def _quantiles(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return np.interp(scipy.special.ndtr(scores) * len(values) - 0.5, np.arange(len(values)), np.sort(values))


def _total_curves(rates: np.ndarray, of_events: Tail | None, settings: SourceSettings) -> tuple[np.ndarray, np.ndarray]:
    """Split the logarithm of the rates' quantiles into a body, which goes on in straight lines, and the excess."""
    known, end, tails = _quantiles(rates, CENTRES), settings.curves.body, settings.tails
    largest = int(OFFSETS * tails.values_per_root * len(rates) ** 0.5)
    if tail := Tail.of(rates, largest, of_events.shape if of_events else tails.shapes[1], tails.prior_blocks, tails):
        known = tail._replace(rarest=tail.rarest * OFFSETS).joined_to(known)
    whole = logarithm(np.interp(KNOTS, CENTRES, known))
    body = whole.copy()
    for side in (-1, 1):
        middle, inner, edge = np.interp(side * np.array([0, end / 2, end]), KNOTS, whole)
        slope = min(abs(edge - middle), 2 * abs(edge - inner)) / end
        beyond = side * KNOTS > end
        body[beyond] = edge + side * np.minimum(abs(whole[beyond] - edge), slope * (abs(KNOTS[beyond]) - end))
    return body, whole - body


def _rank_curves(ranks: np.ndarray, total_scores: np.ndarray | None, settings: CurveSettings) -> tuple[np.ndarray, ...]:
    """The centre and the scale of the mean ranks at each score of their total, and the residuals that they leave."""
    if total_scores is None:
        scale = max(ranks.std(), 1.0)
        return np.full(len(KNOTS), ranks.mean()), np.full(len(KNOTS), scale), (ranks - ranks.mean()) / scale
    count, prior, reach = settings.knots, settings.prior_blocks * OFFSETS, total_scores.max()
    knots = np.linspace(-reach, reach, count)
    shares = np.stack([np.interp(total_scores, knots, row) for row in np.eye(count)], axis=1)
    rises = np.diff(np.eye(count), axis=0)
    centre = np.linalg.solve(shares.T @ shares + prior * rises.T @ rises, shares.T @ ranks)
    errors = ranks - shares @ centre
    scale = np.maximum((shares.T @ abs(errors) + prior * abs(errors).mean()) / (shares.sum(axis=0) + prior), 1)
    return np.interp(KNOTS, knots, centre), np.interp(KNOTS, knots, scale), errors / (shares @ scale)
