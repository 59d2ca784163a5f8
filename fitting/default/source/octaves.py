"""How much the mean of a trace's scores changes from one window to the next, for windows of 1, 2, 4 and more blocks.

Such changes (Haar wavelet coefficients) are nearly independent, do not depend on the unknown mean, and have a
covariance in closed form under a bank of poles.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from jtraffic.latent.banked.poles import mean_variance

OCTAVES = 20
"""Every trace has so many, so that all share one program. Those that are wider than it have a count of 0."""

WIDTHS = 2.0 ** np.arange(OCTAVES)

Scores = Float[np.ndarray, "quantities blocks offsets"]


class Octaves(NamedTuple):
    """The covariance of the changes at each width, times the width, and how many independent ones it saw.

    White noise has the same covariance in every octave.
    """

    covariances: Float[np.ndarray, "octaves quantities quantities"]
    counts: Float[np.ndarray, " octaves"]

    @classmethod
    def of(cls, recordings: Sequence[Scores]) -> "Octaves":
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
