"""The continuous-time Markov chain behind an MMPP or a MAP: its closed forms, its walk and its filter."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.csgraph
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jtraffic.engine.control import loops
from jtraffic.engine.control.gradients import without_gradient
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Part, einsum, is_traced, parameter, require
from jtraffic.engine.xla.lookup import take
from jtraffic.filtering.events import Start
from jtraffic.filtering.scores import IMPOSSIBLE
from jtraffic.models.stochastic_matrix import (
    Square,
    applied_powers,
    completed,
    draw_state,
    off_diagonal,
    squared,
    stationary,
)

MAX_STATES = 256
_NEVER = -69.0  # the logarithm that stands for a rate of zero
_MOST_SILENT_MOVES = 1e5
_DOUBLINGS = 40
_TERMS, _SQUARINGS = 12, 26  # of the exponential's series over half a move, and the doublings of that time


class Walk(NamedTuple):
    """Each state's ways out, flat, the rarest first: a uniform number is finest near 0."""

    holding: Float[Array, " states"]
    thresholds: Float[Array, " states*ways"]
    outcomes: Int[Array, " states*ways"]  # twice the next state, plus 1 if the move is an event

    @classmethod
    def build(cls, rates: Float[Array, "states ways"], outcomes: Int[np.ndarray, "states ways"]) -> "Walk":
        spare = (1 << (rates.shape[1] - 1).bit_length()) - rates.shape[1]
        padding = ((0, 0), (spare, 0))
        rates, codes = jnp.pad(lax.stop_gradient(rates), padding), jnp.asarray(np.pad(outcomes, padding), jnp.int32)
        rates, codes = lax.sort((rates, codes), num_keys=1)
        total = jnp.maximum(rates.sum(axis=1), np.exp(_NEVER).item())
        return cls(1 / total, (jnp.cumsum(rates, axis=1) / total[:, None]).ravel(), codes.ravel())

    def move(self, state: Int[Array, ""], uniform: Float[Array, ""]) -> tuple[Int[Array, ""], Bool[Array, ""]]:
        """The next state, by bisection, and whether the move is an event."""
        ways = len(self.thresholds) // len(self.holding)
        place = state * ways
        while ways := ways // 2:
            place = jnp.where(uniform > take(self.thresholds, place + (ways - 1)), place + ways, place)
        outcome = take(self.outcomes, place)
        return outcome >> 1, outcome & 1 == 1


class ArrivalChain(Part):
    """Logarithms of the rates of moves that are `silent` (the diagonal is unused), and of those that are `events`.

    In an MMPP events leave the state as it is, and `events` is a vector.
    """

    silent: Float[Array, "states states"] = parameter()
    events: Float[Array, "states ..."] = parameter()

    @classmethod
    def from_rates(cls, silent: Any, events: Any) -> "ArrivalChain":
        xp: Any = jnp if is_traced((silent, events)) else np
        return cls(*(xp.log(xp.maximum(rates, np.exp(_NEVER).item())) for rates in (silent, events)))

    def matrices(self) -> tuple[Square, Square]:
        """D0 and D1."""
        d1 = jnp.exp(self.events) if self.events.ndim == 2 else jnp.diag(jnp.exp(self.events))
        return completed(jnp.exp(self.silent), 0) - jnp.diag(d1.sum(axis=1)), d1

    def in_time(self) -> Float[Array, " states"]:
        """The law of the state at a random time."""
        d0, d1 = self.matrices()
        return stationary(d0 + d1)

    def flow(self) -> Float[Array, " states"]:
        """The rate of the events that lead into each state."""
        return einsum("a,ab->b", self.in_time(), self.matrices()[1])

    @functools.partial(jax.jit, static_argnums=1)
    def gap_moments(self, count: int) -> Float[Array, " count"]:
        """E[gap^k] = k!·φ·(-D0)^-k·1 for k from 1, with φ the law of the state after an event."""
        flow, times = self.flow(), jnp.linalg.inv(-self.matrices()[0])
        weights, moments = flow / flow.sum(), []
        for power in range(1, count + 1):
            weights = power * einsum("a,ab->b", weights, times)
            moments.append(weights.sum())
        return jnp.stack(moments)

    def gap_covariance(self, lags: Int[Any, " lags"]) -> Float[Array, " lags"]:
        """φ·M·P^h·M·1 less the squared mean, for M = (-D0)^-1 and P = M·D1; the variance at lag 0."""
        (d0, d1), flow = self.matrices(), self.flow()
        law, times = flow / flow.sum(), jnp.linalg.inv(-d0)
        weights, means = einsum("a,ab->b", law, times), times.sum(axis=1)
        moved = applied_powers(einsum("ab,bc->ac", times, d1), law, means[:, None], abs(lags))[:, 0]
        variance = 2 * jnp.sum(weights * means) - weights.sum() ** 2
        return jnp.where(lags == 0, variance, einsum("ha,a->h", moved, weights - weights.sum() * law))

    def count_covariance(self, slot: Any, lags: Int[Any, " lags"]) -> Float[Array, " lags"]:
        """Of the numbers of events in slots. The integrals of exp(Q·t) over a slot are built by doubling a tiny one."""
        (d0, d1), law = self.matrices(), self.in_time()
        flow = einsum("a,ab->b", law, d1)
        before, after = (flow - flow.sum() * law) * slot, (d1.sum(axis=1) - flow.sum()) * slot

        def double(carry: tuple[Array, Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array, Array], None]:
            step, before, after, within = carry
            within = (within + jnp.sum(before * after)) / 2
            before, after = (before + einsum("a,ab->b", before, step)) / 2, (after + einsum("ab,b->a", step, after)) / 2
            return (squared(step), before - before.sum() * law, after - jnp.sum(law * after), within), None

        tiny = completed(off_diagonal(d0 + d1) * (slot * 2.0**-_DOUBLINGS))
        start = tiny, before, after, jnp.sum(before * after)
        (step, before, after, within), _ = loops.scan(double, start, length=_DOUBLINGS)
        moved = applied_powers(step, law, after[:, None], abs(lags) - (lags != 0))[:, 0]
        return jnp.where(lags == 0, flow.sum() * slot + within, einsum("ha,a->h", moved, before))

    def forward(
        self, chances: Float[Array, " states"], gaps: Float[Array, " rows"], is_real: Array, log_factors: Array
    ) -> tuple[Float[Array, " states"], Float[Array, " rows"]]:
        """The law of the state after these gaps, given its `chances` before, and their log densities plus the factors.

        A gap g has the density α·exp(D0·g)·D1·1, where α is the law of the state after the event before.
        """

        def step(chances: Array, now: tuple[Square, Array, Array]) -> tuple[Array, Array]:
            moves, log_scale, is_event = now
            after = jnp.sum(chances[:, None] * moves, axis=0)
            is_possible = after.sum() > 1e-30
            total = jnp.where(is_possible, after.sum(), 1)
            log_density = jnp.where(is_possible, jnp.log(total) + log_scale, IMPOSSIBLE)
            return jnp.where(is_event & is_possible, after / total, chances), log_density

        d0, d1 = self.matrices()
        quiet, log_scales = jax.vmap(lambda gap: _exponential(d0, gap))(gaps)
        return loops.scan(step, chances, (einsum("tab,bc->tac", quiet, d1), log_scales + log_factors, is_real))

    def walk(self, *, self_loops: bool) -> Walk:
        """Over all moves, or only over those that change the state."""
        states = len(self.silent)
        (d0, d1), codes = self.matrices(), np.tile(2 * np.arange(states), (states, 1))
        d1 = d1 if self_loops else off_diagonal(d1)
        if self.events.ndim == 1:
            return Walk.build(off_diagonal(d0) + d1, codes + self_loops * np.eye(states, dtype=int))
        return Walk.build(jnp.hstack([off_diagonal(d0), d1]), np.hstack([codes, codes + 1]))

    def check(self) -> None:
        states = len(self.silent) if self.silent.ndim else 0
        square = self.silent.shape == (states, states) and self.events.shape in ((states,), (states, states))
        require(square, f"rates of shapes {self.silent.shape} and {self.events.shape} do not describe the same states")
        require(0 < states <= MAX_STATES, f"a chain has 1 to {MAX_STATES} states, not {states}")
        logs = [np.asarray(part, np.float64) for part in (self.silent, self.events)]
        require(max(part.max() for part in logs) < 40, "a rate is over 1e17: give time in a smaller unit")
        silent, events = (np.where(part > _NEVER + 1, np.exp(part), 0) for part in logs)
        np.fill_diagonal(silent, 0)
        events = events if events.ndim == 2 else np.diag(events)
        require(events.any(), "every rate of events is zero")
        parts, _ = scipy.sparse.csgraph.connected_components(silent + events > 0, connection="strong")
        require(parts == 1, "every state must be reachable from every other: drop those that are not, or link them")
        leaving = silent.sum(axis=1) + events.sum(axis=1)
        moves = np.linalg.solve(np.eye(states) * (1 + 1e-12) - silent / leaving[:, None], np.ones(states)).max()
        advice = f"the chain switches {moves:.2g} times between events, too often to follow: merge its fastest states"
        require(moves <= _MOST_SILENT_MOVES, advice)


class InChain(Start):
    chances: Float[Array, " states"]

    @classmethod
    def of(cls, chances: Float[Array, " states"]) -> "InChain":
        complaint = "a forecast of Markov arrivals draws whole states, so it has no gradient; train on jt.log_prob"
        return cls(without_gradient(chances, complaint))

    def draw(self, state: Any, noise: Noise) -> Any:
        return draw_state(self.chances, noise.uniform(1)[0, 0])


def _exponential(d0: Square, time: Float[Array, ""]) -> tuple[Square, Float[Array, ""]]:
    """exp(D0·time) as a matrix and the logarithm of a factor, so that a very long gap does not underflow.

    With its fastest rate added to the diagonal, D0 has no negative entry, and the series cancels nothing.
    """
    fastest, identity = -jnp.diag(d0).min(), jnp.eye(len(d0), dtype=d0.dtype)
    halvings = jax.lax.stop_gradient(jnp.clip(jnp.ceil(jnp.log2(2 * fastest * time + 1e-30)), 0, _SQUARINGS))
    short = time * jnp.exp2(-halvings)
    lifted, matrix = (d0 + fastest * identity) * short, identity
    for term in range(_TERMS, 0, -1):
        matrix = identity + einsum("ab,bc->ac", lifted, matrix) / term

    def square(carry: tuple[Square, Array], turn: Array) -> tuple[tuple[Square, Array], None]:
        matrix, log_scale = carry
        squared = einsum("ab,bc->ac", matrix, matrix)
        size = squared.max()
        doubled = squared / size, 2 * log_scale + jnp.log(size)
        return jax.tree.map(lambda new, old: jnp.where(turn < halvings, new, old), doubled, carry), None

    return loops.scan(square, (matrix, -fastest * short), np.arange(_SQUARINGS, dtype=np.float32))[0]
