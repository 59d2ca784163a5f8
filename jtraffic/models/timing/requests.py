"""Events from a model of counts: each step of a stream holds as many as its count."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from jtraffic import limits
from jtraffic.engine.control import loops
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Constant, constant, require
from jtraffic.engine.process import Columns, Process
from jtraffic.engine.xla.lookup import locate_among, take
from jtraffic.messages import duration
from jtraffic.models.base import Model
from jtraffic.models.timing import steering
from jtraffic.models.wrappers.base import Measured
from jtraffic.trace import SOURCE

CHUNK_EVENTS = 2**30
"""The most that a chunk of counts may hold, since they are added up in int32."""

_LONGEST_SILENCE = 2**20  # steps, after which an event comes even if all counts are 0, so that the search ends
_ROUNDS = 12  # of the shuffle; each moves half of the events


class _Hand(NamedTuple):
    """A chunk of counts. `ends` are their running sums from 0, by step and within a step by source."""

    state: Any
    position: Any
    ends: Int[Array, " cells+1"]
    first_step: Int[Array, ""]
    taken: Int[Array, ""]  # events of the chunk that are handed out


class _Place(NamedTuple):
    """Where a stream stands after an event."""

    step: Int[Array, ""]
    left: Float[Array, ""]  # the share of that step that is still to come
    sums: steering.Sums
    recent: Float[Array, " recent"]
    seed: UInt32[Array, ""]


class Requests(Measured):
    """The events of `model`, spread over steps of so many seconds by the counts of another model.

    The channels `columns` of `counts` are multiplied by `factors`, and rounded at random. With several of them, the
    channel `source` says whose an event is. If `model` is a Poisson process, so are the events of each step.
    """

    counts: Model
    step: Constant = constant()
    factors: Constant = constant()
    columns: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    is_poisson: bool = eqx.field(static=True)
    is_steady: bool = eqx.field(static=True, default=False)  # every step has the mean counts, for a schedule to vary

    @property
    def _names_sources(self) -> bool:
        return 1 < len(self.columns) <= limits.LABELS and SOURCE not in self.model.channels

    @property
    def channels(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.model.channels, SOURCE) if self._names_sources else self.model.channels

    @property
    def labels(self) -> Mapping[str, tuple[str, ...]]:
        return {**self.model.labels, SOURCE: self.columns} if self._names_sources else self.model.labels

    def map_cores(self, change: Callable[[Process], Any]) -> Any:
        """All of `model` is one core, since the plan needs its mean. Poisson arrivals are too plain to run apart."""
        return change(self) if self.is_poisson else dataclasses.replace(self, model=change(self.model))

    def prepare(self, steps: int) -> tuple[Any, ...]:
        mean_gap = self.model.mean()[self.channels.index("gap")]
        counts = self.counts.prepare(self.counts.granule)
        steady = self.mean_counts() if self.is_steady else None
        return self.model.prepare(steps), counts, self.step.value, self.factors.value, mean_gap, steady

    def start(self, plan: tuple[Any, ...], noise: Noise) -> tuple[Any, _Hand, _Place]:
        seed = noise.fork(2).below(2**30).astype(jnp.uint32)
        none, zero, chunk = (seed * 0).astype(jnp.int32), (seed * 0).astype(noise.dtype), self.counts.granule
        ends = jnp.broadcast_to(none, chunk * len(self.columns) + 1)
        hand = _Hand(self.counts.start(plan[1], noise.fork(1)), noise.position, ends, none - chunk, none)
        sums = steering.Sums(zero, zero, zero + plan[4].astype(zero.dtype))
        place = _Place(none - 1, zero, sums, steering.no_gaps_yet(zero), seed)
        return self.model.start(plan[0], noise.fork(0)), hand, place

    def advance(
        self, plan: tuple[Any, ...], state: tuple[Any, _Hand, _Place], noise: Noise, steps: int
    ) -> tuple[Any, Columns]:
        columns: Columns
        if self.is_poisson and self.model.channels == ("gap",):
            inner, columns = state[0], (-plan[4] * jnp.log(noise.fork(0).uniform(steps)[:, 0]),)
        else:
            inner, columns = self.model.advance(plan[0], state[0], noise.fork(0), steps)
        index, place = self.channels.index("gap"), state[2]
        fixed, fixed_plan, hand = lax.stop_gradient((self, plan, state[1]))
        hand, (numbers, ranks, counts, sources) = fixed._dealt(fixed_plan, hand, place.seed, noise, steps)

        own, opens, dtype = jnp.maximum(columns[index], 0), ranks == 0, columns[index].dtype
        to_come, recent = (counts - ranks).astype(dtype), place.recent
        if self.is_poisson:  # the sum is then minus the logarithm of the share that is left, as for sorted uniforms
            sums, (before, rises) = steering.steered(place.sums, plan[4], own, (1 / to_come, 0 * own), opens)
            shares, left = -jnp.exp(-before) * jnp.expm1(-rises), jnp.exp(-before - rises)
        else:
            pace = steering.weights_and_renewals(counts.astype(dtype), to_come - 0.5, 1 - opens.astype(dtype) / 2)
            sums, steered = steering.steered(place.sums, plan[4], own, pace, opens)
            recent, (before, rises) = steering.round_a_circle(recent, own, ranks, counts, numbers, place.seed, steered)
            shares, left = rises / (1 + before) / (1 + before + rises), 1 / (1 + before + rises)

        empty = (jnp.diff(numbers, prepend=place.step) - 1).astype(dtype)
        gaps = plan[2] * (shares + jnp.where(opens, jnp.append(place.left, left[:-1]) + empty, 0))
        columns = *columns[:index], gaps, *columns[index + 1 :]
        state = inner, hand, _Place(numbers[-1], left[-1], sums, recent, place.seed)
        return state, (*columns, sources.astype(dtype)) if self._names_sources else columns

    def _dealt(self, plan: Any, hand: _Hand, seed: Array, noise: Noise, steps: int) -> tuple[_Hand, Array]:
        """For each of the next events: its step's number, its rank in that step, the step's count, and its source."""
        width, events = len(self.columns), lax.iota(jnp.int32, steps)

        def deal(hand: _Hand, done: Array, found: Array) -> tuple[_Hand, Array, Array]:
            borders, wanted = hand.ends[::width], hand.taken + events - done
            rows = jnp.clip(locate_among(borders, wanted + 1) - 1, 0, len(borders) - 2)
            first, numbers = take(borders, rows), hand.first_step + rows
            counts, sources = jnp.maximum(take(borders, rows + 1) - first, 1), 0 * rows
            if self._names_sources:
                shuffled = first + _shuffled(wanted - first, counts, numbers, seed)
                sources = (jnp.searchsorted(hand.ends, shuffled, "right").astype(jnp.int32) - 1) % width
            dealt = jnp.minimum(borders[-1] - hand.taken, steps - done)
            found = jnp.where((events >= done)[None], jnp.stack([numbers, wanted - first, counts, sources]), found)
            return hand._replace(taken=hand.taken + dealt), done + dealt, found

        def draw_more(loop: tuple[_Hand, Array, Array]) -> tuple[_Hand, Array, Array]:
            return deal(self._drawn(plan, loop[0], noise), *loop[1:])

        first = deal(hand, 0 * hand.taken, jnp.zeros((4, steps), jnp.int32))
        hand, _, found = loops.while_loop(lambda loop: loop[1] < steps, draw_more, first)
        return hand, found

    def _drawn(self, plan: Any, hand: _Hand, noise: Noise) -> _Hand:
        noise, chunk = dataclasses.replace(noise, position=hand.position), self.counts.granule
        state, columns = self.counts.advance(plan[1], hand.state, noise.fork(1), chunk)
        loads = jnp.stack([columns[self.counts.channels.index(name)] for name in self.columns], axis=1) * plan[3][None]
        loads = jnp.broadcast_to(plan[5], loads.shape) if self.is_steady else loads
        loads = jnp.clip(jnp.nan_to_num(loads), 0, CHUNK_EVENTS / chunk)
        loads *= jnp.minimum(1, CHUNK_EVENTS / chunk / (loads.sum(axis=1, keepdims=True) + 1))
        counts = (jnp.floor(loads) + (noise.fork(2).uniform(chunk, len(self.columns)) < loads % 1)).astype(jnp.int32)
        first_step = hand.first_step + chunk
        ends = counts.ravel().cumsum(dtype=jnp.int32)
        ends += (ends[-1] == 0) & ((first_step + chunk) % _LONGEST_SILENCE < chunk)
        return _Hand(state, noise.after(chunk).position, jnp.pad(ends, (1, 0)), first_step, 0 * hand.taken)

    def why_no_filter(self, density: bool) -> str | None:
        return "its events come from counts; use the model of the counts, and turn that into requests afterwards"

    def mean_counts(self) -> Float[Array, " columns"]:
        """The events of each source in a step."""
        places = np.array([self.counts.channels.index(name) for name in self.columns])
        return self.counts.mean()[places] * self.factors.value

    @jax.jit
    def mean(self) -> Float[Array, " channels"]:
        counts = self.mean_counts()
        means = self.model.mean().at[self.channels.index("gap")].set(self.step.value / counts.sum())
        source = jnp.sum(counts * jnp.arange(len(counts), dtype=counts.dtype)) / counts.sum()
        return jnp.append(means, source) if self._names_sources else means

    def summary(self) -> str:
        within = "at random times" if self.is_poisson else f"with the bursts of: {self.model.summary()}"
        return f"{self.counts.summary()}; as events, within each {duration(float(np.asarray(self.step)))} {within}"

    def check(self) -> None:
        known = self.columns and set(self.columns) <= set(self.counts.channels) and "gap" in self.model.channels
        require(known and self.factors.shape == (len(self.columns),), "requests need a factor for each count")
        require(self.counts.endless and self.model.endless and np.asarray(self.step) > 0, "requests need even steps")


def _shuffled(ranks: Array, counts: Array, numbers: Array, seed: UInt32[Array, ""]) -> Array:
    """A random order of each step's events, by Hoang, Morris and Rogaway's swap-or-not shuffle."""

    def swap(turn: Array, ranks: Array) -> Array:
        key = numbers.astype(jnp.uint32) * np.uint32(0x2545F491) + (turn.astype(jnp.uint32) << 24 ^ seed)
        partners = ((steering.hashed(turn, key) << 14 ^ steering.hashed(~turn, key)) - ranks) % counts
        return jnp.where(steering.hashed(jnp.maximum(ranks, partners), ~key) < 2**15, partners, ranks)

    return loops.fori_loop(0, _ROUNDS, swap, ranks)
