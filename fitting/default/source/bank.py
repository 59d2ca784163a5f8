"""Fit the envelope's bank of poles to the scores of a trace's blocks, and carry it on past the trace's span.

What is fitted is how much the mean of the scores changes from one window to the next, for windows of 1, 2, 4 and more
blocks. Such changes (Haar wavelet coefficients) are nearly independent, do not depend on the unknown mean, and have a
covariance in closed form. The poles' weights descend the gradient of their Gaussian likelihood.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Float

from jtraffic.fitting.default.source.settings import SOURCE
from jtraffic.latent.banked.poles import FAST, POLES, mean_variance
from jtraffic.stats.correlation import autoregression

OFFSETS = 4
"""Blocks are read at so many offsets, since a stream may start anywhere."""

UNSEEN = 2
"""The last so many poles are too slow for one recording to show."""

Scores = Float[np.ndarray, "quantities blocks offsets"]
Powers = Float[np.ndarray, "poles quantities quantities"]


class Octaves(NamedTuple):
    """The covariance of the change between neighbouring windows of each width, and how many independent ones it saw."""

    widths: Float[np.ndarray, " octaves"]
    covariances: Float[np.ndarray, "octaves quantities quantities"]
    counts: Float[np.ndarray, " octaves"]

    @classmethod
    def of(cls, recordings: Sequence[Scores], widths: Sequence[int] | None = None) -> "Octaves":
        longest, size = max(scores.shape[1] for scores in recordings), len(recordings[0])
        widths = widths or [2**octave for octave in range(longest.bit_length() - 1)]
        covariances, counts = np.zeros((len(widths), size, size)), np.zeros(len(widths))
        for scores in recordings:
            sums = np.pad(np.cumsum(scores, axis=1), ((0, 0), (1, 0), (0, 0)))
            for index, width in enumerate(widths):
                if (count := scores.shape[1] / width - 1) >= 1:
                    at = np.arange(0, scores.shape[1] - 2 * width + 1, max(1, width // 8))
                    changes = (sums[:, at + 2 * width] - 2 * sums[:, at + width] + sums[:, at]).reshape(size, -1)
                    covariances[index] += count * changes @ changes.T / (changes.shape[1] * width**2)
                    counts[index] += count
        return cls(np.array(widths, float), covariances / counts[:, None, None], counts)

    @property
    def variances(self) -> Float[np.ndarray, "octaves quantities"]:
        return np.diagonal(self.covariances, axis1=1, axis2=2) + 1e-12

    @property
    def white(self) -> Float[np.ndarray, "octaves quantities quantities"]:
        """The covariances of the white noise that fits best."""
        level = np.tensordot(self.counts * self.widths, self.covariances, 1) / self.counts.sum()
        return level / self.widths[:, None, None]

    @property
    def deviances(self) -> Float[np.ndarray, " quantities"]:
        """How badly that noise fits each quantity, for each octave."""
        ratios = self.variances / (np.diagonal(self.white, axis1=1, axis2=2) + 1e-12)
        return self.counts @ (ratios - 1 - np.log(ratios)) / len(self.counts)

    @property
    def evidence(self) -> Float[np.ndarray, " quantities"]:
        """From 0 for a quantity that may well be white, to 1 for one that plainly has memory."""
        return np.interp(self.deviances, SOURCE.bank.deviances, (0, 1))


def pole_rates(blocks: int) -> Float[np.ndarray, " poles"]:
    """A pole that alternates, white noise, and then time scales from one block to several times the trace's length."""
    settings = SOURCE.bank
    fast = np.geomspace(1, max(1.0, settings.slowest_fast * blocks), FAST - 2)
    rates = np.array([1.5, 1, *-np.expm1(-1 / np.append(fast, np.multiply(settings.slow_spans, blocks)))])
    assert len(rates) == POLES
    return np.array([float(f"{rate:.3g}") for rate in rates])


def change_variance(rates: Float[np.ndarray, " poles"], widths: np.ndarray) -> Float[np.ndarray, "widths poles"]:
    """The variance of the change of each pole's mean from one window to the next."""
    return 4 * (mean_variance(rates, widths) - mean_variance(rates, 2 * widths))


def seen_powers(octaves: Octaves, rates: Float[np.ndarray, " poles"]) -> Powers:
    """The covariance that each pole adds to the scores. The unseen poles get none."""
    size, shares = octaves.covariances.shape[1], change_variance(rates[:-UNSEEN], octaves.widths)
    ridge = SOURCE.bank.ridge * np.eye(size) / octaves.widths[:, None, None]
    seen, counts = _without_chance(octaves) + ridge, np.minimum(octaves.counts, SOURCE.bank.most_count)
    counts = counts / counts.sum()

    def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        weights = flat.reshape(-1, size, size)
        expected = np.tensordot(shares, weights @ weights.swapaxes(1, 2), 1) + ridge
        inverse = np.linalg.inv(expected)
        loss = counts @ (np.linalg.slogdet(expected)[1] + np.sum(inverse * seen, axis=(1, 2)))
        of_powers = np.tensordot(shares.T * counts, inverse - inverse @ seen @ inverse, 1)
        return float(loss), (2 * of_powers @ weights).ravel()

    start = np.tile(np.linalg.cholesky(seen[0] / 2) / np.sqrt(POLES - UNSEEN), (POLES - UNSEEN, 1, 1)).ravel()
    options = {"maxiter": SOURCE.bank.steps, "ftol": 1e-10}
    found = scipy.optimize.minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options=options)
    weights = np.concatenate([found.x.reshape(-1, size, size), np.zeros((UNSEEN, size, size))])
    return weights @ weights.swapaxes(1, 2)


def _without_chance(octaves: Octaves) -> Float[np.ndarray, "octaves quantities quantities"]:
    """The covariances, with a quantity made white unless chance cannot explain it, and with weak ties shrunk."""
    settings, counts, white, evidence = SOURCE.bank, octaves.counts[:, None], octaves.white, octaves.evidence
    white_variances = np.diagonal(white, axis1=1, axis2=2) + 1e-12
    variances = evidence * octaves.variances + (1 - evidence) * white_variances

    own, usual = (_correlation(each) for each in (octaves.covariances, white))
    usual = usual * np.maximum(1 - settings.tie_errors**2 / (counts.sum() * usual**2 + 1e-12), 0)
    trust = np.outer(evidence, evidence) * (counts / (counts + len(evidence) / 2))[..., None]
    correlation = np.where(np.eye(len(evidence)), 1, trust * own + (1 - trust) * usual)
    return positive(correlation) * np.sqrt(variances[:, :, None] * variances[:, None])


def unseen_power(
    recordings: Sequence[Scores], powers: Powers, rates: Float[np.ndarray, " poles"], slopes: np.ndarray
) -> Float[np.ndarray, "quantities quantities"]:
    """The covariance of the level that differs from one recording to the next.

    One recording can only suggest it, by how its slowest octaves run on. That guess counts as one more recording beside
    those that show the differences directly. `slopes` say by what share each total changes with its score.
    """
    blocks = [scores.shape[1] for scores in recordings]
    guess = _continued(recordings, max(blocks), slopes)
    if len(recordings) == 1:
        return guess
    means = np.array([scores.mean(axis=(1, 2)) for scores in recordings])
    explained = np.tensordot(mean_variance(rates, blocks).mean(axis=0), powers, 1)
    between = positive(np.atleast_2d(np.cov(means.T)) - explained)
    return (guess + (len(recordings) - 1) * between) / len(recordings)


def _continued(recordings: Sequence[Scores], blocks: int, total_slopes: np.ndarray) -> np.ndarray:
    """Fit a power law to each quantity's slowest octaves, and read it at the recording's length."""
    settings = SOURCE.level
    octaves = Octaves.of(recordings, sorted({max(1, blocks >> octave) for octave in range(1, settings.octaves + 1)}))
    parts, counts = blocks / octaves.widths, np.minimum(octaves.counts, settings.most_count)
    slopes = np.linspace(-1, 0.3, 27)[:, None]
    at_length = (counts * parts**slopes) @ octaves.variances / (2 * counts.sum())  # (slopes, quantities)
    log_chances = -(counts.sum() * np.log(at_length) - slopes * (counts @ np.log(parts))) / 2
    log_chances -= ((slopes - settings.usual_slope) / settings.slope_deviation) ** 2 / 2
    chances = scipy.special.softmax(log_chances, axis=0)
    factors = np.interp(np.sum(chances * slopes, axis=0), settings.slopes, settings.factors)

    over_white = octaves.counts * octaves.widths @ octaves.variances / (2 * octaves.counts.sum())
    errors = (over_white - 1) * np.sqrt(octaves.counts.sum() / 2)
    evidence = np.interp(errors, settings.standard_errors, (0, 1))
    deviations = evidence * factors * np.exp(np.sum(chances * np.log(at_length), axis=0) / 2)
    count = len(total_slopes)
    deviations /= np.hypot(
        1, deviations / np.where(np.arange(len(deviations)) < count, settings.widest_total, settings.widest_rank)
    )
    deviations[:count] /= np.hypot(1, np.linalg.norm(deviations[:count] * total_slopes) / settings.widest_share)
    ties = np.tensordot(counts / counts.sum(), _correlation(octaves.covariances), 1)
    return np.where(np.eye(len(ties)), 1, settings.tie_share * ties) * np.outer(deviations, deviations)


def positive(covariance: np.ndarray) -> np.ndarray:
    """The nearest matrices with no negative eigenvalue."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.swapaxes(-1, -2)


def factors_of(powers: Powers) -> Powers:
    """Triangular weights that give these covariances."""
    return np.linalg.cholesky(powers + 1e-9 * np.eye(powers.shape[1]))


def simulated_poles(
    rates: Float[np.ndarray, " poles"], weights: Powers, streams: int, blocks: int, rng: np.random.Generator
) -> Float[np.ndarray, "poles quantities streams blocks"]:
    """What each pole adds to the scores of stationary streams. `weights` may lack the last quantities."""
    parts = np.empty((len(rates), weights.shape[1], streams, blocks), np.float32)
    for part, rate, weight in zip(parts, rates, weights, strict=True):
        shocks = np.tensordot(weight, rng.standard_normal((weight.shape[1], streams, blocks), np.float32), 1)
        shocks[..., 1:] *= np.sqrt(rate * (2 - rate))
        part[...] = autoregression(shocks, 1 - rate)
    return parts


def _correlation(covariances: np.ndarray) -> np.ndarray:
    deviations = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1) + 1e-12)
    return covariances / (deviations[..., :, None] * deviations[..., None, :])
