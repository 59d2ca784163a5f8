"""Share a span of time among a given number of events, by the gaps of another process.

Scaling the gaps by their sum would need a look ahead without bound, so the sum is steered instead. With n events in the
span and r still to come, an event of gap x, in units of the recent mean, raises a sum V by x·n·Δ(1/r), and comes when
the share V / (1 + V) of the span is due. Even gaps stay even, zero gaps stay zero, and the last event is always in
time. Of the powers of 1/r from 0 (a logarithm) to 2, and means over 1 to 3 spans or for ever, the first power and one
span kept the bursts of ten public traces closest to those under the look ahead.

With few events, steering crowds them at the span's start. Their gaps are then laid round a circle, which is cut open
at a random point, so that every instant of the span is as likely as any other.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jtraffic.engine.control import loops
from jtraffic.engine.control.branching import if_needed
from jtraffic.engine.noise import GRANULE
from jtraffic.engine.xla.fusion import in_one_kernel
from jtraffic.engine.xla.lookup import take

FEW = GRANULE
"""The most events that are laid round a circle, whose gaps even the shortest tile holds."""

_MEMORY = 128, 2**22  # the fewest and the most events in the recent mean gap; float32 could follow no more
_LEAST_LEVEL = 1e-3  # of the recent mean gap, as a share of the model's: a long batch would take it to 0
_EVEN = 0.3  # gaps that vary by less than this share of their mean are steered evenly, however few

Steps = Float[Array, " steps"]
Numbers = Int[Array, " steps"]
Pair = tuple[Steps, Steps]


class Sums(NamedTuple):
    progress: Float[Array, ""]  # V
    lost: Float[Array, ""]  # what rounding has taken from V, as in Kahan's summation
    level: Float[Array, ""]  # the recent mean gap


def weights_and_renewals(count: Steps, to_come: Steps, step: Steps) -> Pair:
    """The pace of `steered`. Each event lowers the count `to_come` by its `step`: under 1 if it opens a span."""
    return count * step / (to_come * (to_come + step)), 1 / jnp.clip(count, *_MEMORY)


def steered(sums: Sums, mean_gap: Array, gaps: Steps, pace: Pair, opens: Bool[Array, " steps"]) -> tuple[Sums, Pair]:
    """V before each event, and its rise. `pace` has each event's weight, and its share in the recent mean."""

    def steer(sums: Sums, event: tuple[Array, ...]) -> tuple[Sums, tuple[Array, Array]]:
        gap, weight, renewal, opening = event
        before, rise = jnp.where(opening, 0, sums.progress), gap / sums.level * weight
        added = rise + jnp.where(opening, 0, sums.lost)
        level = jnp.maximum(sums.level + (gap - sums.level) * renewal, _LEAST_LEVEL * mean_gap)
        return Sums(before + added, added - ((before + added) - before), level), (before, rise)

    return in_one_kernel(functools.partial(loops.fine_scan, steer), sums, (gaps, *pace, opens))


def no_gaps_yet(zero: Float[Array, ""]) -> Float[Array, " recent"]:
    return jnp.broadcast_to(zero - 1, 2 * FEW)


def round_a_circle(
    recent: Array, gaps: Steps, ranks: Numbers, counts: Numbers, spans: Numbers, seed: UInt32[Array, ""], steering: Pair
) -> tuple[Float[Array, " recent"], Pair]:
    """The recent gaps, and what `steered` gave, with new values for the spans that hold `FEW` events or less.

    Each event has its rank in its span, that span's count, and its number, which with the seed decides where the circle
    is cut. Gaps still to come are unknown, so the circle takes those of `FEW` events earlier.
    """
    cuts = (hashed(spans, seed).astype(gaps.dtype) + 0.5) / 2**16
    known = jnp.concatenate([jnp.where(recent < 0, jnp.tile(gaps[FEW - 1 :: -1], 2), recent), gaps])
    is_few, places = counts <= FEW, np.arange(FEW, dtype=np.int32)[None]

    def lay(steering: Pair) -> Pair:
        firsts = FEW + lax.iota(jnp.int32, len(gaps)) - jnp.clip(ranks, 0, FEW - 1)
        window = lax.stop_gradient(take(known, firsts[:, None] + places))
        usual, is_own = window.mean(axis=1), places < counts[:, None]
        arcs = jnp.where(is_own, window, 0).at[:, 0].add(1e-3 * usual + 1e-20)  # a batch alone is one point
        arcs /= arcs.sum(axis=1, keepdims=True)
        points = arcs.cumsum(axis=1) + cuts[:, None]
        is_mine = places == ((jnp.sum(is_own & (points < 1), axis=1, dtype=jnp.int32) + ranks) % counts)[:, None]
        share = jnp.minimum(jnp.where(is_mine, points, 0).sum(axis=1) % 1, 1 - 1e-6)
        arc = jnp.where(ranks == 0, share, jnp.minimum(jnp.where(is_mine, arcs, 0).sum(axis=1), share))
        before, rise = (share - arc) / (1 - share + arc), arc / ((1 - share + arc) * (1 - share))
        is_used = is_few & (window.std(axis=1) >= _EVEN * usual)
        return jnp.where(is_used, before, steering[0]), jnp.where(is_used, rise, steering[1])

    return known[-2 * FEW :], if_needed(is_few.any(), lay, steering)


def hashed(number: Int[Array, "..."], seed: UInt32[Array, "..."]) -> Int[Array, "..."]:
    """A number under 2^16 for each, by MurmurHash3's finaliser. For every event, Threefry would be too slow."""
    bits = number.astype(jnp.uint32) * np.uint32(0x9E3779B9) + seed
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return (bits >> 16).astype(jnp.int32)
