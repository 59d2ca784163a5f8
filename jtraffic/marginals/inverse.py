"""Tables and curves run backwards, from a value to its Gaussian score."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from jtraffic.engine.control import loops
from jtraffic.filtering.scores import FAR, IMPOSSIBLE, NARROW, SLACK, Scores
from jtraffic.marginals.hermite import CELLS, CENTRES, MASSES, REACH, WIDTH

_BODY = 4  # standard deviations, within which a polynomial's every root counts
_TURNING = 1e-3  # of the probability, where a polynomial may run the wrong way and still count as monotone

# A table's density is read at these scores. They are spread as the cube root of the Gaussian's density, so that no
# piece holds over 5% of the probability, and a piece in a tail still holds several of a sample's values.
_PIECES, _TAIL = 40, np.array([4.2, 5, 6, 7, 8])
_GRID = np.sort([*3**0.5 * scipy.special.ndtri(np.arange(1, _PIECES) / _PIECES), *_TAIL, *-_TAIL])
_HEAVY = 0.02  # of the probability: about half of a piece at the median
# In a cluster, a hundredth of the value each way passes so many scores, and so many times as many as is usual. Scores
# further out than the last do not count. Chosen on 56 tables of the evidence's traces, by descents on later events.
_MANY, _FAR_MORE, _FURTHEST = 0.4, 3, 3.5


def on_heavy_atoms(places: Float[Array, " knots"], knots: Float[Array, " knots"]) -> Bool[Array, " knots"]:
    """Which knots lie on an atom that keeps its own probability. A lighter one counts as the noise of a sample.

    An atom is heavy if it fills half a piece of the grid. Zero always is, and so are all if they hold most of the law.
    """
    first, last = (places[jnp.searchsorted(knots, knots, side) - (side == "right")] for side in ("left", "right"))
    is_inner = (knots > knots[0]) & (knots < knots[-1])
    is_wide = is_inner & (ndtr(last / 3**0.5) - ndtr(first / 3**0.5) > 0.5 / _PIECES)
    is_discrete = jnp.sum(jnp.diff(ndtr(places)) * (jnp.diff(knots) == 0)) > 0.5
    return (last > first) & (is_wide | (ndtr(last) - ndtr(first) > _HEAVY) | (knots == 0) | is_discrete)


def on_clusters(places: Float[Array, " knots"], knots: Float[Array, " knots"]) -> Bool[Array, " knots"]:
    """Which knots lie where many values are all but equal."""

    def passed(values: Array) -> Array:
        low, high = (jnp.interp(values + by * abs(values), knots, places) for by in (-0.01, 0.01))
        return high.clip(max=_FURTHEST) - low.clip(-_FURTHEST)

    usual = jnp.median(passed(jnp.interp(np.linspace(-2, 2, 9, dtype=knots.dtype), places, knots)))
    return passed(knots) > jnp.maximum(_MANY, _FAR_MORE * usual)


def of_table(places: Array, knots: Array, is_heavy: Array, tick: Array, values: Array, log_slopes: Array) -> Scores:
    """A table's own density jumps at each knot, and a gradient would miss the jumps.

    So this is the law of a smooth curve through the table's quantiles at `_GRID` and at the ends of its heavy atoms.
    """
    lowest = jnp.where(is_heavy[0], places[0], places[jnp.searchsorted(knots, knots[0], "right") - 1])
    highest = jnp.where(is_heavy[-1], places[-1], places[jnp.searchsorted(knots, knots[-1])])
    beside = jnp.convolve(is_heavy.astype(places.dtype), jnp.ones(3, places.dtype))[1:-1] > 0
    chosen = jnp.sort(jnp.append(_GRID.astype(places.dtype), jnp.where(beside, places, REACH)).clip(lowest, highest))
    quantiles, is_open = jnp.interp(chosen, places, knots), ~is_heavy[np.array([0, -1])]

    reach = jnp.maximum(tick / 2, SLACK * abs(values))
    nearest = jnp.clip(values, *jnp.where(is_open, np.array([-np.inf, np.inf]), knots[np.array([0, -1])]))
    is_outside = abs(values - nearest) > reach
    values = jnp.where(is_outside, nearest, values)
    # The upper end is moved a step, so that a search from the left passes an atom there, as that of 0 with no reach.
    reaches = jnp.stack([-reach, 0 * reach, jnp.maximum(reach, 1e-30)])
    wanted = values + lax.stop_gradient(reaches)
    (low, point, high), slopes = _spline(quantiles, chosen, wanted)
    low = jnp.where(~is_open[0] & (wanted[0] <= knots[0]), -FAR, low)
    high = jnp.where(~is_open[1] & (wanted[2] > knots[-1]), FAR, high)
    is_point = high - low < jnp.minimum(NARROW, 4 * reach * slopes[1] + WIDTH / 2)
    of_cell = jnp.where(tick > 0, log_slopes - jnp.log(jnp.where(tick > 0, tick, 1)), 0)
    log_factor = jnp.where(is_outside, IMPOSSIBLE, jnp.where(is_point, log_slopes + jnp.log(slopes[1]), of_cell))
    return Scores(jnp.where(is_point, point, low), jnp.where(is_point, point, high), log_factor, jnp.zeros_like(low))


def _spline(knots: Array, places: Array, values: Array) -> tuple[Array, Array]:
    """The first place at which a smooth rising curve through the knots has each value, and its slope in the value.

    Gregory and Delbourgo, "Piecewise rational quadratic interpolation to monotonic data". Beyond its ends the curve
    goes on as a logarithm does, so that an outlier's cost grows slowly.
    """
    rises, runs = jnp.diff(knots), jnp.diff(places)
    is_rising = (rises > 0) & (runs > 0)
    rises, runs = jnp.where(is_rising, rises, 1), jnp.where(is_rising, runs, 1)
    logs, weights = jnp.pad(jnp.log(runs) - jnp.log(rises), 1), jnp.pad(is_rising / runs, 1) + 1e-18
    at_knots = (logs[:-1] * weights[:-1] + logs[1:] * weights[1:]) / (weights[:-1] + weights[1:])

    inside = jnp.clip(values, knots[0], knots[-1])
    piece = jnp.maximum(jnp.searchsorted(knots, inside), jnp.searchsorted(knots, knots[0], "right")) - 1
    piece = jnp.minimum(piece, len(rises) - 1)
    first, last = (jnp.exp(at_knots[piece + end] - logs[piece + 1]) for end in (0, 1))
    done = jnp.clip((inside - knots[piece]) / rises[piece], 0, 1)
    both = done * (1 - done)
    divisor = 1 + (first + last - 2) * both
    found = places[piece] + runs[piece] * is_rising[piece] * (done**2 + first * both) / divisor
    slope = jnp.exp(logs[piece + 1]) * (last * done**2 + 2 * both + first * (1 - done) ** 2) / divisor**2
    beyond = jnp.clip(slope * (values - inside), -1e9, 1e9)
    return found + jnp.arcsinh(beyond), slope * lax.rsqrt(1 + beyond**2)


def turns(steps: Any) -> Any:
    """Whether a curve with these steps between the cells of the grid is not monotone, for NumPy's or JAX's arrays."""
    masses = MASSES[1:].astype(steps.dtype)
    return ((masses * (steps < 0)).sum() > _TURNING) & ((masses * (steps > 0)).sum() > _TURNING)


def of_curve(curve: Callable[[Array], Array], bounds: tuple[Any, Any], given: Array, log_slopes: Array) -> Scores:
    """A grid finds each root, and Newton's method gives it its digits and its gradient.

    Where a polynomial takes a value several times, the interval runs from the first root to the last, and the density
    is NaN.
    """
    (floor, ceiling), places = bounds, jnp.asarray(CENTRES, given.dtype)
    grid = lax.stop_gradient(curve(places))
    sign = jnp.where(grid[CELLS * 9 // 16] < grid[CELLS * 7 // 16], -1, 1)
    # Rising curves above and below the grid. Beyond the body, a curve that turns back is held where it turned.
    above = _running_most(jnp.where(places < -_BODY, -jnp.inf, sign * grid))
    below = -_running_most(jnp.where(places > _BODY, -jnp.inf, -sign * grid)[::-1])[::-1]
    above, below = jnp.where(places < -_BODY, below, above), jnp.where(places > _BODY, above, below)
    ends = jnp.sort(sign * jnp.stack([below[0], above[-1]]))
    values = jnp.clip(jnp.clip(given, floor, ceiling), ends[0], ends[1])
    wanted, slack = lax.stop_gradient(sign * values), lax.stop_gradient(SLACK * abs(values))
    low = _reaching(above, places, wanted - slack, "left")
    high = _reaching(below, places, wanted + slack, "right")

    def slope_at(scores: Array) -> Array:
        slope = jax.jvp(curve, (scores,), (jnp.ones_like(scores),))[1]
        return jnp.where(abs(slope) > 1e-18, slope, 1e-18)

    root = jnp.clip((low + high) / 2, -REACH, REACH)
    for _ in range(2):
        root = lax.stop_gradient(root)
        root -= jnp.clip((curve(root) - values) / lax.stop_gradient(slope_at(root)), -WIDTH, WIDTH)
    is_single = high - low < NARROW
    low, high = jnp.where(is_single, root, low), jnp.where(is_single, root, high)
    for bound, side in ((floor, -1), (ceiling, 1)):
        if bound is not None:
            is_cut = side * (values - bound) >= -SLACK * abs(bound)
            low = jnp.where(is_cut & (side * sign < 0), -FAR, low)
            high = jnp.where(is_cut & (side * sign > 0), FAR, high)
    log_factor = jnp.where(high > low, 0, log_slopes - jnp.log(abs(slope_at(root))))
    steps = jnp.diff(jnp.clip(grid, floor, ceiling))
    log_factor *= jnp.where(turns(steps), jnp.nan, 1)  # a traced law cannot be refused
    is_outside = abs(given - values) > SLACK * abs(given)
    return Scores(low, high, jnp.where(is_outside, IMPOSSIBLE, log_factor), jnp.zeros_like(given))


def _running_most(values: Array) -> Array:
    """`lax.cummax`, which takes many times as long to compile."""
    return loops.scan(lambda most, value: (jnp.maximum(most, value),) * 2, values[0], values)[1]


def _reaching(knots: Array, places: Array, values: Array, side: str) -> Array:
    """The first ("left") or the last ("right") place at which the rising line through the knots has each value."""
    after = jnp.searchsorted(knots, values, side)
    inner = jnp.clip(after, 1, len(knots) - 1)
    rise = knots[inner] - knots[inner - 1]
    share = (values - knots[inner - 1]) / jnp.where(rise > 0, rise, 1)
    found = places[inner - 1] + share * (places[inner] - places[inner - 1])
    return jnp.where(after == 0, -FAR, jnp.where(after == len(knots), FAR, found))
