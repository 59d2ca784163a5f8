"""A marginal run backwards: what a channel's value says about the Gaussian score behind it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jaxtyping import Array, Bool, Float

from jtraffic.engine.control import loops
from jtraffic.engine.parameters import is_traced
from jtraffic.marginals.base import Marginal, expansions, variances
from jtraffic.marginals.discrete import Discrete
from jtraffic.marginals.hermite import CELLS, CENTRES, MASSES, REACH, WIDTH
from jtraffic.marginals.johnson import Johnson
from jtraffic.marginals.polynomial import Polynomial
from jtraffic.marginals.table import Table, knots_and_tick

IMPOSSIBLE = -30.0
"""The log density that stands for a value which the model never gives. A sum over a trace then stays finite."""

FAR = 40.0
"""The score that stands for an open end."""

_NARROW = 0.01  # an interval of scores that counts as a point
_SLACK = 1e-6  # of a value, within which float32 cannot tell it from an atom
_BODY = 4  # standard deviations, within which a polynomial's every root counts
_TURNING = 1e-3  # of the probability, where a polynomial may run the wrong way and still count as monotone


class Scores(NamedTuple):
    """The score lies from `low` to `high`, which are equal unless the value has a probability of its own.

    `log_factor` turns the density of the score, or the probability of the interval, into the value's log density.
    `noise` is the variance with which the score was seen, if the marginal has randomness of its own.
    """

    low: Float[Array, "..."]
    high: Float[Array, "..."]
    log_factor: Float[Array, "..."]
    noise: Float[Array, "..."]

    @classmethod
    def unknown(cls, like: Array) -> "Scores":
        return cls(jnp.full_like(like, -FAR), jnp.full_like(like, FAR), jnp.zeros_like(like), jnp.zeros_like(like))

    @property
    def is_point(self) -> Bool[Array, "..."]:
        return self.high <= self.low

    @property
    def middle(self) -> Float[Array, "..."]:
        """The median of a standard Gaussian within the interval."""
        side = jnp.where(self.low + self.high > 0, -1, 1)  # the lower tail has the digits
        share = (ndtr(side * self.low) + ndtr(side * self.high)) / 2
        return jnp.where(self.is_point, self.low, side * ndtri(jnp.maximum(share, 1e-30)))

    def log_density(self, mean: Array | float = 0.0, deviation: Array | float = 1.0) -> Float[Array, "..."]:
        """Of the values, if their scores are Gaussian."""
        low, high = (self.low - mean) / deviation, (self.high - mean) / deviation
        of_point = jax.scipy.stats.norm.logpdf(low) - jnp.log(deviation)
        of_interval = log_mass(low, jnp.where(self.is_point, low + 1, high))
        return jnp.where(self.is_point, of_point, of_interval) + self.log_factor


def log_mass(low: Array, high: Array) -> Array:
    """The log probability that a standard Gaussian lies between the two, with its digits far out in either tail."""
    upper = low + high > 0
    near, far = log_ndtr(jnp.where(upper, -low, high)), log_ndtr(jnp.where(upper, -high, low))
    return near + jnp.log(-jnp.expm1(jnp.minimum(far - near, -1e-7)))


def side_by_side(columns: list[Scores]) -> Scores:
    """With the channels along a new last axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves, axis=-1), *columns)


def why_no_density(marginal: Marginal) -> str | None:
    """Why a value does not settle its score, if it does not. A traced polynomial cannot be checked."""
    if not isinstance(marginal, Table | Discrete | Polynomial | Johnson):
        return f"its {type(marginal).__name__} law has randomness of its own"
    if isinstance(marginal, Polynomial) and not is_traced(marginal):
        values = np.polynomial.polynomial.polyval(CENTRES, np.asarray(marginal.coefficients, np.float64))
        steps = np.diff(np.clip(values, marginal.low, marginal.high))
        if min(MASSES[1:] @ (steps < 0), MASSES[1:] @ (steps > 0)) > _TURNING:
            return "its polynomial is not monotone"
    return None


def scores_of(marginal: Marginal, values: Float[Array, " events"]) -> Scores:
    """A value beyond the marginal's range gets the score of the nearest within it, and a factor of `IMPOSSIBLE`."""
    if isinstance(marginal, Table):
        return _of_table(marginal, values)
    if isinstance(marginal, Discrete):
        return _of_atoms(marginal, values)
    if isinstance(marginal, Polynomial | Johnson):
        return _of_curve(marginal, values)
    return _by_regression(marginal, values)


def _of_table(table: Table, given: Array) -> Scores:
    cells, knots, tick = knots_and_tick(table)
    places = (jnp.minimum(cells, CELLS - 1) + 0.5) * WIDTH - REACH
    values = jnp.clip(given, knots[0], knots[-1])
    reach = jnp.maximum(tick / 2, _SLACK * abs(given))
    is_outside = abs(given - values) > reach
    centres = jnp.where(is_outside, values, given)
    low, high = _reaching(knots, places, centres - reach, "left"), _reaching(knots, places, centres + reach, "right")
    after = jnp.clip(jnp.searchsorted(knots, values), 1, len(knots) - 1)
    rise, run = knots[after] - knots[after - 1], places[after] - places[after - 1]
    slope = jnp.where(rise > 0, run, 1) / jnp.where(rise > 0, rise, 1)
    is_point, middle = high - low < _NARROW, (low + high) / 2
    log_factor = jnp.where(is_point, jnp.log(slope + 1e-37), -jnp.log(jnp.where(tick > 0, tick, 1)))
    return _settled(is_point, middle, low, high, jnp.where(is_outside, IMPOSSIBLE, log_factor))


def _of_atoms(law: Discrete, values: Array) -> Scores:
    edges, atoms = law.prepare()
    nearest = jnp.searchsorted((atoms[1:] + atoms[:-1]) / 2, values)
    edges, is_atom = jnp.pad(edges, 1, constant_values=(-FAR, FAR)), jnp.isclose(atoms[nearest], values, _SLACK, 0)
    return Scores(edges[nearest], edges[nearest + 1], jnp.where(is_atom, 0, IMPOSSIBLE), jnp.zeros_like(values))


def _of_curve(law: Polynomial | Johnson, given: Array) -> Scores:
    """A grid finds each root, and Newton's method gives it its digits and its gradient.

    Where a polynomial takes a value several times, the interval runs from the first root to the last.
    """
    floor, ceiling = law.low, getattr(law, "high", None)
    curve = dataclasses.replace(law, low=None, **({} if ceiling is None else {"high": None}))
    places = jnp.asarray(CENTRES, given.dtype)
    grid = lax.stop_gradient(curve(places))
    sign = jnp.where(grid[CELLS * 9 // 16] < grid[CELLS * 7 // 16], -1, 1)
    # Rising curves above and below the grid. Beyond the body, a curve that turns back is held where it turned.
    above = _running_most(jnp.where(places < -_BODY, -jnp.inf, sign * grid))
    below = -_running_most(jnp.where(places > _BODY, -jnp.inf, -sign * grid)[::-1])[::-1]
    above, below = jnp.where(places < -_BODY, below, above), jnp.where(places > _BODY, above, below)
    ends = jnp.sort(sign * jnp.stack([below[0], above[-1]]))
    values = jnp.clip(jnp.clip(given, floor, ceiling), ends[0], ends[1])
    wanted, slack = lax.stop_gradient(sign * values), lax.stop_gradient(_SLACK * abs(values))
    low = _reaching(above, places, wanted - slack, "left")
    high = _reaching(below, places, wanted + slack, "right")

    def slope_at(scores: Array) -> Array:
        slope = jax.jvp(curve, (scores,), (jnp.ones_like(scores),))[1]
        return jnp.where(abs(slope) > 1e-18, slope, 1e-18)

    root = jnp.clip((low + high) / 2, -REACH, REACH)
    for _ in range(2):
        root = lax.stop_gradient(root)
        root -= jnp.clip((curve(root) - values) / lax.stop_gradient(slope_at(root)), -WIDTH, WIDTH)
    is_single = high - low < _NARROW
    low, high = jnp.where(is_single, root, low), jnp.where(is_single, root, high)
    for bound, side in ((floor, -1), (ceiling, 1)):
        if bound is not None:
            is_cut = side * (values - bound) >= -_SLACK * abs(bound)
            low, high = (
                jnp.where(is_cut & (side * sign < 0), -FAR, low),
                jnp.where(is_cut & (side * sign > 0), FAR, high),
            )
    log_factor = jnp.where(high > low, 0, -jnp.log(abs(slope_at(root))))
    is_outside = abs(given - values) > _SLACK * abs(given)
    return Scores(low, high, jnp.where(is_outside, IMPOSSIBLE, log_factor), jnp.zeros_like(given))


def _by_regression(marginal: Marginal, values: Array) -> Scores:
    """The best linear reading: the value is its mean, plus a slope times the score, plus noise."""
    expanded = expansions([marginal])
    slope, variance = expanded.coefficients[0, 0], variances([marginal], expanded)[0]
    slope = jnp.where(slope**2 > 1e-6 * variance, slope, 1e-3 * jnp.sqrt(variance) + 1e-18)
    seen = (values - expanded.mean[0]) / slope
    return Scores(seen, seen, jnp.zeros_like(seen), jnp.full_like(seen, variance / slope**2 - 1))


def _running_most(values: Array) -> Array:
    """`lax.cummax`, which takes many times as long to compile."""
    return loops.scan(lambda most, value: (jnp.maximum(most, value),) * 2, values[0], values)[1]


def _settled(is_point: Array, point: Array, low: Array, high: Array, log_factor: Array) -> Scores:
    return Scores(jnp.where(is_point, point, low), jnp.where(is_point, point, high), log_factor, jnp.zeros_like(low))


def _reaching(knots: Array, places: Array, values: Array, side: str) -> Array:
    """The first ("left") or the last ("right") place at which the rising line through the knots has each value."""
    after = jnp.searchsorted(knots, values, side)
    inner = jnp.clip(after, 1, len(knots) - 1)
    rise = knots[inner] - knots[inner - 1]
    share = (values - knots[inner - 1]) / jnp.where(rise > 0, rise, 1)
    found = places[inner - 1] + share * (places[inner] - places[inner - 1])
    return jnp.where(after == 0, -FAR, jnp.where(after == len(knots), FAR, found))
