"""Guess from one recording how far the level of another may lie from it.

Between the halves of real traces the level seldom changes much, but now and then by far more than anything within a
half suggests. So a channel that varies slowly at all gets a level with heavy tails, which is wider if it wanders more.
"""

import numpy as np
import scipy.special
from jaxtyping import Float

from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.source.blocks import Blocks
from jtraffic.fitting.default.source.settings import LevelSettings
from jtraffic.latent.banked.curves import KNOTS
from jtraffic.latent.banked.level import MIDDLES, Level, balanced
from jtraffic.latent.textured.reference import BLOCK
from jtraffic.marginals.hermite import CENTRES, MASSES


def guessed_level(blocks: Blocks, data: Quantities, settings: LevelSettings, recordings: int = 1) -> Level:
    """Several recordings show their differences directly, so the guess then counts as only one of them."""
    has_total = np.isin(np.arange(len(data.laws)), data.totals)
    widths = has_total * _widths(blocks, data, settings) / recordings**0.5
    law = np.sign(MIDDLES) * abs(MIDDLES / scipy.special.ndtri(0.95)) ** settings.power
    log_means = np.array([_log_means(each.quantiles) for each in data.laws]).round(3) * has_total[:, None]
    shifts = balanced(widths[:, None] * law, log_means).round(3)

    # The chance of a score beyond each knot, in all streams together. Each tail is added up from its own end.
    sides = np.where(KNOTS > 0, -1, 1)
    beyond = scipy.special.ndtr(sides * (KNOTS - shifts[..., None])).mean(axis=1)
    return Level(shifts, (sides * scipy.special.ndtri(beyond) - KNOTS).round(3), log_means)


def _widths(blocks: Blocks, data: Quantities, settings: LevelSettings) -> Float[np.ndarray, " channels"]:
    """The shift that one stream in twenty passes, from how much the mean rank differs between parts of a recording."""
    ranks = max(blocks.rates, key=np.size)[len(data.totals) :, :, 0]
    means = [part.mean(axis=1) for part in np.array_split(ranks, settings.parts, axis=1)]
    seen = np.var(means, axis=0, ddof=1) / (data.amounts[len(data.totals) :].var(axis=1, dtype=np.float64) + 1)
    by_chance, free = settings.parts / (ranks.shape[1] * BLOCK), settings.parts - 1
    wanders = seen > by_chance * scipy.special.chdtri(free, settings.false_alarms) / free
    return wanders * (settings.floor + settings.share * np.sqrt(np.maximum(seen - by_chance, 0)))


def _log_means(quantiles: Float[np.ndarray, " cells"]) -> Float[np.ndarray, " knots"]:
    """The field of a `Level`, for the mean above the channel's least value."""
    means = np.array([MASSES @ np.interp(CENTRES + shift, CENTRES, quantiles - quantiles[0]) for shift in KNOTS])
    return np.log(means / (means[len(KNOTS) // 2] + 1e-300) + 1e-9) if means.any() else means
