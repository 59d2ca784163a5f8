"""Scale and shift the envelope's scores, so that a stream varies as much as the trace and all streams have its mean."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jtraffic.fitting.default.source.bank import Powers
from jtraffic.latent.banked.curves import Curves, total_rates
from jtraffic.latent.banked.poles import FAST

_FAST_SCORES = np.linspace(-4.5, 4.5, 145)
_SLOW_SCORES, _SLOW_MASSES = np.polynomial.hermite_e.hermegauss(15)
_MASSES = np.outer(np.exp(-(_FAST_SCORES**2) / 2), _SLOW_MASSES)
_MOST_SHIFT, _HALVINGS = 1.0, 9


class Scaling(NamedTuple):
    """`curves` are those of the trace's own scores, and `wanted` is the mean rate of each total.

    `visible` is the share of each pole's variance that shows within the trace.
    """

    curves: Curves
    visible: Float[np.ndarray, " poles"]
    wanted: Float[np.ndarray, " totals"]

    def deviations_seen(self, powers: Powers) -> Float[np.ndarray, " quantities"]:
        return np.sqrt(self.visible @ np.diagonal(powers, axis1=1, axis2=2))

    def as_seen(self, powers: Powers) -> Powers:
        """Scaled to a variance of 1 within a stream as long as the trace. All streams together then have more."""
        deviations = self.deviations_seen(powers)
        return powers / np.outer(deviations, deviations)

    def means(self, powers: Powers, shifts: Float[np.ndarray, " totals"]) -> Float[np.ndarray, " totals"]:
        """Each total's mean rate, by quadrature over the fast and the slow part of its score."""
        variances = np.diagonal(powers, axis1=1, axis2=2)[:, : len(shifts), None, None]
        fast, slow = np.sqrt(variances[:FAST].sum(axis=0)), np.sqrt(variances[FAST:].sum(axis=0))
        scores = fast * _FAST_SCORES[:, None] + slow * _SLOW_SCORES + shifts[:, None, None]
        fast_scores = np.broadcast_to(_FAST_SCORES[:, None], scores.shape)
        rates = total_rates(self.curves.body, self.curves.excess, scores, fast_scores)
        return np.sum(rates * _MASSES, axis=(1, 2)) / _MASSES.sum()

    def shifts(self, powers: Powers) -> Float[np.ndarray, " totals"]:
        """What to add to the totals' scores for the wanted means: a wider score would raise a skewed total's."""
        shifts = np.zeros(len(self.wanted))
        for halving in range(1, _HALVINGS + 1):
            errors = self.wanted - self.means(powers, shifts)
            shifts += np.sign(errors) * (abs(errors) > 1e-4 * self.wanted + 1e-9) * _MOST_SHIFT / 2**halving
        return shifts
