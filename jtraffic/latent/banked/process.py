"""The default model's latent process: an envelope that a bank of poles drives, and a texture that fills its blocks."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Constant, constant, einsum, is_traced, parameter, require
from jtraffic.engine.process import ByLag
from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.xla.fusion import stored
from jtraffic.filtering.scores import Scores
from jtraffic.latent.banked import correlation, envelope, opening, poles
from jtraffic.latent.banked.curves import KNOTS, SCORE
from jtraffic.latent.banked.envelope import STRETCHES, BankEnvelope, block_rates
from jtraffic.latent.banked.filter.density import filtered
from jtraffic.latent.banked.filter.resumed import Resumed
from jtraffic.latent.banked.filter.tracking import Tracked, Tracker
from jtraffic.latent.banked.level import LEVELS, Level, level_numbers
from jtraffic.latent.banked.opening import Opening
from jtraffic.latent.banked.poles import FAST, NORMAL, STATE, WARM_UP
from jtraffic.latent.banked.season import Cycle, Season
from jtraffic.latent.base import Latent
from jtraffic.latent.textured.kernel.runs import RUN, drawn_runs, gaussians
from jtraffic.latent.textured.reference import BLOCK
from jtraffic.latent.textured.texture import Tables, Texture
from jtraffic.marginals.hermite import Expansion

_NOTABLE_SHARE = 0.02  # of a total's variance, in the slow poles


class Plan(NamedTuple):
    envelope: envelope.Plan
    tables: Tables
    edges: Float[Array, "channels*levels cells+1"]
    season: Cycle | None
    from_texture: Float[Array, "channels channels"]
    from_envelope: Float[Array, "channels quantities"]
    slopes: Float[Array, "channels quantities"]
    loadings: Float[Array, "poles quantities quantities"]
    opening: opening.Plan | None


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

    The fits of release 0.4.0 have no `level` and no `opening`. A trace with no gaps gets no opening either.
    """

    envelope: BankEnvelope
    texture: Texture
    season: Season | None
    slopes: Constant = constant()
    residual: Constant = constant()
    coupling: Float[Array, "channels channels"] = parameter()
    emphasis: Float[Array, "channels quantities"] = parameter()
    columns: tuple[int, ...] = eqx.field(static=True, converter=tuple)
    level: Level | None = None
    opening: Opening | None = None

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
        bank, edges = self.envelope.prepare(), edges / 1000
        edges = edges if self.level is None else lax.collapse(self.level.edges(edges), 0, 2)
        exact = bank, self.texture.prepare(), edges, season
        first = None if self.opening is None else self.opening.prepare(bank)
        return Plan(*exact, mixing * norms, self.emphasis * norms, slopes, loadings, first)

    def start(self, plan: Plan, noise: Noise) -> State:
        first = poles.innovations(noise.fork(0), 1, self.slopes.shape[1])[0] * (STATE // NORMAL)
        if plan.opening is not None:
            first = opening.first_state(plan.opening, plan.envelope, self.texture.totals[0], first, noise.fork(3))
        phase = noise.fork(1).below(1 if plan.season is None else plan.season.period)
        offset, tangent = noise.fork(2).below(BLOCK), jnp.zeros_like(first, noise.dtype)
        in_hand = jnp.broadcast_to(tangent[0, 0], (len(plan.slopes), BLOCK))
        return State(first, tangent, phase, offset, in_hand, offset >= 0)

    def advance(
        self, plan: Plan, state: State, noise: Noise, steps: int, to_gaps: Callable[[Array], Array] | None = None
    ) -> tuple[State, Any]:
        """`to_gaps` is the marginal of the gap, which a start at a random instant needs."""
        moved, scores, _ = self.blocks(plan, state, noise, steps)
        held, offset = jnp.where(state.is_new, scores[:, :BLOCK], state.in_hand), state.offset
        if plan.opening is not None and to_gaps is not None:
            gap, is_first = self.texture.totals[0], opens(plan, state)
            first, rises = lax.stop_gradient(opening.first_event(lax.stop_gradient(held[gap]), to_gaps, noise.fork(2)))
            held, offset = held.at[gap].add(jnp.where(is_first, rises, 0)), jnp.where(is_first, first, offset)
        values = lax.dynamic_slice_in_dim(jnp.concatenate([held, scores[:, BLOCK:]], axis=1), offset, steps, 1)
        return moved._replace(offset=offset), tuple(values[channel] for channel in self.columns)

    def blocks(
        self, plan: Plan, state: State, noise: Noise, steps: int
    ) -> tuple[State, Float[Array, "channels steps+block"], Float[Array, "scores blocks+1"]]:
        """The next state, and the scores of events and of blocks from the last block of the warm-up on.

        A block has a score for each quantity, and then the state of each channel's level, if there is one.
        """
        blocks, channels = steps // BLOCK, len(plan.slopes)
        shocks = poles.innovations(noise.fork(0), blocks + WARM_UP, state.poles.shape[1])
        if plan.opening is not None:  # the state that `start` drew is that of the first block that is handed out
            is_first, holding = opens(plan, state), poles.holding(plan.envelope.rates, state.poles)
            shocks = shocks.at[0].set(jnp.where(is_first, holding, shocks[0]))
        states = poles.steps(plan.envelope.rates, state.poles, shocks)
        rates, slow = block_rates(plan.envelope, self.texture.totals, states)

        events, season, phase = steps + WARM_UP * BLOCK, None, state.phase
        if plan.season is not None:
            season = plan.season.at(phase + jnp.arange(events, dtype=jnp.int32))
            phase = (phase + steps) % plan.season.period
        uniform = noise.fork(1).uniform(events, channels)
        drawn = drawn_runs(plan.tables, self.texture.totals, rates, season, uniform)
        fine = uniform[(WARM_UP - 1) * BLOCK :].T * 4096
        levels, rows = states[WARM_UP - 1 : -1, -1, : 0 if self.level is None else channels].T, None
        if self.level is not None:
            firsts = np.arange(channels, dtype=np.int32)[:, None] * LEVELS
            rows = jnp.repeat(stored(level_numbers, levels) + firsts, BLOCK, axis=1)
        scores = stored(gaussians, plan.edges, drawn, stored(lambda fine: fine - jnp.floor(fine), fine), rows)

        whole = stored(lambda slow: slow[:, WARM_UP - 1 : -1], slow)
        slow = whole.astype(scores.dtype) / SCORE
        # Under `vmap` a value must be batched wherever its derivative is, so these zeros are made from the results.
        zeros = (whole * 0).astype(slow.dtype), (states[blocks] * 0).astype(slow.dtype)
        trained = plan.envelope.rates, plan.loadings, state.tangent
        change, tangent = _change_of_scores(trained, state.poles, shocks, zeros)
        scores = scores.reshape(channels, -1, BLOCK) + _applied(plan.slopes, change)[..., None]
        scores = _applied(plan.from_texture, scores) + _applied(plan.from_envelope, slow + change)[..., None]
        moved = State(states[blocks], tangent, phase, state.offset, scores[:, -1], state.offset < 0)
        return moved, scores.reshape(channels, -1), jnp.concatenate([slow, levels.astype(slow.dtype) / STATE])

    def covariance(self, functions: Expansion, columns: tuple[int, ...], lags: Any) -> ByLag:
        """Measured on streams of a fixed key, and scaled to the functions' exact variances."""
        return correlation.covariance(self, functions, columns, jnp.asarray(lags, jnp.int32))

    def why_no_filter(self, density: bool) -> None:
        return None

    def prior(self) -> Tracked:
        return Tracker.of(self).prior()

    def filter(self, belief: Tracked, seen: Scores, count: Int[Array, ""]) -> tuple[Any, Float[Array, " rows"]]:
        seen = jax.tree.map(lambda leaf: leaf.T[np.argsort(self.columns)], seen)
        return filtered(Tracker.of(self), belief, seen, count)

    def given(self, belief: Tracked) -> tuple[Latent, None]:
        return Resumed.of(self, belief), None

    def stretched(self, factor: Any) -> "BankTextured":
        stretch = self.envelope.stretch * factor
        valid = is_traced(stretch) or STRETCHES[0] <= abs(stretch) <= STRETCHES[1]
        require(valid, "burstiness must be from {} to {} for a model with an envelope".format(*STRETCHES))
        return dataclasses.replace(self, envelope=dataclasses.replace(self.envelope, stretch=stretch))

    def summary(self) -> str:
        stretch, slowest = abs(float(self.envelope.stretch)), float(np.asarray(self.envelope.rates).min())
        totals = np.asarray(self.envelope.weights)[:, : len(self.texture.totals) or None] ** 2
        slow = np.max(totals[FAST:].sum(axis=(0, 2)) / (totals.sum(axis=(0, 2)) + 1e-12)) > _NOTABLE_SHARE
        slow |= self.level is not None and np.asarray(self.level.shifts).any()
        scales = f"bursts and lulls at time scales from {BLOCK} to {float(f'{BLOCK / slowest:.2g}'):,.0f} events"
        parts = [scales if slow else "no drift that is slower than the trace"]
        if stretch != 1:
            parts += [f"time scales made {stretch:.3g} times as long"]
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
        fits &= self.level is None or self.level.shifts.shape[0] == channels
        require(fits and (totals or not self.opening), "the envelope, the season and the texture do not fit together")

    def saved_fields(self) -> dict[str, Any]:
        """What release 0.4.0 does not know is left out if it is empty, so that it can still read its own models."""
        return {name: own for name, own in super().saved_fields().items() if own is not None or name == "season"}


def opens(plan: Plan, state: State) -> Bool[Array, ""]:
    """Whether the next event is the first of a stream that starts at a random instant."""
    assert plan.opening is not None
    return plan.opening.is_used & state.is_new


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
