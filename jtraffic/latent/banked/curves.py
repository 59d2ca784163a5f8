"""From the envelope's Gaussian scores to the rates that a block is asked for.

The rate of a total is a product of two curves. The *body* reads the whole score, so a slow swing moves it. The *excess*
holds the rare bursts and lulls, and reads only the score of the fast poles, so they are as frequent in a quiet stream
as in a busy one. A channel's mean rank follows its total: it is a *centre*, plus a *scale* times a *residual* that has
a score of its own. This keeps the two to combinations that the texture has seen.

`rates_at` is the map in floats, which the fitter uses. `exact_rates` is the same in whole numbers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jtraffic.engine.xla.fusion import stored
from jtraffic.engine.xla.lookup import take
from jtraffic.latent.textured.kernel.network import OCTAVE
from jtraffic.latent.textured.reference import MEAN, REACH

SCORE = 256
"""One standard deviation of a score, and of a residual."""

_STEP = 32
KNOTS = np.arange(-REACH * SCORE, REACH * SCORE + 1, _STEP) / SCORE
"""The scores at which a curve is stored. It runs in straight lines between them, and is flat beyond."""

FLOOR = 16
"""This is added to a total's rate before its logarithm is taken, since a block may hold nothing at all."""

MOST_RANK = 5 * MEAN // 2

_LOOKS, _LOOK_WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


class Curves(NamedTuple):
    """Whole numbers at each knot. `body` and `excess` are logarithms, as `logarithm` takes them."""

    body: Any  # (totals, knots), as is the next
    excess: Any
    centre: Any  # (channels, knots), as are the others
    scale: Any
    residual: Any


def parents(totals: tuple[int, ...], channels: int) -> list[int]:
    """For each channel, the quantity whose score its centre and scale read: its total, or else its own rank."""
    return [totals.index(channel) if channel in totals else len(totals) + channel for channel in range(channels)]


def logarithm(rates: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """In `OCTAVE`s, and in straight lines between powers of two, so that the bits of a float invert it exactly."""
    mantissa, exponent = np.frexp(rates + FLOOR)
    return OCTAVE * (exponent + 2 * (mantissa - 1))


def from_logarithm(logarithms: Any) -> Any:
    """The inverse of `logarithm`, for an array of NumPy or JAX."""
    xp: Any = np if isinstance(logarithms, np.ndarray) else jnp
    octaves = xp.floor(logarithms * (1 / OCTAVE))
    return xp.maximum(xp.exp2(octaves) * (1 + logarithms * (1 / OCTAVE) - octaves) - FLOOR, 0)


def interpolated(curves: Any, scores: Any) -> Any:
    """Each row of `curves` at the same row of `scores`, for arrays of NumPy or JAX."""
    xp: Any = np if isinstance(curves, np.ndarray) and isinstance(scores, np.ndarray) else jnp
    place = xp.clip((scores + REACH) * (SCORE / _STEP), 0, len(KNOTS) - 1.001)
    knot = place.astype(np.int32)
    at = knot + (len(KNOTS) * np.arange(len(curves), dtype=np.int32)).reshape(-1, *[1] * (scores.ndim - 1))
    low, high = curves.ravel()[at], curves.ravel()[at + 1]
    return low + (high - low) * (place - knot.astype(place.dtype))


def mean_totals(curves: Curves, fast: Float[Any, " totals"], slow: Float[Any, " totals"]) -> Float[Any, " totals"]:
    """Each total's mean rate, by quadrature over the two parts of its score, which have these standard deviations.

    It takes arrays of NumPy or JAX.
    """
    xp: Any = np if isinstance(fast, np.ndarray) else jnp
    knots, looks = (xp.asarray(grid, fast.dtype) for grid in (KNOTS[None, :, None], _LOOKS[None, None]))
    scores = fast[:, None, None] * knots + slow[:, None, None] * looks
    masses = np.outer(np.exp(-(KNOTS**2) / 2), _LOOK_WEIGHTS)
    rates = from_logarithm(interpolated(curves.body, scores) + curves.excess[..., None])
    return xp.sum(rates * xp.asarray(masses / masses.sum(), rates.dtype)[None], axis=(1, 2))


def rates_at(
    curves: Curves,
    totals: tuple[int, ...],
    scores: Float[Any, "quantities ..."],
    fast_scores: Float[Any, "quantities ..."],
) -> Float[Any, "quantities ..."]:
    """Every quantity's rate, for arrays of NumPy or JAX. Both kinds of score have a variance of 1."""
    xp: Any = np if isinstance(scores, np.ndarray) else jnp
    rows = xp.concatenate(curves)
    body, excess, centre, scale, residual = _each_curve(interpolated, rows, totals, scores, fast_scores)
    return xp.concatenate([from_logarithm(body + excess), (centre + scale * residual / SCORE).clip(0, MOST_RANK)])


def _each_curve(look_up: Callable[[Any, Any], Any], rows: Any, totals: tuple[int, ...], scores: Any, fast: Any) -> Any:
    """The five curves at the scores that they read, by one look-up in their `rows`."""
    xp: Any = np if isinstance(scores, np.ndarray) else jnp
    count, channels = len(totals), len(scores) - len(totals)
    of_parents = [scores[parent : parent + 1] for parent in parents(totals, channels)]
    read = xp.concatenate([scores[:count], fast[:count], *of_parents, *of_parents, scores[count:]])
    return xp.split(look_up(rows, read), np.cumsum([count, count, channels, channels]))


def at_every_score(curves: Curves) -> Int[Array, "curves scores"]:
    """All curves as the rows of one table, with a column for each whole score, so that one look-up will do."""
    knots = jnp.concatenate(curves).astype(jnp.int32)
    rises = jnp.diff(knots)[..., None] * np.arange(_STEP, dtype=np.int32)[None, None]
    return (knots[:, :-1, None] + (rises + _STEP // 2) // _STEP).reshape(len(knots), -1)


def exact_rates(
    table: Int[Array, "curves scores"],
    gains: Float[Array, " totals"],
    totals: tuple[int, ...],
    scores: Int[Array, "quantities blocks"],
    fast_scores: Int[Array, "quantities blocks"],
) -> Float[Array, "quantities blocks"]:
    """`rates_at` for scores in `SCORE` units, with each total times its gain."""
    body, excess, centre, scale, residual = _each_curve(looked_up, table, totals, scores, fast_scores)
    ranks = jnp.clip(centre + (scale * residual + SCORE // 2) // SCORE, 0, MOST_RANK)
    return jnp.concatenate([exact_totals(body + excess) * gains[:, None], ranks.astype(jnp.float32)])


def looked_up(table: Int[Array, "curves scores"], scores: Int[Array, "curves blocks"]) -> Int[Array, "curves blocks"]:
    """`interpolated` for rows of the table of `at_every_score`, and scores in `SCORE` units."""
    firsts = np.arange(len(table), dtype=np.int32)[:, None] * table.shape[1]
    places = stored(lambda read: jnp.clip(read + REACH * SCORE, 0, table.shape[1] - 1) + firsts, scores)
    return take(table.ravel(), places)


def exact_totals(logarithms: Int[Array, "..."]) -> Float[Array, "..."]:
    """`from_logarithm` for whole numbers, which it takes as the bits of a float."""
    return jnp.maximum(((jnp.clip(logarithms, 0, 26 * OCTAVE) + 127 * OCTAVE) << 13).view(jnp.float32) - FLOOR, 0)
