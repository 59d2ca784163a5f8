"""Assemble the default's envelope from its fitted weights, and draw from it without compiling."""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from jtraffic.fitting.default.source.blocks import Blocks
from jtraffic.fitting.default.source.descent import SEEN
from jtraffic.fitting.default.source.summary import pole_paths, pole_rates
from jtraffic.latent.banked.curves import KNOTS, Curves, interpolated, mean_totals, parents, rates_at
from jtraffic.latent.banked.envelope import BankEnvelope
from jtraffic.latent.banked.poles import FAST, mean_variance


class FittedEnvelope(NamedTuple):
    """The fields of a `BankEnvelope` in NumPy. Its scores have a variance of 1."""

    rates: Float[np.ndarray, " poles"]
    weights: Float[np.ndarray, "poles quantities quantities"]
    curves: Curves
    gains: Float[np.ndarray, " totals"]
    totals: tuple[int, ...]

    @classmethod
    def of(cls, blocks: Blocks, seen: Float[np.ndarray, "seen quantities quantities"]) -> "FittedEnvelope":
        """One more pole holds the differences between recordings. The last is the level's, and has no weights."""
        totals, count, rates = blocks.totals, len(blocks.totals), pole_rates(blocks.longest)
        weights = np.concatenate([seen, [_between_recordings(blocks, seen, rates[:SEEN]), 0 * seen[0]]])

        # A model's scores have a variance of 1, so their widths move into the curves.
        deviations = np.sqrt(np.sum(weights**2, axis=(0, 2)) + 1e-12)
        wider = deviations[:, None] * KNOTS
        of_parents = wider[parents(totals, len(deviations) - count)]
        read = wider[:count], np.tile(KNOTS, (count, 1)), of_parents, of_parents, wider[count:]
        moved = (interpolated(curve, at) for curve, at in zip(blocks.curves, read, strict=True))
        curves = Curves._make(np.round(curve).clip(1 - 2**15, 2**15 - 1) for curve in moved)
        # Triangular weights give the same covariances, in half as much of a file.
        weights = np.linalg.qr((weights / deviations[:, None]).swapaxes(1, 2)).R.swapaxes(1, 2).round(3)

        fast, slow = (np.sqrt(np.sum(part**2, axis=(0, 2))) for part in np.split(weights[:, :count], [FAST]))
        gains = (blocks.pooled_rates[:count].mean(axis=1) + 1e-6) / (mean_totals(curves, fast, slow) + 1e-6)
        return cls(rates, weights, curves, gains.clip(0.1, 10).round(4), totals)

    def part(self) -> BankEnvelope:
        return BankEnvelope(self.weights, np.ones(()), self.rates, 1, self.gains, *self.curves)

    def sample(self, streams: int, blocks: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The rates and the scores of independent streams, each of shape (quantities, streams, blocks).

        The scores are replaced by the normal scores of their ranks, which takes most of the chance out of their law.
        """
        paths = pole_paths(self.rates, self.weights.shape[1], streams, blocks, rng)
        scores, fast = (_evened(np.tensordot(self.weights[:n], paths[:n], ([0, 2], [0, 1]))) for n in (None, FAST))
        rates = rates_at(self.curves, self.totals, scores, fast)
        rates[: len(self.totals)] *= self.gains[:, None, None]
        return rates.astype(np.float32), scores


def _between_recordings(blocks: Blocks, seen: np.ndarray, rates: Float[np.ndarray, " seen"]) -> np.ndarray:
    """Weights for those differences between the recordings' mean scores that the seen poles do not explain."""
    if len(blocks.scores) == 1:
        return np.zeros_like(seen[0])
    shares = mean_variance(rates, [scores.shape[1] for scores in blocks.scores]).mean(axis=0)
    means = np.array([scores.mean(axis=(1, 2)) for scores in blocks.scores])
    values, vectors = np.linalg.eigh(np.cov(means.T) - np.einsum("p,pik,pjk->ij", shares, seen, seen))
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def _evened(scores: Float[np.ndarray, "rows streams blocks"]) -> np.ndarray:
    flat = scores.reshape(len(scores), -1)
    evened, normal = np.empty(flat.shape), scipy.special.ndtri((np.arange(flat.shape[1]) + 0.5) / flat.shape[1])
    np.put_along_axis(evened, flat.argsort(axis=1), normal[None], axis=1)
    return evened.reshape(scores.shape)
