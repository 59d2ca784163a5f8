"""Find a trace's place in a model's season or cycle. A model keeps their shapes, and no date."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jtraffic.engine.noise import Noise
from jtraffic.inference.beliefs import Belief
from jtraffic.latent.banked.season import Cycle
from jtraffic.latent.textured.reference import MEAN
from jtraffic.latent.textured.texture import USUAL
from jtraffic.models.base import Model
from jtraffic.models.wrappers.cyclic import PIECES, Cyclic, wrapped_sums

_LONGEST_SEASON = 2**15
_PERIODS, _FEWEST_EVENTS = 16, 1024  # that a forecast reads the season from, so that an earlier slip does no harm
_PLACES = 2**11  # in a cycle on the clock


def season_phase(season: Cycle, ranks: Float[Array, "channels events"], *, at_end: bool) -> Int[Array, ""]:
    """The place of the first event at which the season's factors are nearest the ranks, by least squares."""
    channels, events = ranks.shape
    steps, size = jnp.arange(events, dtype=jnp.int32), min(_LONGEST_SEASON, events)
    counted = (steps >= events - jnp.maximum(_PERIODS * season.period, _FEWEST_EVENTS)) | (not at_end)
    weights = counted / (ranks.var(axis=1, keepdims=True) / MEAN**2 + 1e-3)
    seen = jnp.concatenate([2 * weights * (ranks / MEAN - 1), -weights])
    folded = jax.ops.segment_sum(seen.T, steps % season.period, size).T
    swings = season.at(jnp.arange(2 * _LONGEST_SEASON, dtype=jnp.int32))[-channels:].astype(ranks.dtype) / USUAL - 1
    fits = _slid(folded, jnp.concatenate([swings, swings**2])).sum(axis=0)
    return jnp.where(jnp.arange(len(fits)) < season.period, fits, -jnp.inf).argmax().astype(jnp.int32)


class CycleBelief(Belief):
    """`place` is the share of a cycle's events that is expected before the history's last."""

    inner: Belief
    place: Float[Array, ""]

    def draw(self, state: tuple[Any, Array, Array], noise: Noise) -> tuple[Any, Array, Array]:
        place = jnp.floor(self.place * 2**24).astype(jnp.uint32) << 8
        return self.inner.draw(state[0], noise), place, state[2]

    def adapted(self, model: Model) -> Model:
        return self.inner.adapted(model)


def without_cycle(model: Cyclic, gaps: Float[Array, " events"]) -> tuple[Array, Array, Float[Array, ""]]:
    """The gaps on the inner model's clock, the logarithms of their slopes, and the `place` of a `CycleBelief`.

    The phase is the likeliest for a Poisson process of any mean rate. Events that share a tick are spread over it.
    """
    period, lengths = model.period.value, model.lengths.value / model.lengths.value.sum()
    gaps = _spread_over_ticks(gaps, model.tick.value)
    borders, shares = jnp.append(0, jnp.cumsum(lengths)), jnp.linspace(0, 1, PIECES + 1, dtype=gaps.dtype)
    rates = jnp.diff(jnp.interp(jnp.linspace(0, 1, _PLACES + 1, dtype=gaps.dtype), borders, shares)) * _PLACES
    turns, parts, ends = wrapped_sums(gaps / period, jnp.uint32(0))
    turns, step = turns + (ends < parts), np.uint32(2**32 // _PLACES)
    counts = jnp.zeros(_PLACES, gaps.dtype).at[ends // step].add(1)
    visits = turns.sum() + (np.arange(_PLACES, dtype=np.uint32) <= ends[-1] // step)
    likelihood = _slid(counts, jnp.log(rates)) - len(gaps) * jnp.log(jnp.maximum(_slid(visits, rates), 1e-9))
    ends += likelihood.argmax().astype(jnp.uint32) * step

    before, after = ((place >> 8).astype(gaps.dtype) / 2**24 for place in (ends - parts, ends))
    first, last = (jnp.clip(jnp.searchsorted(borders, x, "right") - 1, 0, PIECES - 1) for x in (before, after))
    begun, reached = jnp.interp(before, borders, shares), jnp.interp(after, borders, shares)
    turns, slopes = jnp.floor(gaps / period) + (ends < parts), 1 / (PIECES * lengths[last])
    even = jnp.where((first == last) & (turns == 0), gaps * slopes, jnp.maximum(turns + reached - begun, 0) * period)
    return even, jnp.log(slopes), jnp.minimum(reached[-1], 1 - 2.0**-24)


def _spread_over_ticks(gaps: Float[Array, " events"], tick: Float[Array, ""]) -> Float[Array, " events"]:
    """Give each event a random time within its tick, in order, as the fit does. The draws are always the same."""
    ticks = jnp.cumsum(gaps > tick / 2)
    within = jax.lax.sort((ticks, jnp.asarray(np.random.default_rng(0).random(len(gaps)), gaps.dtype)), num_keys=2)[1]
    return jnp.maximum(gaps + tick * jnp.diff(within, prepend=within[0]), 0)


def _slid(seen: Float[Array, "... n"], wave: Float[Array, "... places"]) -> Float[Array, "... places"]:
    """For each shift s, the sum over t of seen[t]·wave[t + s], where the wave wraps round."""
    places = wave.shape[-1]
    return jnp.fft.irfft(jnp.fft.rfft(seen, places).conj() * jnp.fft.rfft(wave), places)
