"""The default model's envelope, given a trace: a Kalman filter over the scores of its blocks."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import einsum
from jtraffic.inference.beliefs import Belief
from jtraffic.inference.kalman import Gaussian, Rooted, System, run_filter
from jtraffic.inference.phases import season_phase
from jtraffic.inference.scores import FAR, IMPOSSIBLE, Scores
from jtraffic.latent.banked.curves import FLOOR, KNOTS, SCORE, interpolated, parents
from jtraffic.latent.banked.envelope import BankEnvelope
from jtraffic.latent.banked.poles import FAST, STATE
from jtraffic.latent.banked.process import BankTextured, State
from jtraffic.latent.textured.kernel.network import OCTAVE
from jtraffic.latent.textured.reference import BLOCK, REACH, cell_of, linear_log2
from jtraffic.latent.textured.texture import USUAL, Texture, ranks_of
from jtraffic.models.base import Model

# The numbers of the next two groups were chosen on the sixteen traces of the evidence, by forecasts of their first
# halves from fits of their second. The variance with which a block shows the score of a total, and of a rank:
_TOTAL_NOISE, _RANK_NOISE = 0.1, 0.5
# The variances by which the level may wander beyond what was fitted; the latest blocks that choose among them; and the
# gain in log likelihood that any but the first must bring.
_WANDERING, _TELLING_BLOCKS, _LEAST_GAIN = (0.0, 0.1, 0.4, 1.5), 256, 3.0
_LEVEL_POLE = FAST + 1  # the slowest that a trace can show
# What a curve cannot tell apart: a hundredth of a total, and a hundredth of a rank's mean.
_TOTAL_SLACK, _RANK_SLACK = OCTAVE / 70, 10


class Events(NamedTuple):
    """A trace in the texture's terms and in its order of channels. With no season every factor is 1."""

    cells: Int[Array, "channels events"]
    amounts: Float[Array, "quantities events"]
    factors: Float[Array, "quantities events"]
    phase: Int[Array, ""]  # of the first event

    @classmethod
    def of(cls, latent: BankTextured, scores: Float[Array, "channels events"], *, at_end: bool) -> "Events":
        """`at_end` reads the place in the season from the last events, and not from all."""
        texture, scores = latent.texture, lax.stop_gradient(scores)
        cells = cell_of(drawn_scores(texture, scores), texture.scores.shape[1])
        ranks = ranks_of(jnp.take_along_axis(texture.scores.value, cells, axis=1).astype(jnp.int32))
        values = jnp.take_along_axis(texture.values.value, cells[np.array(texture.totals, int)], axis=1)
        amounts = jnp.concatenate([values, ranks]).astype(scores.dtype)
        if latent.season is None:
            return cls(cells, amounts, jnp.ones_like(amounts), jnp.int32(0))
        season = latent.season.prepare()
        phase = season_phase(season, amounts[len(values) :], at_end=at_end)
        factors = season.at(phase + jnp.arange(scores.shape[1], dtype=jnp.int32)).astype(scores.dtype) / USUAL
        return cls(cells, amounts, factors, phase)

    def block_scores(self, latent: BankTextured, ends: Int[np.ndarray, " blocks"]) -> Scores:
        """Of shape (blocks, quantities), for the blocks before these events. One that is cut short tells nothing."""
        places = np.clip(ends[:, None] + np.arange(-BLOCK, 0), 0, self.cells.shape[1] - 1)
        seen = _scores_of_rates(latent, self.amounts[:, places].sum(axis=2) / self.factors[:, places].sum(axis=2))
        is_whole = (ends >= BLOCK) & (ends <= self.cells.shape[1])
        return jax.tree.map(lambda own, none: jnp.where(is_whole, own, none).T, seen, Scores.unknown(seen.low))


class EnvelopeBelief(Belief):
    """The poles at the history's last block, that block's place in the season, and the weights to go on with."""

    poles: Rooted
    phase: Float[Array, ""]
    weights: Float[Array, "poles quantities quantities"]

    def adapted(self, model: Model) -> Model:
        return eqx.tree_at(lambda model: model.latent.envelope.weights, model, self.weights)

    def draw(self, state: State, noise: Noise) -> State:
        """The stream warms up on that block, and starts at the first event of the next."""
        poles = jnp.clip(self.poles.draw(noise).reshape(state.poles.shape), -7, 7)
        return state._replace(
            poles=jnp.round(poles * STATE).astype(jnp.int32),
            tangent=poles - lax.stop_gradient(poles),
            phase=jnp.round(self.phase).astype(jnp.int32),
            offset=jnp.zeros_like(state.offset),
        )


def envelope_belief(latent: BankTextured, scores: Float[Array, "channels events"]) -> EnvelopeBelief:
    """A source may have moved since its fit, so each quantity gets as much more slow variation as its history shows."""
    events, length = Events.of(latent, scores, at_end=True), scores.shape[1]
    ends = np.arange(length % BLOCK or BLOCK, length + 1, BLOCK)
    seen = events.block_scores(latent, ends)

    def filtered(weights: Array) -> tuple[Gaussian, Float[Array, " quantities"]]:
        found = run_filter(pole_system(dataclasses.replace(latent.envelope, weights=weights)), seen)
        return found.last, jnp.maximum(found.log_densities[-_TELLING_BLOCKS:], IMPOSSIBLE).sum(axis=0)

    own, choices = latent.envelope.weights, jnp.asarray(_WANDERING, scores.dtype)
    likelihoods = jax.vmap(lambda variance: filtered(_wandering(own, variance))[1])(choices)
    weights = _wandering(own, choices[likelihoods.at[0].add(_LEAST_GAIN).argmax(axis=0)])
    last = filtered(weights)[0]
    if latent.level is not None:  # the envelope has taken up the history's level, so that of the last pole starts at 0
        seen_poles = np.repeat(np.arange(len(own)) < len(own) - 1, own.shape[1]).astype(scores.dtype)
        last = Gaussian(last.mean * seen_poles, last.covariance * np.outer(seen_poles, seen_poles))
    period = 1 if latent.season is None else latent.season.prepare().period
    return EnvelopeBelief(last.rooted(), ((events.phase + length - BLOCK) % period).astype(scores.dtype), weights)


def _wandering(weights: Float[Array, "poles quantities quantities"], variance: Float[Array, "#quantities"]) -> Array:
    """The weights with a level for each quantity, which has this share of the variance that it had."""
    added = jnp.diag(variance * jnp.sum(weights**2, axis=(0, 2)) + 1e-6)
    level = einsum("ik,jk->ij", weights[_LEVEL_POLE], weights[_LEVEL_POLE]) + added
    return weights.at[_LEVEL_POLE].set(jnp.linalg.cholesky(level))


def pole_system(envelope: BankEnvelope) -> System:
    """The state is each pole's autoregressions, pole after pole."""
    loadings = envelope.loadings()
    rates, readout = jnp.repeat(envelope.pole_rates(), loadings.shape[2]), einsum("pik->ipk", loadings)
    start = jnp.eye(len(rates), dtype=rates.dtype)
    return System(-rates, jnp.diag(rates * (2 - rates)), readout.reshape(len(readout), -1), start)


def drawn_scores(texture: Texture, gaussians: Float[Array, "channels ..."]) -> Float[Array, "channels ..."]:
    """The network's draws that the texture's edges turn into these standard Gaussians."""
    edges = texture.edges.value.astype(gaussians.dtype) / 1000
    draws = jnp.linspace(-REACH, REACH, edges.shape[1], dtype=gaussians.dtype)
    inside = jax.vmap(lambda row, own: jnp.clip(row, own[0] + 1e-4, own[-1] - 1e-4))(gaussians, edges)
    return jax.vmap(jnp.interp, (0, 0, None))(inside, edges, draws)


def _scores_of_rates(latent: BankTextured, rates: Float[Array, "quantities blocks"]) -> Scores:
    """`curves.rates_at` run backwards, with the score of a total's fast poles taken to be its whole score."""
    curves, totals = latent.envelope.curves, latent.texture.totals
    count, channels = len(totals), len(curves.centre)
    logarithms = OCTAVE * linear_log2(rates[:count] / latent.envelope.gains.value[:, None] + FLOOR)
    of_totals = _between(curves.body + curves.excess, logarithms, _TOTAL_SLACK, _TOTAL_NOISE)
    # A channel with no total has a centre and a scale that are flat, so any score will do for its parent.
    known = jnp.concatenate([of_totals.middle, jnp.zeros_like(rates[count:])])[np.array(parents(totals, channels))]
    centres, scales = interpolated(curves.centre, known), jnp.maximum(interpolated(curves.scale, known), 1)
    residuals, slack = SCORE * (rates[count:] - centres) / scales, SCORE * _RANK_SLACK / scales
    of_ranks = _between(curves.residual, residuals, slack, _RANK_NOISE)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts).astype(rates.dtype), of_totals, of_ranks)


def _between(curves: Float[Array, "rows knots"], values: Array, slack: Array | float, noise: float) -> Scores:
    """The scores at which each rising curve is within the slack of a value. A flat end is an open one."""
    curves, knots = jnp.sort(curves), jnp.asarray(KNOTS, values.dtype)
    values = jnp.clip(values, curves[:, :1], curves[:, -1:])

    def reaching(curve: Array, values: Array) -> Array:
        return jnp.interp(values, curve, knots, -FAR, FAR)

    low, high = (jax.vmap(reaching)(curves, values + side * slack) for side in (-1, 1))
    return Scores(low, high, jnp.zeros_like(low), jnp.full_like(low, noise))
