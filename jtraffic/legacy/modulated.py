"""A slow factor that shifts and scales a fast process."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.control.gradients import without_gradient
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Constant, constant, einsum, parameter, require
from jtraffic.engine.process import ByLag, Columns, to_correlation, whole_lags
from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.xla.fusion import computed_once
from jtraffic.engine.xla.lookup import locate_on_grid, take
from jtraffic.latent.base import Latent
from jtraffic.marginals.hermite import CELLS, EDGES, MASSES, Expansion, hermite, powers, share_of_rest

KNOTS = np.linspace(-3.0, 3.0, 9)
"""Where a function of a Gaussian is given. It runs in straight lines between them, and is flat beyond."""

_STEP = float(KNOTS[1] - KNOTS[0])
_FINE, _SPAN = 192, 6.0  # the count and the reach of the nodes that stand for a Gaussian
_MAX_PERIOD = 16_000_000  # float32 holds each step of it exactly
_SHIFTS = np.concatenate([[0], np.geomspace(1e-7, 0.02, 64), np.linspace(0.025, 0.5, 64)])  # in periods
_POINTS = 256  # of the table that makes the mixture Gaussian again
_TERMS, _NODES, _PIECES = 24, 96, 128  # of the closed form: Hermite terms, nodes of a Gaussian, pieces of a function


class _Tables(NamedTuple):
    shifts: Float[Array, "columns knots"]
    scales: Float[Array, "columns knots"]
    low: Float[Array, " columns"]
    step: Float[Array, " columns"]
    scores: Float[Array, "columns points"]  # the Gaussian that stands for low + step·point


class Modulated(Latent):
    """X_i = m_i(R) + s_i(R)·F_i, mapped through its own distribution back to a standard Gaussian.

    F is the process `carrier`, and R = `strength`·G + ψ(W). G is the one-column process `factor`, and W a wave of the
    given `period` that starts at a random place. Each column is Gaussian, so the marginals stay exact, but columns and
    times are not jointly so: a steep m is a change of regime, and an s that varies makes bursts one-sided. ψ runs in
    straight lines through `heights`, m through `shifts`, and s through exp(2·tanh(`scales` / 2)). The closed form is a
    Hermite series in W, G and F, good to about 0.02.
    """

    factor: Latent
    carrier: Latent
    shifts: Float[Array, "columns knots"] = parameter()
    scales: Float[Array, "columns knots"] = parameter()
    strength: Float[Array, ""] = parameter()
    heights: Float[Array, " knots"] = parameter()
    period: Constant = constant()  # rounded to whole steps

    @property
    def width(self) -> int:
        return self.carrier.width

    @property
    def _period(self) -> Int[Array, ""]:
        return jnp.clip(jnp.round(self.period.value), 2, _MAX_PERIOD).astype(jnp.int32)

    @property
    def _strength(self) -> Float[Array, ""]:
        """Never so small that R falls between its nodes."""
        return jnp.hypot(self.strength, 0.05)

    def stretched(self, factor: Any) -> "Modulated":
        factor = without_gradient(factor, "burstiness has no gradient in a model of this age; fit the default again")
        parts = {"factor": self.factor.stretched(factor), "carrier": self.carrier.stretched(factor)}
        return dataclasses.replace(self, **parts, period=self.period.value * factor)

    def prepare(self, steps: int) -> tuple[Any, Any, _Tables]:
        return self.factor.prepare(steps), self.carrier.prepare(steps), self._tables()

    def start(self, plan: tuple[Any, Any, _Tables], noise: Noise) -> tuple[Any, ...]:
        turn, part = noise.fork(2).below(self._period), (noise.fork(3).below(2**16).astype(noise.dtype) + 0.5) / 2**16
        return self.factor.start(plan[0], noise.fork(0)), self.carrier.start(plan[1], noise.fork(1)), turn, part

    def advance(self, plan: tuple[Any, Any, _Tables], state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        slow, (factor,) = self.factor.advance(plan[0], state[0], noise.fork(0), steps)
        fast, carriers = self.carrier.advance(plan[1], state[1], noise.fork(1), steps)
        tables, turns = plan[2], (state[2] + jnp.arange(steps, dtype=jnp.int32)).astype(factor.dtype)
        height = _wave(turns, state[3], self._period.astype(factor.dtype))
        factor = _slow_part(self._strength, factor, self.heights, height)
        rows = (_Tables(*(part[column] for part in tables)) for column in range(self.width))
        places = [_mix(row, factor, carrier) for row, carrier in zip(rows, carriers, strict=True)]
        state = slow, fast, (state[2] + steps) % self._period, state[3]
        return state, tuple(_interpolate(tables.scores[i], place) for i, place in enumerate(places))

    def correlation(self, lags: Any) -> Float[Array, "lags columns columns"]:
        return to_correlation(super().correlation(lags), jnp.ones(self.width, self.shifts.dtype), whole_lags(lags))

    def covariance(self, functions: Expansion, columns: tuple[int, ...], lags: Any) -> ByLag:
        index, lags = np.array(columns), whole_lags(lags)
        fast = self.carrier.correlation(lags)[:, index[:, None], index]
        return self._covariance(functions, index, self.factor.correlation(lags)[:, 0, 0], fast, lags)

    @jax.jit
    def _covariance(self, functions: Expansion, index: Array, slow: Array, fast: Array, lags: Array) -> Array:
        """With c_imk a function's coefficients in W, G and F, it is Σ c_imk·d_lmk·E[h_i(W)·h_l(W')]·ρ_G^m·ρ_F^k."""
        tables = _Tables(*(part[index] for part in self._tables()))
        gaussian, chances = _nodes(_NODES, slow.dtype)
        factor = _on_nodes(self.heights, _NODES)[:, None] + self._strength * gaussian
        by_node = jax.vmap(_given_factor)(tables, functions.profile)
        given = jnp.vectorize(lambda row: jnp.interp(factor, gaussian, row), signature="(r)->(w,g)")(by_node)
        given = given.at[:, 0].add(-einsum("awg,w,g->a", given[:, 0], chances, chances)[:, None, None])
        basis = hermite(gaussian, chances, _TERMS)
        series = einsum("akwg,iw,mg->aimk", given, basis, basis)
        degrees = np.arange(_TERMS)

        def at_lag(correlations: tuple[Array, Array, Array]) -> Array:
            slow, fast, moments = correlations
            moved = einsum("il,blmk->bimk", moments, series) * powers(slow, degrees)[:, None]
            return jnp.sum(einsum("aimk,bimk->abk", series, moved) * powers(fast, degrees), axis=-1)

        slow, fast = jnp.clip(slow, -1, 1), jnp.clip(fast, -1, 1)
        moments = _wave_moments(self._period, lags, _TERMS, slow.dtype)
        rest = einsum("ai,bi->ab", functions.profile, functions.profile) - einsum("aimk,bimk->ab", series, series)
        share = share_of_rest(jnp.maximum(fast * (slow * moments[:, 1, 1])[:, None, None], 0), _TERMS)
        return lax.map(at_lag, (slow, fast, moments)) + jnp.where(index[:, None] == index, rest * share, 0)

    def _tables(self) -> _Tables:
        scales = jnp.exp(2 * jnp.tanh(self.scales / 2))
        factor, chances = _nodes(_FINE, scales.dtype)
        off = (factor - _on_nodes(self.heights, _FINE)[:, None]) / self._strength
        masses = einsum("w,wr->r", chances, jax.nn.softmax(-(off**2) / 2))
        shift, scale = (_on_nodes(values, _FINE) for values in (self.shifts, scales))
        reach = jnp.sqrt(2 * jnp.log1p(1e10 * lax.stop_gradient(masses))) * scale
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
        chances, heights = _nodes(_FINE, self.heights.dtype)[1], _on_nodes(self.heights, _FINE)
        of_wave = np.cov(heights, aweights=chances, ddof=0)
        share = of_wave / (of_wave + float(self._strength) ** 2)
        factor = f"{self.factor.summary()} and a wave of {int(self._period):,} events ({share:.0%} of it)"
        return f"{self.carrier.summary()}, modulated by a factor of {factor}"

    def check(self) -> None:
        shape = (self.width, len(KNOTS))
        require(self.shifts.shape == self.scales.shape == shape, f"shifts and scales must have shape {shape}")
        fits = self.strength.shape == self.period.shape == () and self.heights.shape == KNOTS.shape
        require(fits, "the wave is misshapen")
        require(self.factor.width == 1, "the modulating factor must have one column")
        require(self.factor.endless and self.carrier.endless, "a modulated process needs endless parts")


@computed_once
def _slow_part(strength: Array, factor: Array, heights: Array, height: Array) -> Array:
    """R = strength·G + ψ(W)."""
    return strength * factor + _through_knots(heights, height)


@computed_once
def _mix(tables: _Tables, factor: Array, carrier: Array) -> Array:
    """Where X falls among the points of the table of scores."""
    mixed = _through_knots(tables.shifts, factor) + _through_knots(tables.scales, factor) * carrier
    return (mixed - tables.low) / tables.step


def _given_factor(tables: _Tables, profile: Float[Array, " cells"]) -> Float[Array, "terms nodes"]:
    """A function's Hermite coefficients in F, at each node of R. It is taken as a staircase, whose steps' are known."""
    dtype, size = profile.dtype, CELLS // _PIECES
    weights = np.sqrt(MASSES).reshape(_PIECES, size) / MASSES.reshape(_PIECES, size).sum(axis=1, keepdims=True)
    heights = jnp.sum(profile.reshape(_PIECES, size) * weights.astype(dtype), axis=1)
    points = tables.low + tables.step * jnp.arange(_POINTS, dtype=dtype)
    edges = jnp.interp(jnp.asarray(EDGES[size:-1:size], dtype), tables.scores, points)
    shift, scale = _on_nodes(tables.shifts, _NODES), _on_nodes(tables.scales, _NODES)
    distance = jnp.clip((edges - shift[:, None]) / scale[:, None], -10, 10)
    density = jnp.exp(-(distance**2) / 2) * float((2 * np.pi) ** -0.5)
    of_steps = hermite(distance, density, _TERMS - 1) * lax.rsqrt(jnp.arange(1, _TERMS, dtype=dtype))[:, None, None]
    mean = einsum("re,e->r", lax.erfc(distance * 0.5**0.5) / 2, jnp.diff(heights))
    return jnp.concatenate([mean[None], einsum("kre,e->kr", of_steps, jnp.diff(heights))])


@computed_once
def _wave(steps: Float[Array, "..."], part: Float[Array, ""], period: Float[Array, ""]) -> Float[Array, "..."]:
    """A wave whose value at a random place is a standard Gaussian, at whole steps plus a part of one.

    It is Φ⁻¹ of a triangle wave. A slow Gaussian process has a high peak in some stretches and none in most; this has
    one in every period, as a daily cycle or the busiest scene of a film does. Whole periods come off first, exactly.
    """
    turns = (steps - jnp.floor(steps / period) * period + part) / period
    height = 4 * abs(turns - jnp.floor(turns) - 0.5) - 1
    return 2**0.5 * lax.erf_inv(jnp.clip(height, -1 + 2e-7, 1 - 2e-7))


def _wave_moments(
    period: Int[Array, ""], lags: Int[Array, " lags"], terms: int, dtype: np.dtype
) -> Float[Array, "lags terms terms"]:
    """E[h_i(W[t + lag])·h_l(W[t])], with h_i = He_i / √(i!)."""
    shift = jnp.minimum(lags % period, -lags % period).astype(dtype) / period
    place = jnp.interp(shift, _SHIFTS.astype(dtype), jnp.arange(len(_SHIFTS), dtype=dtype))
    nearness = jnp.maximum(1 - abs(place[:, None] - jnp.arange(len(_SHIFTS), dtype=dtype)), 0)
    return einsum("hs,sab->hab", nearness, _by_shift(terms).astype(dtype))


@functools.cache
def _by_shift(terms: int) -> Float[np.ndarray, "shifts terms terms"]:
    """The nodes follow whichever value of a pair lies further out."""
    nodes = np.linspace(-12, 12, 1200)
    moved = scipy.special.ndtr(-abs(nodes)) + 2 * np.array([1, -1])[:, None, None] * _SHIFTS[1:, None]
    partners = -np.sign(nodes) * scipy.special.ndtri(np.clip(1 - abs(1 - abs(moved)), 1e-300, 1 - 1e-16))
    share = scipy.special.expit(8 * (nodes**2 - partners**2)) * scipy.special.softmax(-(nodes**2) / 2)
    norms = np.sqrt(scipy.special.factorial(np.arange(terms)))
    own, other = (np.polynomial.hermite_e.hermevander(points, terms - 1) / norms for points in (nodes, partners))
    half = (own.T @ (share[..., None] * other)).mean(axis=0)
    return np.concatenate([np.eye(terms)[None], half + half.swapaxes(1, 2)])


def _on_nodes(values: Float[Array, "... knots"], count: int) -> Float[Array, "... count"]:
    """`_through_knots` at the values that `_nodes` gives."""
    hats = np.stack([np.interp(np.linspace(-_SPAN, _SPAN, count), KNOTS, hat) for hat in np.eye(len(KNOTS))])
    return einsum("...k,kn->...n", values, hats.astype(values.dtype))


@jax.custom_jvp
def _through_knots(values: Float[Array, " knots"], gaussian: Array) -> Array:
    """Straight lines through the values at `KNOTS`, as a sum of ramps."""
    place = (gaussian - float(KNOTS[0])) / _STEP
    ramps = ((values[k + 1] - values[k]) * jnp.clip(place - k, 0, 1) for k in range(len(values) - 1))
    return sum(ramps, values[0])


@_through_knots.defjvp
@standard_promotion
def _differentiate_ramps(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The knots act through one look-up in a finer table, so that their gradient is one scatter."""
    (values, gaussian), (moved, shift) = primals, tangents
    slope = jnp.zeros_like(gaussian)
    for k, knot in enumerate(KNOTS.tolist()):
        slope = jnp.where(gaussian > knot, (values[min(k + 1, len(values) - 1)] - values[k]) / _STEP, slope)
    node = jnp.clip((gaussian + _SPAN) * ((_FINE - 1) / (2 * _SPAN)) + 0.5, 0, _FINE - 1).astype(jnp.int32)
    return _through_knots(values, gaussian), take(_on_nodes(moved, _FINE), node) + slope * shift


@jax.custom_jvp
def _interpolate(values: Float[Array, " points"], place: Array) -> Array:
    """Straight lines through values at the places 0, 1, 2 and so on."""
    point, beyond = locate_on_grid(place, 1, 0, len(values) - 1.001)
    return take(values, point) + take(jnp.diff(values), point) * beyond


@_interpolate.defjvp
@standard_promotion
def _differentiate(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """A piece moves as its middle does, which saves a scatter."""
    (values, place), (moved, shift) = primals, tangents
    point = jnp.clip(place, 0, len(values) - 1.001).astype(jnp.int32)
    return _interpolate(values, place), take(moved[:-1] + moved[1:], point) / 2 + take(jnp.diff(values), point) * shift


def _nodes(count: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Evenly spaced values of a standard Gaussian, and their probabilities."""
    values = np.linspace(-_SPAN, _SPAN, count)
    return jnp.asarray(values, dtype), jnp.asarray(scipy.special.softmax(-(values**2) / 2), dtype)
