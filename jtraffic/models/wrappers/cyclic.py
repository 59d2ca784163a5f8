"""A rate that follows a cycle on the clock, such as the day."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from jtraffic.engine import simulated
from jtraffic.engine.control.gradients import without_gradient
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Constant, constant, require
from jtraffic.engine.process import Columns
from jtraffic.engine.xla.lookup import take
from jtraffic.filtering.events import Events, Start, slid
from jtraffic.messages import duration
from jtraffic.models.base import Model
from jtraffic.models.wrappers.base import Continued, Reversible

PIECES = 256

_TURN = 2.0**32  # places in the cycle and in a tick are integers, whose sums round alike in blocks of any size
_PIECE = 2**24
_PLACES, _PLACE = 2**11, np.uint32(2**21)  # at which a history's phase is sought, and the length of each
_TRUST = 64  # events for which the model's mean rate counts there, which settles the phase of a short history
_SPANS = 2**10, 2**14  # events, over which the growth in the variance of elapsed time is measured

State = tuple[Any, Array, Array]  # the inner state, and the places in the cycle and in the tick


class Cyclic(Reversible):
    """The inner model's gaps, on a clock that runs fast and slow in each `period` of seconds.

    The period is cut into `PIECES` that expect equally many events, and `lengths` has their relative durations. A
    stream starts at a random event of the cycle. If `tick` is not 0, times are rounded down to it, as a log does. The
    mean is the inner model's; the gap's variance and all correlations are measured on streams of a fixed key.
    """

    period: Constant = constant()
    lengths: Constant = constant()
    tick: Constant = constant()

    def prepare(self, steps: int) -> tuple[Any, ...]:
        slowness = self.lengths.value / self.lengths.value.mean()
        elapsed = jnp.cumsum(slowness) - slowness
        return self.model.prepare(steps), self.period.value, self.tick.value, slowness, elapsed

    def start(self, plan: tuple[Any, ...], noise: Noise) -> State:
        in_cycle, in_tick = (noise.fork(use).below(_PIECE).astype(jnp.uint32) * PIECES for use in (1, 2))
        return self.model.start(plan[0], noise.fork(0)), in_cycle, in_tick

    def advance(self, plan: tuple[Any, ...], state: State, noise: Noise, steps: int) -> tuple[State, Columns]:
        state, columns = self._with_drivers(plan, state, noise, steps)
        return state, columns[: len(self.channels)]

    def _with_drivers(self, plan: tuple[Any, ...], state: State, noise: Noise, steps: int) -> tuple[State, Columns]:
        """The model's columns, then the inner model's, and last the clock's slowness at each event."""
        inner, columns = self.model.advance(plan[0], state[0], noise, steps)
        index, (period, tick, slowness, elapsed) = self.channels.index("gap"), plan[1:]
        even = lax.stop_gradient(columns[index])
        cycles, parts, ends = wrapped_sums(even / period, state[1])
        first, last = ((place // _PIECE).astype(jnp.int32) for place in (ends - parts, ends))
        begun, reached = ((place % _PIECE).astype(even.dtype) / _PIECE for place in (ends - parts, ends))
        turns = cycles + (ends < parts).astype(even.dtype)
        pieces = turns * PIECES + take(elapsed, last) - take(elapsed, first)
        across = (pieces + reached * take(slowness, last) - begun * take(slowness, first)) * (period / PIECES)
        gap = jnp.where((first == last) & (turns == 0), even * take(slowness, last), jnp.maximum(across, 0))
        gap, filled = on_ticks(gap, tick, state[2], period)
        gap += columns[index] - even  # on average a second of the inner clock is one of this
        own = *columns[:index], gap, *columns[index + 1 :]
        return (inner, ends[-1], filled), (*own, *columns, take(slowness, last))

    def prior(self) -> tuple[Any, "_Clock"]:
        places = jnp.zeros(_PLACES, self.period.value.dtype)
        return self.model.prior(), _Clock(jnp.uint32(0), places, places, jnp.uint32(0))

    def observe(self, belief: tuple[Any, "_Clock"], events: Events) -> tuple[Any, Float[Array, " rows"]]:
        """A model keeps no date, so these events are read at the phase that suits them and all before them best."""
        index, period, before = self.channels.index("gap"), self.period.value, belief[1]
        complaint = "a cycle on the clock has no gradient in its gaps; train the model before jt.scale, or use free="
        gaps = without_gradient(events.values[:, index], complaint) * events.is_real
        gaps = spread_over_ticks(gaps, self.tick.value, events.count)
        turns, parts, ends = wrapped_sums(gaps / period, before.elapsed)
        turns, (borders, shares) = turns + (ends < parts), self._borders()

        def passed(place: Array) -> Array:
            return jnp.clip((place >> 8).astype(gaps.dtype) * (_PLACES / _PIECE) - np.arange(_PLACES), 0, 1)

        counts = before.counts.at[ends // _PLACE].add(events.is_real.astype(gaps.dtype))
        visits = before.visits + turns.sum() + passed(ends[-1]) - passed(before.elapsed)
        rates = jnp.diff(jnp.interp(jnp.linspace(0, 1, _PLACES + 1, dtype=gaps.dtype), borders, shares)) * _PLACES
        expected = jnp.maximum(slid(visits, rates), 0) * (period / _PLACES) / self.model.mean()[index]
        likelihood = slid(counts, jnp.log(rates)) - (counts.sum() + _TRUST) * jnp.log(expected + _TRUST)
        phase = likelihood.argmax().astype(jnp.uint32) * _PLACE

        places = jnp.stack([ends + phase - parts, ends + phase])
        times = (places >> 8).astype(gaps.dtype) / _PIECE
        first, last = jnp.clip(jnp.searchsorted(borders, times, "right") - 1, 0, PIECES - 1)
        turns, (begun, reached) = jnp.floor(gaps / period) + (places[1] < parts), jnp.interp(times, borders, shares)
        slopes, across = self.lengths.value.mean() / self.lengths.value[last], jnp.maximum(turns + reached - begun, 0)
        even = jnp.where((first == last) & (turns == 0), gaps * slopes, across * period)
        inner, log_densities = self.model.observe(belief[0], events.with_channel(index, even, jnp.log(slopes)))
        return (inner, _Clock(ends[-1], counts, visits, phase)), log_densities

    def given(self, belief: tuple[Any, "_Clock"]) -> Model:
        inner, clock = belief
        time = ((clock.elapsed + clock.phase) >> 8).astype(clock.counts.dtype) / _PIECE
        place = jnp.minimum(jnp.interp(time, *self._borders()), 1 - 1 / _PIECE)
        return Continued(dataclasses.replace(self, model=self.model.given(inner)), _InCycle(place))

    def _borders(self) -> tuple[Array, Array]:
        """The shares of the period, and of its events, that lie before each piece."""
        lengths = self.lengths.value
        return jnp.append(0, jnp.cumsum(lengths / lengths.sum())), jnp.linspace(0, 1, PIECES + 1, dtype=lengths.dtype)

    @jax.jit
    def variance(self) -> Float[Array, " channels"]:
        index = self.channels.index("gap")
        return self.model.variance().at[index].set(simulated.streams(self)[index].var())

    @simulated.at_any_lags
    def correlation(self, lags: Array, distant: bool) -> Float[Array, "lags channels channels"]:
        """The drivers of distant lags are the inner model's channels and the clock's slowness."""
        (series, known), drivers = jnp.split(simulated.streams(self, self._with_drivers), [len(self.channels)]), None
        if distant:
            between = jnp.pad(self.model.correlation(lags), ((0, 0), (0, 1), (0, 1)))
            of_cycle = self._slowness_correlation(known[self.channels.index("gap")], lags)
            drivers = simulated.Drivers(known, between.at[:, -1, -1].set(of_cycle))
        return simulated.of_channels(series, lags, drivers)

    def _slowness_correlation(self, gaps: Float[Array, "streams steps"], lags: Array) -> Float[Array, " lags"]:
        """The correlation of the clock's slowness, so many of the inner model's `gaps` apart.

        The inner time that passes is taken to be Gaussian, which damps each harmonic of the cycle. Its variance is
        measured over two spans of events, and continued as a power of the lag.
        """
        events, period = abs(lags).astype(gaps.dtype), self.period.value
        mean = self.model.mean()[self.channels.index("gap")] / period
        short, long = ((gaps / period - mean).reshape(-1, span).sum(axis=1).var() + 1e-20 for span in _SPANS)
        power = jnp.clip(jnp.log(long / short) / np.log(_SPANS[1] / _SPANS[0]).item(), 0, 2)
        variance = long * (jnp.maximum(events, 1) / _SPANS[1]) ** power
        weights = abs(jnp.fft.rfft(self.lengths.value)[1:]) ** 2
        angles = 2 * np.pi * jnp.arange(1, len(weights) + 1, dtype=gaps.dtype)[:, None]
        waves = jnp.cos(angles * (events * mean % 1)[None]) * jnp.exp(-(angles**2) * variance[None] / 2)
        return jnp.sum(weights[:, None] * waves, axis=0) / (weights.sum() + 1e-30)

    def summary(self) -> str:
        rates = np.mean(self.lengths) / np.asarray(self.lengths)
        cycle = f"a cycle of {duration(float(np.asarray(self.period)))}"
        return f"{self.model.summary()}; {cycle}, from {rates.min():.2g} to {rates.max():.2g} times the mean rate"

    def check(self) -> None:
        require("gap" in self.channels, "a cycle on the clock needs the channel gap")
        valid = self.lengths.shape == (PIECES,) and np.min(self.lengths) > 0
        require(valid, f"a cycle needs {PIECES} positive lengths")
        require(np.asarray(self.period) > 0 and np.asarray(self.tick) >= 0, "a cycle needs a positive period")


class CyclicFromInstant(Cyclic):
    """Its streams start at a random time of the cycle. No file holds one."""

    def start(self, plan: tuple[Any, ...], noise: Noise) -> State:
        inner, in_cycle, in_tick = super().start(plan, noise)
        time = noise.fork(3).below(_PIECE).astype(plan[4].dtype) * (PIECES / _PIECE)
        return inner, jnp.sum(plan[4][1:] <= time, dtype=jnp.uint32) * _PIECE + in_cycle // PIECES, in_tick


class _Clock(NamedTuple):
    """A history folded on the period from its start, which lies `phase` into the cycle.

    Each place has its events, and the times that it was passed. Their likelihood is that of a Poisson process.
    """

    elapsed: UInt32[Array, ""]
    counts: Float[Array, " places"]
    visits: Float[Array, " places"]
    phase: UInt32[Array, ""]


class _InCycle(Start):
    """`place` is the share of a cycle's events that is expected before the history's last."""

    place: Float[Array, ""]

    def draw(self, state: State, noise: Noise) -> State:
        return state[0], jnp.floor(self.place * _PIECE).astype(jnp.uint32) * PIECES, state[2]


def spread_over_ticks(gaps: Float[Array, " rows"], tick: Float[Array, ""], count: Int[Array, ""]) -> Array:
    """Give each event a random time within its tick, in order, as the fit does. The draws are always the same."""
    is_real = jnp.arange(len(gaps)) < count
    draws = jnp.asarray(np.random.default_rng(0).random(len(gaps)), gaps.dtype)
    within = lax.sort((jnp.cumsum((gaps > tick / 2) | ~is_real), draws), num_keys=2)[1]
    return jnp.maximum(gaps + tick * jnp.diff(within, prepend=within[0]), 0) * is_real


def on_ticks(gaps: Array, tick: Array, filled: UInt32[Array, ""], unit: Any = 1) -> tuple[Array, UInt32[Array, ""]]:
    """The gaps between times that are rounded down to the tick, if any, and the place in it or else in the `unit`."""
    ticks, shares, filled = wrapped_sums(gaps / jnp.where(tick > 0, tick, unit), filled)
    return jnp.where(tick > 0, (ticks + (filled < shares).astype(gaps.dtype)) * tick, gaps), filled[-1]


def wrapped_sums(amounts: Float[Array, " steps"], start: UInt32[Array, ""]) -> tuple[Array, Array, Array]:
    """The whole part of each amount, its fraction in 2^-32, and the running sum of those, which wraps round."""
    whole = jnp.floor(amounts)
    parts = jnp.round((amounts - whole) * _TURN).astype(jnp.uint32)
    return whole, parts, start + jnp.cumsum(parts)
