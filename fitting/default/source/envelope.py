"""Fit the default's envelope: the bank's seen and unseen poles, their tuning on a queue, and the curves they drive."""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.source import bank
from jtraffic.fitting.default.source.bank import UNSEEN, Octaves, Powers
from jtraffic.fitting.default.source.blocks import Blocks
from jtraffic.fitting.default.source.queue_tuning import Tuner
from jtraffic.fitting.default.source.scaling import Scaling
from jtraffic.latent.banked.curves import FLOOR, KNOTS, Curves, from_logarithm, interpolated, parents, rates_at
from jtraffic.latent.banked.envelope import BankEnvelope
from jtraffic.latent.banked.poles import FAST, POLES, mean_variance


class FittedEnvelope(NamedTuple):
    """An envelope in NumPy, which calibration draws from without compiling. Its scores have a variance of 1."""

    rates: Float[np.ndarray, " poles"]
    weights: Powers
    curves: Curves
    gains: Float[np.ndarray, " totals"]
    totals: tuple[int, ...]

    def part(self) -> BankEnvelope:
        return BankEnvelope(self.weights, np.ones(()), self.rates, 1, self.gains, *self.curves)

    def pooled_sample(self, streams: int, blocks: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The rates and the scores of independent streams, each of shape (quantities, streams, blocks).

        The scores are replaced by the normal scores of their ranks, which takes most of the chance out of their law.
        """
        parts = bank.simulated_poles(self.rates, self.weights, streams, blocks, rng)
        scores, fast = _evened(parts.sum(axis=0)), _evened(parts[:FAST].sum(axis=0))
        return self._rates(scores, fast), scores

    def typical_sample(self, streams: int, blocks: int, rng: np.random.Generator) -> np.ndarray:
        """The rates of streams whose unseen level is the median one."""
        parts = bank.simulated_poles(self.rates[:-UNSEEN], self.weights[:-UNSEEN], streams, blocks, rng)
        fast_deviations = np.sqrt(np.sum(self.weights[:FAST] ** 2, axis=(0, 2)))[:, None, None] + 1e-9
        return self._rates(parts.sum(axis=0), parts[:FAST].sum(axis=0) / fast_deviations)

    def _rates(self, scores: np.ndarray, fast_scores: np.ndarray) -> np.ndarray:
        rates = rates_at(self.curves, self.totals, scores, fast_scores)
        rates[: len(self.totals)] *= self.gains[:, None, None]
        return rates.astype(np.float32)


def white_envelope(blocks: Blocks, data: Quantities) -> FittedEnvelope:
    """An envelope whose blocks are independent, which has the shapes of a fitted one."""
    weights = np.tile(np.eye(len(data.amounts)) / POLES**0.5, (POLES, 1, 1))
    return FittedEnvelope(np.ones(POLES), weights, blocks.curves, np.ones(len(data.totals)), data.totals)


def fit_envelope(blocks: Blocks, data: Quantities, rng: np.random.Generator) -> FittedEnvelope:
    lengths = [scores.shape[1] for scores in blocks.scores]
    rates = bank.pole_rates(max(lengths))
    powers = bank.seen_powers(Octaves.of(blocks.scores), rates)
    powers[-UNSEEN:] = bank.unseen_power(blocks.scores, powers, rates, _total_slopes(blocks, data)) / UNSEEN

    # What the recordings' grand mean takes away from each pole is the part that their own scores cannot show.
    visible = 1 - (np.array(lengths) / sum(lengths)) ** 2 @ mean_variance(rates, lengths)
    scaling = Scaling(blocks.curves, visible, blocks.pooled_rates[: len(data.totals)].mean(axis=1))
    powers = scaling.as_seen(powers)
    if Tuner.is_needed(blocks, data):
        powers = Tuner(powers, rates, scaling, blocks, data, rng).tuned()
    return _standardised(powers, rates, scaling, data.totals)


def _standardised(powers: Powers, rates: np.ndarray, scaling: Scaling, totals: tuple[int, ...]) -> FittedEnvelope:
    """Scale the scores to a variance of 1, and move their widths and shifts into the curves."""
    count, deviations = len(totals), np.sqrt(np.diagonal(powers.sum(axis=0)))
    shifts = np.append(scaling.shifts(powers), np.zeros(len(deviations) - count))
    shifted = deviations[:, None] * KNOTS + shifts[:, None]
    of_parents = shifted[parents(totals, len(deviations) - count)]
    read = shifted[:count], np.tile(KNOTS, (count, 1)), of_parents, of_parents, shifted[count:]
    moved = (interpolated(curve, at) for curve, at in zip(scaling.curves, read, strict=True))
    curves = Curves._make(np.round(curve).clip(1 - 2**15, 2**15 - 1) for curve in moved)
    weights = (bank.factors_of(powers) / deviations[:, None]).round(3)
    means = scaling._replace(curves=curves).means(weights @ weights.swapaxes(1, 2), np.zeros(count))
    gains = np.clip((scaling.wanted + 1e-6) / (means + 1e-6), 0.1, 10).round(4)
    return FittedEnvelope(rates, weights, curves, gains, totals)


def _total_slopes(blocks: Blocks, data: Quantities) -> Float[np.ndarray, " totals"]:
    """The change of each total's logarithm for one standard deviation of its score."""
    low, high = from_logarithm(interpolated(blocks.curves.body, np.tile([-1.0, 1.0], (len(data.totals), 1)))).T
    # A value is its law's origin plus its rate, so a channel that never comes near 0 changes by a smaller share.
    origins = np.array([max(law.origin / law.unit, 0) for law in (data.laws[channel] for channel in data.totals)])
    return np.log((high + origins + FLOOR) / (low + origins + FLOOR)) / 2


def _evened(scores: Float[np.ndarray, "quantities streams blocks"]) -> np.ndarray:
    flat, evened = scores.reshape(len(scores), -1), np.empty((len(scores), scores[0].size), np.float32)
    normal = scipy.special.ndtri((np.arange(flat.shape[1]) + 0.5) / flat.shape[1])
    np.put_along_axis(evened, flat.argsort(axis=1), normal[None], axis=1)
    return evened.reshape(scores.shape)
