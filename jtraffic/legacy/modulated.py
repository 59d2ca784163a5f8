"""A slow factor that shifts and scales a fast process."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.control.gradients import without_gradient
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Constant, constant, einsum, parameter, require
from jtraffic.engine.process import Columns, to_correlation, whole_lags
from jtraffic.engine.xla.fusion import computed_once
from jtraffic.latent.base import Latent
from jtraffic.legacy.cycle import MAX_PERIOD, wave, wave_moments
from jtraffic.legacy.lines import FINE, KNOTS, interpolate, nodes, on_nodes, through_knots
from jtraffic.marginals.hermite import CELLS, CENTRES, EDGES, MASSES, Expansion, expand, hermite, powers, share_of_rest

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
        return jnp.clip(jnp.round(self.period.value), 2, MAX_PERIOD).astype(jnp.int32)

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
        height = wave(turns, state[3], self._period.astype(factor.dtype))
        factor = _slow_part(self._strength, factor, self.heights, height)
        rows = (_Tables(*(part[column] for part in tables)) for column in range(self.width))
        places = [_mix(row, factor, carrier) for row, carrier in zip(rows, carriers, strict=True)]
        state = slow, fast, (state[2] + steps) % self._period, state[3]
        return state, tuple(interpolate(tables.scores[i], place) for i, place in enumerate(places))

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
        """With c_imk a function's coefficients in W, G and F, it is Σ c_imk·d_lmk·E[h_i(W)·h_l(W')]·ρ_G^m·ρ_F^k."""
        tables = _Tables(*(part[index] for part in self._tables()))
        gaussian, chances = nodes(_NODES, slow.dtype)
        factor = on_nodes(self.heights, _NODES)[:, None] + self._strength * gaussian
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
        moments = wave_moments(self._period, lags, _TERMS, slow.dtype)
        rest = einsum("ai,bi->ab", functions.profile, functions.profile) - einsum("aimk,bimk->ab", series, series)
        share = share_of_rest(jnp.maximum(fast * (slow * moments[:, 1, 1])[:, None, None], 0), _TERMS)
        return lax.map(at_lag, (slow, fast, moments)) + jnp.where(index[:, None] == index, rest * share, 0)

    def _tables(self) -> _Tables:
        scales = jnp.exp(2 * jnp.tanh(self.scales / 2))
        factor, chances = nodes(FINE, scales.dtype)
        off = (factor - on_nodes(self.heights, FINE)[:, None]) / self._strength
        masses = einsum("w,wr->r", chances, jax.nn.softmax(-(off**2) / 2))
        shift, scale = (on_nodes(values, FINE) for values in (self.shifts, scales))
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
        chances, heights = nodes(FINE, self.heights.dtype)[1], on_nodes(self.heights, FINE)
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
    return strength * factor + through_knots(heights, height)


@computed_once
def _mix(tables: _Tables, factor: Array, carrier: Array) -> Array:
    """Where X falls among the points of the table of scores."""
    mixed = through_knots(tables.shifts, factor) + through_knots(tables.scales, factor) * carrier
    return (mixed - tables.low) / tables.step


def _given_factor(tables: _Tables, profile: Float[Array, " cells"]) -> Float[Array, "terms nodes"]:
    """A function's Hermite coefficients in F, at each node of R. It is taken as a staircase, whose steps' are known."""
    dtype, size = profile.dtype, CELLS // _PIECES
    weights = np.sqrt(MASSES).reshape(_PIECES, size) / MASSES.reshape(_PIECES, size).sum(axis=1, keepdims=True)
    heights = jnp.sum(profile.reshape(_PIECES, size) * weights.astype(dtype), axis=1)
    points = tables.low + tables.step * jnp.arange(_POINTS, dtype=dtype)
    edges = jnp.interp(jnp.asarray(EDGES[size:-1:size], dtype), tables.scores, points)
    shift, scale = on_nodes(tables.shifts, _NODES), on_nodes(tables.scales, _NODES)
    distance = jnp.clip((edges - shift[:, None]) / scale[:, None], -10, 10)
    density = jnp.exp(-(distance**2) / 2) * float((2 * np.pi) ** -0.5)
    of_steps = hermite(distance, density, _TERMS - 1) * lax.rsqrt(jnp.arange(1, _TERMS, dtype=dtype))[:, None, None]
    mean = einsum("re,e->r", lax.erfc(distance * 0.5**0.5) / 2, jnp.diff(heights))
    return jnp.concatenate([mean[None], einsum("kre,e->kr", of_steps, jnp.diff(heights))])
