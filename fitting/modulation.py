"""Split a fitted Gaussian process into a slow factor and the rest, as the start of a modulated one."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jtraffic.fitting.patterns import normal_scores
from jtraffic.latent.lines import KNOTS
from jtraffic.latent.modulated import Modulated
from jtraffic.latent.pole_bank import PoleBank

_SLOW = 12.0  # steps: poles with longer time constants go to the factor
_LEAST = 0.3  # the factor's least weight in a channel: with none, its shape would have no gradient
_LEAST_WAVE = 0.4  # and the wave's least share of the factor


def modulate(bank: PoleBank, period: int, share: float) -> Modulated:
    """Nearly the same process: the factor takes the strongest direction of the slow states, with straight shifts."""
    weights, real, first = np.array(bank.readout, np.float64), np.asarray(bank.real), bank.pairs.size
    slow = max(1, int(np.sum(np.cumprod(real > np.log(2 * _SLOW) / 2))))
    block = weights[:, :, first : first + slow]
    across, strengths, patterns = np.linalg.svd(block.reshape(len(block), -1), full_matrices=False)
    loadings, pattern = across[:, 0] * strengths[0], patterns[0].reshape(-1, slow)
    weights[:, :, first : first + slow] -= loadings[:, None, None] * pattern
    # The factor has one noise, so it takes the strongest mixture of the bank's.
    own = np.zeros(len(real))
    own[:slow] = np.linalg.svd(pattern)[2][0]
    factor = PoleBank(real, np.zeros((0, 2)), own[None, None])
    rest = np.sqrt(np.sum(weights**2, axis=(1, 2), keepdims=True)) + 1e-3
    slopes = loadings / rest.ravel()
    slopes *= max(1, _LEAST / (abs(slopes).max() + 1e-9))
    carrier = dataclasses.replace(bank, weights=jnp.asarray(weights / rest + 1e-3))
    return Modulated(
        factor,
        carrier,
        np.outer(slopes, KNOTS),
        np.zeros((len(slopes), len(KNOTS))),
        (1 - share) ** 0.5,
        share**0.5 * KNOTS,
        period,
    )


def slow_wave(gap: np.ndarray, work: np.ndarray) -> tuple[int, float]:
    """The wave's period, and the share of the factor that it starts with.

    A clear cycle in the load sets the period. Otherwise it is the trace's length, as the trace has one busiest spell.
    """
    size = max(4, len(gap) // 2048)
    gaps, works = (values[: len(values) // size * size].reshape(-1, size).mean(axis=1) for values in (gap, work))
    load = works / work.mean() - gaps / gap.mean()
    power = abs(np.fft.rfft(normal_scores(load))) ** 2
    turns = np.arange(1, len(power))
    best = turns[np.argmax(power[turns[: max(1, len(turns) // 2)]])]
    if power[best] < 3 * power[turns[abs(turns - best) > 1]].max(initial=0) or best < 3:
        best = turns[0]
    return round(len(gap) / best), float(np.clip(2 * power[best] / (power.sum() + 1e-30), _LEAST_WAVE, 0.7))
