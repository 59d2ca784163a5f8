"""A latent process made of an envelope and a texture."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from jtraffic.engine import simulated
from jtraffic.engine.control.gradients import without_gradient
from jtraffic.engine.noise import Noise, Words, threefry
from jtraffic.engine.parameters import Constant, constant, einsum, is_traced, parameter, require
from jtraffic.engine.process import ByLag
from jtraffic.engine.simulated import Drivers
from jtraffic.latent.base import Latent
from jtraffic.latent.textured.envelope import Envelope, Splits, block_rates
from jtraffic.latent.textured.kernel.runs import RUN, drawn_runs, gaussians
from jtraffic.latent.textured.texture import BLOCK, Tables, Texture
from jtraffic.marginals.grid import Grid
from jtraffic.marginals.hermite import MASSES, Expansion

_TICKS = 4096  # a stream's progress through the envelope is counted in this many parts of a block
_NO_GRADIENT = "burstiness has no gradient in a replica, or a default fit of release 0.3.0; fit the default again"
_STRETCH_RANGE = (0.001, 1000)
_DRIVER_STRIDE = 37  # a prime just over a block, so that the events sampled fall at every place in blocks and seasons


class Plan(NamedTuple):
    """The process's constants as arrays that are ready for use."""

    splits: Splits
    tables: Tables
    edges: Float[Array, "channels cells+1"]
    season: Int[Array, "quantities rows"]
    period: Int[Array, ""]
    pace: Int[Array, ""]  # ticks for each block of a stream
    slow_shares: Float[Array, " channels"]


class Place(NamedTuple):
    """Where a stream stands in the envelope and in the season. `epoch` counts its laps of the envelope's blocks."""

    seed: Words
    epoch: UInt32[Array, ""]
    block: Int[Array, ""]
    ticks: Int[Array, ""]
    phase: Int[Array, ""]


class Textured(Latent):
    """An envelope sets the totals of each block of events, and a texture fills the block.

    `columns` names, for each column of the process, the texture's channel. `season` has a factor for each quantity
    over one `period` of events, in equal steps; a single row stands for no season. `stretch` slows the envelope.

    Only `emphasis` trains. It adds to each score that share of its block's mean, and so moves variance between time
    scales; `slow_shares`, the variances of those means, keep the total at 1.
    """

    envelope: Envelope
    texture: Texture
    season: Constant = constant()
    period: Constant = constant()
    stretch: Constant = constant()
    slow_shares: Constant = constant()
    emphasis: Float[Array, " channels"] = parameter()
    columns: tuple[int, ...] = eqx.field(static=True, converter=tuple)

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def granule(self) -> int:
        return RUN

    def prepare(self, steps: int) -> Plan:
        pace = jnp.round(_TICKS / jnp.clip(self.stretch.value.astype(jnp.float32), *_STRETCH_RANGE))
        season, period, pace = (array.astype(jnp.int32) for array in (self.season.value.T, self.period.value, pace))
        edges, shares = (array.value.astype(self.emphasis.dtype) for array in (self.texture.edges, self.slow_shares))
        return Plan(self.envelope.prepare(), self.texture.prepare(), edges / 1000, season, period, pace, shares)

    def start(self, plan: Plan, noise: Noise) -> tuple[Place, Array, Array]:
        """Generate one run of events and start at a random offset in it, for stationarity."""
        place, run = self._runs(plan, self._random_place(plan, noise.fork(0)), noise.fork(1), RUN)
        return place, run, noise.fork(2).below(RUN)

    def advance(self, plan: Plan, state: tuple[Place, Array, Array], noise: Noise, steps: int) -> tuple[Any, Any]:
        place, previous, used = state
        place, runs = self._runs(plan, place, noise, steps)
        values = lax.dynamic_slice_in_dim(jnp.concatenate([previous, runs], axis=1), used, steps, axis=1)
        return (place, runs[:, -RUN:], used), tuple(values[channel] for channel in self.columns)

    def _runs(self, plan: Plan, place: Place, noise: Noise, steps: int) -> tuple[Place, Float[Array, "channels steps"]]:
        """Generate whole runs of Gaussian scores from a place, and return the place after them."""
        blocks = steps // BLOCK
        uniform = noise.uniform(steps + BLOCK, len(plan.edges))
        rates, season = self._rates(plan, place, jnp.arange(blocks + 2, dtype=jnp.int32)), None
        if self.season.shape[0] > 1:
            season = self._season(plan, place.phase + jnp.arange(steps + BLOCK, dtype=jnp.int32))
        drawn = drawn_runs(plan.tables, self.texture.totals, rates, season, uniform, is_replica=True)[:, BLOCK:]
        fine = uniform[BLOCK:].T * 4096
        scores = gaussians(plan.edges, drawn, fine - jnp.floor(fine))
        scores = scores.reshape(len(scores), blocks, BLOCK)
        gain = jnp.exp(self.emphasis)
        norm = lax.rsqrt(1 + (gain**2 - 1) * plan.slow_shares)
        scores = (scores + (gain - 1)[:, None, None] * scores.mean(axis=2, keepdims=True)) * norm[:, None, None]
        counts, ticks = _ahead(plan, place, jnp.int32(blocks))
        epoch = place.epoch + (counts // plan.splits.blocks).astype(jnp.uint32)
        moved = Place(place.seed, epoch, counts % plan.splits.blocks, ticks, (place.phase + steps) % plan.period)
        return moved, scores.reshape(len(scores), steps)

    def _random_place(self, plan: Plan, noise: Noise) -> Place:
        block, ticks = noise.fork(1).below(plan.splits.blocks), noise.fork(2).below(_TICKS)
        phase = noise.fork(3).below(plan.period)
        seed = threefry(noise.key, noise.position)
        return Place(seed, jnp.zeros_like(seed[0]), block, ticks, phase)

    def _rates(self, plan: Plan, place: Place, blocks: Int[Array, " blocks"]) -> Float[Array, "quantities blocks"]:
        def draw(epochs: Array, uses: Array) -> Array:
            word = threefry(place.seed, (place.epoch + epochs.astype(jnp.uint32), uses.astype(jnp.uint32)))[0]
            return (word >> 1).astype(jnp.int32)

        return block_rates(plan.splits, self.envelope.depth, draw, _ahead(plan, place, blocks)[0])

    def _season(self, plan: Plan, phases: Int[Array, " steps"]) -> Int[Array, "quantities steps"]:
        return plan.season[:, phases % plan.period * plan.season.shape[1] // plan.period]

    def covariance(self, functions: Expansion, columns: tuple[int, ...], lags: Any) -> ByLag:
        """Measured on streams of a fixed key."""
        return self._covariance(functions, columns, jnp.asarray(lags, jnp.int32), simulated.needs_drivers(lags))

    @eqx.filter_jit
    def _covariance(self, functions: Expansion, columns: tuple[int, ...], lags: Array, distant: bool) -> Array:
        plan, noise = self.prepare(simulated.LENGTH), simulated.noises(self.emphasis.dtype)
        places = jax.vmap(lambda noise: self._random_place(plan, noise.fork(0)))(noise)
        scores = jax.vmap(lambda place, noise: self._runs(plan, place, noise, simulated.LENGTH)[1])(places, noise)
        seen = [scores[:, self.columns[at]] for at in columns]
        return measured_covariance(functions, seen, lags, self._drivers(plan, places, lags) if distant else None)

    def _drivers(self, plan: Plan, places: Place, lags: Int[Array, " lags"]) -> simulated.Drivers:
        """Distant events share only the rates that envelope and season give them, which can be read at any lag."""
        events = jnp.arange(0, simulated.LENGTH, _DRIVER_STRIDE, dtype=np.int32)

        def rates_after(lag: Array) -> simulated.Series:
            def of_stream(place: Place) -> Array:
                rates = self._rates(plan, place, (events + lag % BLOCK) // BLOCK + lag // BLOCK + 1)
                return rates * self._season(plan, place.phase + BLOCK + events + lag % plan.period).astype(rates.dtype)

            return simulated.standardised(jax.vmap(of_stream, out_axes=1)(places).astype(self.emphasis.dtype))

        now = rates_after(jnp.int32(0))
        ahead = lax.map(lambda lag: einsum("qse,rse->qr", rates_after(lag), now) / now[0].size, abs(lags))
        return simulated.Drivers(now, jnp.where((lags < 0)[:, None, None], ahead.swapaxes(1, 2), ahead), _DRIVER_STRIDE)

    def stretched(self, factor: Any) -> "Textured":
        stretch = self.stretch.value * without_gradient(factor, _NO_GRADIENT)
        valid = is_traced(stretch) or _STRETCH_RANGE[0] <= stretch <= _STRETCH_RANGE[1]
        require(valid, "burstiness must be from {} to {} for a model with an envelope".format(*_STRETCH_RANGE))
        return dataclasses.replace(self, stretch=stretch)

    def why_no_filter(self, density: bool) -> str:
        return "it is a replica, or a default fit of release 0.3.0, which replays a timeline; fit the default again"

    def summary(self) -> str:
        events, period = round(float(np.asarray(self.envelope.blocks))) * BLOCK, round(float(np.asarray(self.period)))
        stretch = float(np.asarray(self.stretch))
        parts = [f"bursts and lulls learned over spans of {BLOCK} to {events:,} events"]
        if stretch != 1:
            parts.append(f"made {stretch:.3g} times as long")
        parts.append("each event drawn given those before it")
        if period > 1:
            parts.append(f"a pattern that repeats every {period} events")
        return ", ".join(parts)

    def check(self) -> None:
        channels, quantities = self.texture.scores.shape[0], self.envelope.top_rates.shape[1]
        known = all(type(channel) is int and 0 <= channel < channels for channel in self.columns)
        require(known, "a column names a channel that the texture lacks")
        require(quantities == channels + len(self.texture.totals), "the envelope and the texture do not fit together")
        rows, period = self.season.shape[0], np.asarray(self.period)
        valid = 1 <= rows <= period <= 2**15 and np.min(self.season) >= 1
        require(valid, "a season needs positive factors and a period")


def measured_covariance(functions: Expansion, scores: list[Array], lags: Array, drivers: Drivers | None) -> ByLag:
    """Of functions, each of its own streams of scores, and scaled to the functions' exact variances."""
    values = functions.profile / np.sqrt(MASSES).astype(functions.profile.dtype)[None]
    series = jnp.stack([Grid.through(values[row])(own) for row, own in enumerate(scores)])
    spread = jnp.sqrt(jnp.sum(functions.profile**2, axis=-1) + 1e-36)
    return simulated.correlation(series, lags, drivers) * (spread[:, None] * spread[None])[None]


def _ahead(plan: Plan, place: Place, blocks: Int[Array, "..."]) -> tuple[Array, Array]:
    """The envelope's block, and the ticks into it, that a stream reaches after so many of its own blocks."""
    whole, part = plan.pace // _TICKS, plan.pace % _TICKS
    ticks = place.ticks + blocks % _TICKS * part
    return place.block + blocks * whole + blocks // _TICKS * part + ticks // _TICKS, ticks % _TICKS
