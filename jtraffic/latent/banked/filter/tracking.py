"""A Kalman filter over the scores of blocks, whose state is the envelope's poles and each channel's level.

A block is read at the level that is likeliest so far, and a further shift is taken to move its scores in proportion:
an extended Kalman filter. Levels have heavy tails, and a real source can move after its fit. So while a channel's
errors keep one sign, its level is given more variance.

A history does not show where its blocks begin, so one is taken to begin every `GROUP` events. Each of those ways to cut
the history is a *lane*, with a filter of its own.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int

from jtraffic.engine.control import loops
from jtraffic.engine.parameters import einsum
from jtraffic.filtering.events import slid
from jtraffic.filtering.kalman import Gaussian, System, updated
from jtraffic.filtering.scores import FAR, Scores
from jtraffic.latent.banked.curves import FLOOR, KNOTS, SCORE, interpolated, parents
from jtraffic.latent.banked.filter.reader import Reader
from jtraffic.latent.banked.poles import FAST, POLES
from jtraffic.latent.banked.season import LONGEST, Cycle
from jtraffic.latent.textured.kernel.network import OCTAVE
from jtraffic.latent.textured.reference import BLOCK, linear_log2
from jtraffic.latent.textured.texture import USUAL

if TYPE_CHECKING:
    from jtraffic.latent.banked.process import BankTextured

GROUP = 8
LANES = BLOCK // GROUP
KEPT = BLOCK + 3 * GROUP
"""The latest events that a belief holds."""

# The next three groups were chosen on some of the first sixteen traces of the evidence. The variance with which a
# block shows the score of a total, and of a rank:
_TOTAL_NOISE, _RANK_NOISE = 0.1, 0.5
# The share of the running error that a block keeps; the square of it that chance explains; the variance that a level
# gains for each unit beyond that; and the variance that it always gains.
_FADING, _BY_CHANCE, _GAIN, _DRIFT = 0.8, 4.0, 0.05, 0.005
# Up to so many deviations of a block's score, a level is left to the envelope, which unlike a shift keeps the order of
# atoms that the network knows.
_LEFT_TO_ENVELOPE = 2.0
_FURTHEST_LEVEL = 4
# What a curve cannot tell apart: a hundredth of a total, and a hundredth of a rank's mean.
_TOTAL_SLACK, _RANK_SLACK = OCTAVE / 70, 10
_PERIODS, _FEWEST_EVENTS = 16, 1024  # over which the evidence for a phase fades, so that an earlier slip does no harm


class Lane(NamedTuple):
    """The law of the state at a block, given the blocks before it. Each running error has a variance of 1."""

    law: Gaussian
    errors: Float[Array, " channels"]


class Tracked(NamedTuple):
    """The belief. `lanes` are at the last starts of a group, the latest last, which was `since` events ago.

    `known` counts the events of `latest` that were seen. `phases` has the evidence for each phase of the next event.
    """

    lanes: Lane
    latest: Scores
    since: Int[Array, ""]
    known: Int[Array, ""]
    phases: Float[Array, " phases"]


class Tracker(NamedTuple):
    """The state is each pole's autoregressions, pole after pole, and then the levels."""

    reader: Reader
    system: System

    @classmethod
    def of(cls, latent: "BankTextured") -> "Tracker":
        reader = Reader.of(latent)
        loadings, channels = reader.plan.loadings, len(reader.edges)
        rates = jnp.pad(jnp.repeat(reader.plan.envelope.rates, loadings.shape[2]), (0, channels))
        slopes = _slopes(reader)
        by_level = jnp.linalg.solve(einsum("cq,dq->cd", slopes, slopes) + 1e-3 * jnp.eye(channels), slopes).T
        readout = jnp.hstack([loadings.swapaxes(0, 1).reshape(len(by_level), -1), by_level])
        levels = jnp.zeros(channels) if latent.level is None else jnp.mean(latent.level.shifts.value**2, axis=1)
        start = jnp.diag(jnp.ones_like(rates).at[-channels:].set(levels))
        return cls(reader, System(-rates, jnp.diag(rates * (2 - rates)), readout, start))

    def prior(self) -> Tracked:
        zeros = jnp.zeros((len(self.reader.edges), KEPT))
        lanes = jax.tree.map(lambda leaf: jnp.stack([leaf] * LANES), Lane(self.system.prior(), zeros[:, 0]))
        phases = jnp.zeros(1 if self.reader.plan.season is None else LONGEST)
        return Tracked(lanes, Scores.unknown(zeros), jnp.int32(0), jnp.int32(0), phases)

    def run(
        self, belief: Tracked, events: Scores, count: Int[Array, ""]
    ) -> tuple[Tracked, Array, tuple[Array, Gaussian]]:
        """`events` are the belief's latest and then the new ones.

        It gives the new belief, the phase of the first new event, and `outlook` for each group from the one in hand on.
        """
        rows, phase, phases = events.low.shape[1] - KEPT, jnp.int32(0), belief.phases
        if self.reader.plan.season is not None:
            phase, phases = _with_evidence(self.reader.plan.season, phases, events.middle[:, KEPT:], count)

        def in_lane(lane: Lane, end: Int[Array, ""]) -> tuple[Lane, tuple[Array, Gaussian]]:
            steps = end + jnp.arange(-BLOCK, 0)
            after = self._after(lane, window(events, steps), phase + steps, steps[0] >= -belief.known)
            return jax.tree.map(lambda *pair: jnp.where(end <= count, *pair), after, lane), self.outlook(after)

        ends = (jnp.arange(GROUP, rows + 1, GROUP) - belief.since).reshape(-1, LANES)
        lanes, later = loops.scan(jax.checkpoint(jax.vmap(in_lane)), belief.lanes, ends)
        in_hand = self.outlook(jax.tree.map(lambda leaf: leaf[-1], belief.lanes))
        outlooks = jax.tree.map(lambda a, b: jnp.concatenate([a[None], lax.collapse(b, 0, 2)]), in_hand, later)
        groups, since = jnp.divmod(belief.since + count, GROUP)
        lanes = jax.tree.map(lambda leaf: leaf[(groups + np.arange(LANES)) % LANES], lanes)
        latest, known = window(events, count + jnp.arange(-KEPT, 0)), jnp.minimum(belief.known + count, KEPT)
        return Tracked(lanes, latest, since, known, phases), phase, outlooks

    def level(self, states: Float[Array, "... states"]) -> Float[Array, "... channels"]:
        """The part of the level that is taken as a shift."""
        level = states[..., -len(self.reader.edges) :].clip(-_FURTHEST_LEVEL, _FURTHEST_LEVEL)
        room = _LEFT_TO_ENVELOPE * jnp.sqrt(jnp.sum(_slopes(self.reader) ** 2, axis=1))
        return level - level.clip(-room, room)

    def read_at(self, lane: Lane) -> Float[Array, " channels"]:
        """The level at which a block is read. Across atoms its slope is all spikes, so a gradient goes round it."""
        return lax.stop_gradient(self.level(lane.law.mean))

    def poles(self, states: Float[Array, "draws states"]) -> Float[Array, "draws poles quantities"]:
        """The last has, for each quantity, what it and the rest of the level add to the score."""
        readout = self.system.readout
        poles, last = jnp.split(_beyond(self.level(states), states), [(POLES - 1) * len(readout)], axis=1)
        poles = jnp.hstack([poles, einsum("qa,da->dq", readout[:, poles.shape[1] :], last)])
        return poles.reshape(len(poles), POLES, -1).clip(-7, 7)

    def outlook(self, lane: Lane) -> tuple[Float[Array, " channels"], Gaussian]:
        """`read_at`, and the joint law of the scores that `Reader.rates` takes."""
        now = self._watched()
        watch = jnp.concatenate([now, now * (1 + self.system.drift)])
        fresh = jnp.pad(einsum("ra,ab,sb->rs", now, self.system.shocks, now), (len(now), 0))
        covariance = einsum("ra,ab,sb->rs", watch, lane.law.covariance, watch) + fresh
        level = self.read_at(lane)
        return level, Gaussian(einsum("ra,a->r", watch, _beyond(level, lane.law.mean)), covariance)

    def scores_of(self, level: Array, states: Float[Array, "draws states"], normals: Array) -> Array:
        """Draws from `outlook`, given draws of the state and as many more normal numbers."""
        now = _beyond(level, states)
        later = now * (1 + self.system.drift) + jnp.sqrt(-self.system.drift * (2 + self.system.drift) + 1e-12) * normals
        return jnp.concatenate([einsum("ra,da->rd", self._watched(), each) for each in (now, later)])

    def _watched(self) -> Float[Array, "2*quantities states"]:
        readout = self.system.readout
        fast = readout * (np.arange(readout.shape[1]) < FAST * len(readout))
        return jnp.concatenate([readout, fast * lax.rsqrt(jnp.sum(fast**2, axis=1, keepdims=True) + 1e-12)])

    def _after(self, lane: Lane, seen: Scores, phases: Int[Array, " block"], is_whole: Bool[Array, ""]) -> Lane:
        """The lane at the next block."""
        reader, readout, channels, level = self.reader, self.system.readout, len(lane.errors), self.read_at(lane)
        amounts = reader.meanings(reader.drawn(reader.at_median(seen, level).middle))[1]
        found = _scores_of_rates(reader, (amounts.sum(axis=1) / reader.factors(phases).sum(axis=1))[:, None])
        low, high = (einsum("qc,c->q", readout[:, -channels:], level) + end[:, 0] for end in found[:2])
        found = Scores(jnp.where(is_whole, low, -FAR), jnp.where(is_whole, high, FAR), 0 * low, found.noise[:, 0])
        law, (_, errors) = updated(lane.law, readout, found)

        slopes = _slopes(reader)
        sizes = jnp.sum(slopes**2, axis=1)
        errors = einsum("cq,q->c", slopes, errors) * lax.rsqrt(sizes + 1e-6)
        errors = _FADING * lane.errors + (1 - _FADING**2) ** 0.5 * errors
        added = sizes * (_GAIN * jnp.maximum(errors**2 - _BY_CHANCE, 0) + _DRIFT)
        law = self.system.moved(law)
        covariance = law.covariance + jnp.diag(jnp.pad(added, (len(law.mean) - channels, 0)))
        return Lane(Gaussian(law.mean, covariance), errors)


def window(events: Scores, steps: Int[Array, " n"]) -> Scores:
    """The events at these steps, which count from the first after a belief's latest."""
    return jax.tree.map(lambda leaf: jnp.take(leaf, KEPT + steps, axis=1, mode="clip"), events)


def _beyond(level: Float[Array, "... channels"], states: Float[Array, "... states"]) -> Float[Array, "... states"]:
    return states.at[..., -level.shape[-1] :].add(-level)


def _slopes(reader: Reader) -> Float[Array, "channels quantities"]:
    """Of each channel's mean score on the scores of its block. A channel with no total, as of labels, has no level."""
    return reader.plan.slopes * np.isin(np.arange(len(reader.edges)), reader.totals)[:, None]


def _with_evidence(
    season: Cycle, phases: Array, scores: Float[Array, "channels rows"], count: Array
) -> tuple[Array, Array]:
    """The phase of the first row at which the season's factors are nearest the ranks, and the evidence after them."""
    fading = 1 / jnp.maximum(_PERIODS * season.period, _FEWEST_EVENTS)
    ages, places = count - 1 - jnp.arange(scores.shape[1]), jnp.arange(LONGEST)
    weights = jnp.where(ages >= 0, jnp.exp(-fading * ages), 0) * jnp.ones_like(scores)
    seen = jnp.concatenate([2 * weights * (2 * ndtr(lax.stop_gradient(scores)) - 1), -weights])
    swings = season.at(jnp.arange(2 * LONGEST))[-len(scores) :].astype(scores.dtype) / USUAL - 1
    fits = phases * jnp.exp(-fading * count) + slid(seen, jnp.concatenate([swings, swings**2])).sum(axis=0)[:LONGEST]
    return best_phase(season, fits), fits[(places - count) % season.period]


def best_phase(season: Cycle | None, phases: Float[Array, " phases"]) -> Int[Array, ""]:
    is_used = jnp.arange(len(phases)) < (1 if season is None else season.period)
    return jnp.where(is_used, phases, -jnp.inf).argmax().astype(jnp.int32)


def _scores_of_rates(reader: Reader, rates: Float[Array, "quantities blocks"]) -> Scores:
    """`curves.rates_at` run backwards, with the score of a total's fast poles taken to be its whole score."""
    curves, totals = reader.curves, reader.totals
    count, channels = len(totals), len(curves.centre)
    logarithms = OCTAVE * linear_log2(rates[:count] / reader.plan.envelope.gains[:, None] + FLOOR)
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
