"""A pole bank that stands in for fractional Gaussian noise where streams must be endless."""

import numpy as np
import scipy.optimize

from jtraffic.engine.parameters import require
from jtraffic.latent.fractional import FractionalNoise, checked_hurst
from jtraffic.latent.pole_bank import PoleBank

_OCTAVES = 20
_TIMES = np.append(np.geomspace(10 * 2.0**_OCTAVES, 0.7, 15), 0.1)


def fractional_bank(hurst: float) -> PoleBank:
    """Least squares on the correlations, and on the variances of sums, at every octave out to a million steps."""
    hurst = checked_hurst(hurst)
    require(0.2 <= hurst <= 0.99, f"endless fGn covers H from 0.2 to 0.99, not {hurst}; give the length in advance")
    drift = np.asarray(PoleBank.from_time_scales(_TIMES, np.ones((1, 1, len(_TIMES)))).system()[0], np.float64)
    identity = np.eye(len(drift))
    # With A = I + drift, `partial` is the sum of A^h below h = m, and `pairs` that of A^(i-j) over i > j in a block.
    power, partial, pairs, sums = identity + drift, identity, 0 * identity, []
    powers: list[np.ndarray] = []
    for octave in range(_OCTAVES + 1):
        powers += [power, power @ powers[-2] if powers else power]
        pairs = 2 * pairs + (identity + drift) @ partial @ partial
        sums.append((2 ** (octave + 1) * identity + 2 * pairs) / 2 ** (2 * hurst * (octave + 1)))
        power, partial = power @ power, partial + power @ partial
    lags = np.outer(2 ** np.arange(_OCTAVES + 1), [1, 1.5]).astype(int).ravel()
    wanted = np.asarray(FractionalNoise.from_hurst(hurst).correlation(lags))[:, 0, 0]
    forms = np.concatenate([3 * (np.array(powers) - wanted[:, None, None] * identity), np.array(sums) - identity])
    forms = np.concatenate([(forms + forms.swapaxes(1, 2)) / 2, identity[None]])
    target = np.eye(len(forms))[-1]

    start = (-1.0) ** np.arange(len(_TIMES)) * np.maximum(_TIMES, 0.5) ** (hurst - 1)
    weights = scipy.optimize.least_squares(
        lambda c: forms @ c @ c - target, start / np.linalg.norm(start), lambda c: 2 * forms @ c, x_scale="jac"
    ).x
    return PoleBank.from_time_scales(_TIMES, weights[None, None])
