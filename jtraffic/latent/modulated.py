"""A slow factor that shifts and scales a fast process."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.fusion import stored
from jtraffic.engine.noise import Noise
from jtraffic.latent.base import Latent
from jtraffic.latent.cycle import MAX_PERIOD, hermite_moments, wave
from jtraffic.marginals.grid import take
from jtraffic.marginals.hermite import CELLS, CENTRES, EDGES, MASSES, Expansion, expand, hermite, powers, share_of_rest
from jtraffic.parameters import einsum, parameter, require
from jtraffic.process import Columns, to_correlation, whole_lags

KNOTS = np.linspace(-3.0, 3.0, 9)
"""The values of the factor at which `shifts` and `scales` are given."""

_FINE, _SPAN = 192, 6.0  # the factor's grid, for the tables that generate
_POINTS = 256  # of the table that makes the mixture Gaussian again
_TERMS, _NODES, _PIECES = 24, 96, 128  # of the closed form: Hermite terms, values of the factor, pieces of a function


class _Tables(NamedTuple):
    shifts: Float[Array, "columns knots"]
    scales: Float[Array, "columns knots"]
    low: Float[Array, " columns"]
    step: Float[Array, " columns"]
    scores: Float[Array, "columns points"]  # the Gaussian that stands for low + step·point


class Modulated(Latent):
    """X_i = m_i(R) + s_i(R)·F_i, mapped through its own distribution back to a standard Gaussian.

    F is the process `carrier`. R is cos(`swing`) times the one-column process `factor`, plus sin(`swing`) times a
    wave of the given `period` that starts at a random place. Each column is Gaussian, so the marginals stay exact, but
    columns and times are not jointly so: a steep m is a change of regime, and an s that varies makes bursts one-sided.
    m runs in straight lines through `shifts`, and s through exp(2·tanh(`scales` / 2)). The closed form is a double
    Hermite series, good to about 0.02.
    """

    factor: Latent
    carrier: Latent
    shifts: Float[Array, "columns knots"] = parameter()
    scales: Float[Array, "columns knots"] = parameter()
    swing: Float[Array, ""] = parameter()
    period: Float[Array, ""] = parameter()  # rounded to whole steps, so it has no gradient

    @property
    def width(self) -> int:
        return self.carrier.width

    @property
    def _period(self) -> Int[Array, ""]:
        return jnp.clip(jnp.round(self.period), 2, MAX_PERIOD).astype(jnp.int32)

    def stretched(self, factor: Any) -> "Modulated":
        parts = {"factor": self.factor.stretched(factor), "carrier": self.carrier.stretched(factor)}
        return dataclasses.replace(self, **parts, period=self.period * factor)

    def prepare(self, steps: int) -> tuple[Any, Any, _Tables]:
        return self.factor.prepare(steps), self.carrier.prepare(steps), self._tables()

    def start(self, plan: tuple[Any, Any, _Tables], noise: Noise) -> tuple[Any, ...]:
        turn, part = noise.fork(2).below(self._period), (noise.fork(3).below(2**16).astype(noise.dtype) + 0.5) / 2**16
        return self.factor.start(plan[0], noise.fork(0)), self.carrier.start(plan[1], noise.fork(1)), turn, part

    def advance(self, plan: tuple[Any, Any, _Tables], state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        slow, (factor,) = self.factor.advance(plan[0], state[0], noise.fork(0), steps)
        fast, carriers = self.carrier.advance(plan[1], state[1], noise.fork(1), steps)
        tables, turns = plan[2], (state[2] + jnp.arange(steps, dtype=jnp.int32)).astype(factor.dtype)
        height = stored(wave, turns, state[3], self._period.astype(factor.dtype))
        factor = jnp.cos(self.swing) * factor + jnp.sin(self.swing) * height
        rows = (_Tables(*(part[column] for part in tables)) for column in range(self.width))
        places = [stored(_mix, row, factor, carrier) for row, carrier in zip(rows, carriers, strict=True)]
        state = slow, fast, (state[2] + steps) % self._period, state[3]
        return state, tuple(_interpolate(tables.scores[i], place) for i, place in enumerate(places))

    def correlation(self, lags: Any) -> Float[Array, "lags columns columns"]:
        lags, itself = whole_lags(lags), jnp.asarray(CENTRES, self.shifts.dtype)
        covariance = self.covariance(expand(jnp.tile(itself, (self.width, 1))), tuple(range(self.width)), lags)
        return to_correlation(covariance, jnp.ones(self.width, itself.dtype), lags)

    def covariance(
        self, functions: Expansion, columns: tuple[int, ...], lags: Any
    ) -> Float[Array, "lags functions functions"]:
        index, lags = np.array(columns), whole_lags(lags)
        fast = self.carrier.correlation(lags)[:, index[:, None], index]
        return self._covariance(functions, index, self.factor.correlation(lags)[:, 0, 0], fast, lags)

    @jax.jit
    def _covariance(self, functions: Expansion, index: Array, slow: Array, fast: Array, lags: Array) -> Array:
        """With c_jk the coefficients of a function in R and F, it is Σ c_jk·d_lk·E[h_j(R)·h_l(R')]·ρ_F^k."""
        tables = _Tables(*(part[index] for part in self._tables()))
        series = jax.vmap(_double_series)(tables, functions.profile)
        slow, fast, degrees = jnp.clip(slow, -1, 1), jnp.clip(fast, -1, 1), np.arange(_TERMS)
        moments = hermite_moments(self.swing, self._period, slow, lags, _TERMS)
        by_degree = einsum("hjl,jlabk->habk", moments, einsum("ajk,blk->jlabk", series, series))
        rest = einsum("ai,bi->ab", functions.profile, functions.profile) - einsum("ajk,bjk->ab", series, series)
        share = share_of_rest(jnp.maximum(fast * moments[:, 1, 1, None, None], 0), _TERMS)
        return jnp.sum(by_degree * powers(fast, degrees), axis=-1) + jnp.where(index[:, None] == index, rest * share, 0)

    def _tables(self) -> _Tables:
        scales = jnp.exp(2 * jnp.tanh(self.scales / 2))
        factor, masses = _nodes(_FINE, scales.dtype)
        shift, scale = (_on_nodes(values, _FINE) for values in (self.shifts, scales))
        reach = jnp.sqrt(jnp.maximum(6.5**2 - factor**2, 0)) * scale
        low, high = lax.stop_gradient(((shift - reach).min(axis=1), (shift + reach).max(axis=1)))
        step = (high - low) / (_POINTS - 1)
        points = low[:, None] + step[:, None] * jnp.arange(_POINTS, dtype=scales.dtype)
        distance = (points[..., None] - shift[:, None]) / scale[:, None]
        # Each tail is summed on its own side, where it keeps its digits.
        tail = lax.erfc(abs(distance) * 0.5**0.5) / 2
        below = einsum("cpr,r->cp", jnp.where(distance < 0, tail, 1 - tail), masses)
        above = einsum("cpr,r->cp", jnp.where(distance < 0, 1 - tail, tail), masses)
        score = jax.scipy.special.ndtri(jnp.maximum(jnp.minimum(below, above), 1e-15))
        return _Tables(self.shifts, scales, low, step, jnp.where(below < above, score, -score))

    def summary(self) -> str:
        factor = (
            f"{self.factor.summary()} and a wave of {int(self._period):,} events ({np.sin(self.swing) ** 2:.0%} of it)"
        )
        return f"{self.carrier.summary()}, modulated by a factor of {factor}"

    def check(self) -> None:
        shape = (self.width, len(KNOTS))
        require(self.shifts.shape == self.scales.shape == shape, f"shifts and scales must have shape {shape}")
        require(self.swing.ndim == self.period.ndim == 0, "the wave needs a swing and a period")
        require(self.factor.width == 1, "the modulating factor must have one column")
        require(self.factor.endless and self.carrier.endless, "a modulated process needs endless parts")


def _mix(tables: _Tables, factor: Array, carrier: Array) -> Array:
    """Where X falls among the points of the table of scores."""
    place = (factor - float(KNOTS[0])) / float(KNOTS[1] - KNOTS[0])
    mixed = _through_knots(tables.shifts, place) + _through_knots(tables.scales, place) * carrier
    return (mixed - tables.low) / tables.step


def _on_nodes(values: Float[Array, "... knots"], count: int) -> Float[Array, "... count"]:
    hats = np.stack([np.interp(np.linspace(-_SPAN, _SPAN, count), KNOTS, hat) for hat in np.eye(len(KNOTS))])
    return einsum("...k,kn->...n", values, hats.astype(values.dtype))


@jax.custom_jvp
def _through_knots(values: Float[Array, " knots"], place: Array) -> Array:
    """As a sum of ramps, which vectorises where a look-up does not."""
    ramps = ((values[k + 1] - values[k]) * jnp.clip(place - k, 0, 1) for k in range(len(values) - 1))
    return sum(ramps, values[0])


@_through_knots.defjvp
def _differentiate_ramps(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The knots act through one look-up in a finer table, so that their gradient is one scatter."""
    (values, place), (moved, shift) = primals, tangents
    slope = jnp.zeros_like(place)
    for k in range(len(values)):
        slope = jnp.where(place > k, values[min(k + 1, len(values) - 1)] - values[k], slope)
    factor = float(KNOTS[0]) + place * float(KNOTS[1] - KNOTS[0])
    node = jnp.clip((factor + _SPAN) * ((_FINE - 1) / (2 * _SPAN)) + 0.5, 0, _FINE - 1).astype(jnp.int32)
    return _through_knots(values, place), take(_on_nodes(moved, _FINE), node) + slope * shift


@jax.custom_jvp
def _interpolate(values: Float[Array, " points"], place: Array) -> Array:
    place = jnp.clip(place, 0, len(values) - 1.001)
    point = place.astype(jnp.int32)
    return take(values, point) + take(jnp.diff(values), point) * (place - point)


@_interpolate.defjvp
def _differentiate(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """A piece moves as its middle does, which saves a scatter."""
    (values, place), (moved, shift) = primals, tangents
    point = jnp.clip(place, 0, len(values) - 1.001).astype(jnp.int32)
    return _interpolate(values, place), take(moved[:-1] + moved[1:], point) / 2 + take(jnp.diff(values), point) * shift


def _nodes(count: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Evenly spaced values of a standard Gaussian, and their probabilities."""
    nodes = np.linspace(-_SPAN, _SPAN, count)
    return jnp.asarray(nodes, dtype), jnp.asarray(scipy.special.softmax(-(nodes**2) / 2), dtype)


def _double_series(tables: _Tables, profile: Float[Array, " cells"]) -> Float[Array, "terms terms"]:
    """The function is taken as a staircase, each of whose steps has known coefficients in F for a given R."""
    dtype, size = profile.dtype, CELLS // _PIECES
    weights = np.sqrt(MASSES).reshape(_PIECES, size) / MASSES.reshape(_PIECES, size).sum(axis=1, keepdims=True)
    heights = jnp.sum(profile.reshape(_PIECES, size) * weights.astype(dtype), axis=1)
    points = tables.low + tables.step * jnp.arange(_POINTS, dtype=dtype)
    edges = jnp.interp(jnp.asarray(EDGES[size:-1:size], dtype), tables.scores, points)
    factor, masses = _nodes(_NODES, dtype)
    shift, scale = _on_nodes(tables.shifts, _NODES), _on_nodes(tables.scales, _NODES)
    distance = jnp.clip((edges - shift[:, None]) / scale[:, None], -10, 10)
    density = jnp.exp(-(distance**2) / 2) * float((2 * np.pi) ** -0.5)
    of_steps = hermite(distance, density, _TERMS - 1) * lax.rsqrt(jnp.arange(1, _TERMS, dtype=dtype))[:, None, None]
    mean = einsum("re,e->r", lax.erfc(distance * 0.5**0.5) / 2, jnp.diff(heights))
    given = jnp.concatenate([(mean - jnp.sum(mean * masses))[None], einsum("kre,e->kr", of_steps, jnp.diff(heights))])
    return einsum("jr,kr->jk", hermite(factor, masses, _TERMS), given)
