"""The default model's latent process: an envelope that a bank of poles drives, and a texture that fills its blocks."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jtraffic.engine import simulated
from jtraffic.engine.control.lanes import over_lanes
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Constant, constant, einsum, is_traced, parameter, require
from jtraffic.engine.process import whole_lags
from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.xla.fusion import stored
from jtraffic.latent.banked import envelope, poles
from jtraffic.latent.banked.curves import KNOTS, SCORE
from jtraffic.latent.banked.envelope import STRETCHES, BankEnvelope, block_rates
from jtraffic.latent.banked.kernel.filling import fill
from jtraffic.latent.banked.poles import FAST, NORMAL, STATE
from jtraffic.latent.banked.season import Cycle, Season
from jtraffic.latent.base import Latent
from jtraffic.latent.textured.kernel.filling import Demand
from jtraffic.latent.textured.kernel.runs import RUN, gaussians
from jtraffic.latent.textured.reference import BLOCK
from jtraffic.latent.textured.texture import Tables, Texture
from jtraffic.marginals.grid import Grid
from jtraffic.marginals.hermite import CELLS, CENTRES, MASSES, Expansion, expand, hermite

WARM_UP = 2
"""Blocks that each run draws before its own. A new stream starts inside the second, and so needs no events in hand."""

_MEASURED = 1024, 4 * RUN  # streams and events: many short ones, since a slow pole has one value in each
_DEGREES = 3  # of the polynomials of the envelope's scores through which distant events are correlated
_DRIVER_STRIDE = 37  # a prime just over a block
_NOTABLE_SHARE = 0.02  # of a total's variance, in the slow poles


class Plan(NamedTuple):
    envelope: envelope.Plan
    tables: Tables
    edges: Float[Array, "channels cells+1"]
    season: Cycle | None
    from_texture: Float[Array, "channels channels"]
    from_envelope: Float[Array, "channels quantities"]
    slopes: Float[Array, "channels quantities"]
    loadings: Float[Array, "poles quantities quantities"]


class State(NamedTuple):
    """Where a stream stands. Every field is small, and `start` runs no network, so a stream is cheap to begin."""

    poles: Int[Array, "poles quantities"]  # at the first block of the next warm-up
    tangent: Float[Array, "poles quantities"]  # zeros, which carry the derivative of `poles`
    phase: Int[Array, ""]  # of the season, at that block
    offset: Int[Array, ""]  # events of the block in hand that have gone by
    in_hand: Float[Array, "channels block"]
    is_new: Bool[Array, ""]  # if so, the warm-up supplies the block in hand


class BankTextured(Latent):
    """An envelope sets the totals of each block of events, and a texture fills the block.

    `columns` names, for each column of the process, the texture's channel. The network does not train after the fit,
    and its draws have no derivative. In their place a gradient uses `slopes`, the regression of the channels' scores
    on the envelope's, which leaves the covariance `residual`.

    Two more parameters start at 0. `coupling` adds to each channel's score shares of the others', and `emphasis`
    shares of the envelope's. The sum is scaled back to a variance of 1.
    """

    envelope: BankEnvelope
    texture: Texture
    season: Season | None
    slopes: Constant = constant()
    residual: Constant = constant()
    coupling: Float[Array, "channels channels"] = parameter()
    emphasis: Float[Array, "channels quantities"] = parameter()
    columns: tuple[int, ...] = eqx.field(static=True, converter=tuple)

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def granule(self) -> int:
        return RUN

    @property
    def weights(self) -> Float[Array, "poles quantities quantities"]:
        """The envelope's. As those of a `PoleBank` do, they share variance among time scales and tie channels."""
        return self.envelope.weights

    def prepare(self, steps: int) -> Plan:
        dtype = self.coupling.dtype
        slopes, residual, edges = (x.value.astype(dtype) for x in (self.slopes, self.residual, self.texture.edges))
        loadings, itself = self.envelope.loadings(), jnp.eye(len(slopes), dtype=dtype)

        def variances(mixing: Array, emphasis: Any) -> Array:
            slow = einsum("cq,pqk->cpk", einsum("cd,dq->cq", mixing, slopes) + emphasis, loadings)
            return jnp.sum(slow**2, axis=(1, 2)) + einsum("cd,de,ce->c", mixing, residual, mixing) + 1e-6

        mixing = itself + self.coupling
        norms = jnp.sqrt(variances(itself, 0) / variances(mixing, self.emphasis))[:, None]
        season = None if self.season is None else self.season.prepare()
        exact = self.envelope.prepare(), self.texture.prepare(), edges / 1000, season
        return Plan(*exact, mixing * norms, self.emphasis * norms, slopes, loadings)

    def start(self, plan: Plan, noise: Noise) -> State:
        first = poles.innovations(noise.fork(0), 1, self.slopes.shape[1])[0] * (STATE // NORMAL)
        phase = noise.fork(1).below(1 if plan.season is None else plan.season.period)
        offset, tangent = noise.fork(2).below(BLOCK), jnp.zeros_like(first, noise.dtype)
        in_hand = jnp.broadcast_to(tangent[0, 0], (len(plan.edges), BLOCK))
        return State(first, tangent, phase, offset, in_hand, offset >= 0)

    def advance(self, plan: Plan, state: State, noise: Noise, steps: int) -> tuple[State, Any]:
        moved, scores, _ = self._blocks(plan, state, noise, steps)
        held = jnp.where(state.is_new, scores[:, :BLOCK], state.in_hand)
        values = lax.dynamic_slice_in_dim(jnp.concatenate([held, scores[:, BLOCK:]], axis=1), state.offset, steps, 1)
        return moved, tuple(values[channel] for channel in self.columns)

    def _blocks(
        self, plan: Plan, state: State, noise: Noise, steps: int
    ) -> tuple[State, Float[Array, "channels steps+block"], Float[Array, "quantities blocks+1"]]:
        """The next state, and the scores of events and of blocks from the last block of the warm-up on."""
        blocks, channels = steps // BLOCK, len(plan.edges)
        shocks = poles.innovations(noise.fork(0), blocks + WARM_UP, state.poles.shape[1])
        states = poles.steps(plan.envelope.rates, state.poles, shocks)
        rates, slow = block_rates(plan.envelope, self.texture.totals, states)

        events, season, phase = steps + WARM_UP * BLOCK, None, state.phase
        if plan.season is not None:
            season = plan.season.at(phase + jnp.arange(events, dtype=jnp.int32))
            phase = (phase + steps) % plan.season.period
        uniform = noise.fork(1).uniform(events, channels)
        drawn = drawn_blocks(plan.tables, self.texture.totals, rates, season, uniform)
        fine = uniform[(WARM_UP - 1) * BLOCK :].T * 4096
        scores = stored(gaussians, plan.edges, drawn, stored(lambda fine: fine - jnp.floor(fine), fine))

        whole = stored(lambda slow: slow[:, WARM_UP - 1 : -1], slow)
        slow = whole.astype(scores.dtype) / SCORE
        # Under `vmap` a value must be batched wherever its derivative is, so these zeros are made from the results.
        zeros = (whole * 0).astype(slow.dtype), (states[blocks] * 0).astype(slow.dtype)
        trained = plan.envelope.rates, plan.loadings, state.tangent
        change, tangent = _change_of_scores(trained, state.poles, shocks, zeros)
        scores = scores.reshape(channels, -1, BLOCK) + _applied(plan.slopes, change)[..., None]
        scores = _applied(plan.from_texture, scores) + _applied(plan.from_envelope, slow + change)[..., None]
        moved = State(states[blocks], tangent, phase, state.offset, scores[:, -1], state.offset < 0)
        return moved, scores.reshape(channels, -1), slow

    def correlation(self, lags: Any) -> Float[Array, "lags columns columns"]:
        scores = expand(jnp.broadcast_to(jnp.asarray(CENTRES, self.coupling.dtype), (self.width, CELLS)))
        return self.covariance(scores, tuple(range(self.width)), whole_lags(lags))

    def covariance(
        self, functions: Expansion, columns: tuple[int, ...], lags: Any
    ) -> Float[Array, "lags functions functions"]:
        """Measured on streams of a fixed key, and scaled to the functions' exact variances."""
        return self._covariance(functions, columns, jnp.asarray(lags, jnp.int32))

    @eqx.filter_jit
    def _covariance(self, functions: Expansion, columns: tuple[int, ...], lags: Array) -> Array:
        streams, length = _MEASURED
        plan, noises = self.prepare(length), simulated.noises(self.coupling.dtype, streams)

        def measured(noise: Noise) -> tuple[Array, Array, Array]:
            state = self.start(plan, noise.fork(0))
            return state.phase, *self._blocks(plan, state, noise.fork(1), length)[1:]

        phases, scores, slow = jax.vmap(measured, out_axes=(0, 1, 1))(noises)
        values = functions.profile / np.sqrt(MASSES).astype(functions.profile.dtype)[None]
        series = [Grid.through(values[row])(scores[self.columns[at], :, BLOCK:]) for row, at in enumerate(columns)]
        drivers = self._drivers(plan, phases + WARM_UP * BLOCK, slow[..., 1:], lags)
        spread = jnp.sqrt(jnp.sum(functions.profile**2, axis=-1) + 1e-36)
        return simulated.correlation(jnp.stack(series), lags, drivers) * (spread[:, None] * spread[None])[None]

    def _drivers(
        self, plan: Plan, phases: Int[Array, " streams"], slow: Float[Array, "quantities streams blocks"], lags: Array
    ) -> simulated.Drivers:
        """Distant events share only the season and the envelope's scores, whose correlations have closed forms.

        Hermite polynomials of the scores stand in for the curves. Those of degree n are correlated as the n-th power of
        the scores' correlation.
        """
        events = np.arange(0, slow.shape[2] * BLOCK, _DRIVER_STRIDE, dtype=np.int32)
        whole, part = (lag.astype(slow.dtype) for lag in jnp.divmod(abs(lags), BLOCK))
        here, further = self.envelope.covariance(whole), self.envelope.covariance(whole + 1)
        deviations = jnp.sqrt(jnp.sum(plan.loadings**2, axis=(0, 2)) + 1e-12)
        between = (here + (further - here) * part[:, None, None] / BLOCK) / jnp.outer(deviations, deviations)[None]
        scores = slow[..., events // BLOCK] / lax.stop_gradient(deviations)[:, None, None]
        series = list(hermite(scores, jnp.ones_like(scores), _DEGREES + 1)[1:])
        correlations = [between**degree for degree in range(1, _DEGREES + 1)]
        if (season := plan.season) is not None:
            series.append(jax.vmap(lambda phase: season.at(phase + events), out_axes=1)(phases).astype(slow.dtype))
            correlations.append(season.correlation(lags, slow.dtype))
        correlation = jax.vmap(jax.scipy.linalg.block_diag)(*correlations)
        return simulated.Drivers(jnp.concatenate(series), correlation, _DRIVER_STRIDE)

    def stretched(self, factor: Any) -> "BankTextured":
        stretch = self.envelope.stretch * factor
        valid = is_traced(stretch) or STRETCHES[0] <= abs(stretch) <= STRETCHES[1]
        require(valid, "burstiness must be from {} to {} for a model with an envelope".format(*STRETCHES))
        return dataclasses.replace(self, envelope=dataclasses.replace(self.envelope, stretch=stretch))

    def summary(self) -> str:
        weights, stretch = np.asarray(self.envelope.weights), abs(float(self.envelope.stretch))
        longest = float(f"{BLOCK / np.asarray(self.envelope.rates).min():.2g}")
        totals = weights[:, : len(self.texture.totals) or None] ** 2
        slow = np.max(totals[FAST:].sum(axis=(0, 2)) / (totals.sum(axis=(0, 2)) + 1e-12)) > _NOTABLE_SHARE
        scales = f"bursts and lulls at time scales from {BLOCK} to {longest:,.0f} events"
        parts = [scales if slow else "no drift that is slower than the trace"]
        parts += [f"time scales made {stretch:.3g} times as long"] * (stretch != 1)
        parts += ["each event drawn given those before it"]
        if self.season is not None:
            parts += [f"a pattern that repeats every {round(float(np.asarray(self.season.period)))} events"]
        return ", ".join(parts)

    def check(self) -> None:
        channels, totals = self.texture.scores.shape[0], len(self.texture.totals)
        known = all(type(channel) is int and 0 <= channel < channels for channel in self.columns)
        require(known, "a column names a channel that the texture lacks")
        fields = self.envelope.centre, self.slopes, self.emphasis, self.residual, self.coupling
        expected = [(channels, len(KNOTS)), *[(channels, totals + channels)] * 2, *[(channels, channels)] * 2]
        fits = [field.shape for field in fields] == expected and self.envelope.body.shape[0] == totals
        fits &= self.season is None or self.season.factors.shape[1] == totals + channels
        require(fits, "the envelope, the season and the texture do not fit together")


def drawn_blocks(
    tables: Tables,
    totals: tuple[int, ...],
    rates: Float[Array, "quantities blocks+warm_up+1"],
    season: Int[Array, "quantities steps+warm_up*block"] | None,
    uniform: Float[Array, "steps+warm_up*block channels"],
) -> Int[Array, "channels steps+block"]:
    """The texture's scores for whole runs, after the last block of the first run's warm-up.

    Each run has a lane of its own. It warms up on the last blocks of the run before, with the same noise.
    """
    runs, span, channels = len(uniform) // RUN, RUN // BLOCK, uniform.shape[1]

    def by_run(blocks: Array) -> Array:
        earlier, own = (part.reshape(runs, span, *blocks.shape[1:]) for part in (blocks[:-WARM_UP], blocks[WARM_UP:]))
        return jnp.moveaxis(jnp.concatenate([earlier[:, :WARM_UP], own], axis=1), 0, -1)

    bits = (uniform.astype(jnp.float32) * 2.0**24).astype(jnp.int32).reshape(-1, BLOCK, channels)
    seasons = None if season is None else by_run(season.T.reshape(-1, BLOCK, len(season)))
    demand = Demand(by_run(rates.T[:-1]), by_run(rates.T[1:]), seasons, by_run(bits))
    scores = over_lanes(functools.partial(fill, totals=totals), tables, demand)
    own = scores[WARM_UP:].transpose(2, 3, 0, 1).reshape(channels, -1)
    return jnp.concatenate([scores[WARM_UP - 1, :, :, 0].T, own], axis=1)


def _applied(matrix: Float[Array, "rows columns"], vectors: Float[Array, "columns ..."]) -> Float[Array, "rows ..."]:
    """A product with a small matrix, written out so that it fuses with its neighbours."""
    matrix = matrix.reshape(*matrix.shape, *[1] * (vectors.ndim - 1))
    return functools.reduce(jnp.add, (matrix[:, at] * vectors[at : at + 1] for at in range(len(vectors))))


@jax.custom_jvp
def _change_of_scores(trained: tuple[Array, ...], first: Array, shocks: Array, zeros: Any) -> tuple[Array, Array]:
    """Zeros that have the derivatives of the envelope's scores and of its next state, which are whole numbers.

    `trained` holds the poles' rates, their loadings, and the zeros that carry the derivative of the state `first`.
    """
    return zeros


@_change_of_scores.defjvp
@standard_promotion
def _differentiate(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    trained, first, shocks, zeros = primals

    def in_floats(rates: Array, loadings: Array, tangent: Array) -> tuple[Array, Array]:
        start = first.astype(tangent.dtype) / STATE + tangent
        states = poles.float_steps(rates, start, shocks.astype(tangent.dtype) / NORMAL)
        return einsum("pik,bpk->ib", loadings, states[WARM_UP - 1 : -1]), states[-1 - WARM_UP]

    return zeros, jax.jvp(in_floats, trained, tangents[0])[1]
