"""Start a stream at a random instant, and not at a random event.

A random event is most likely in a burst, and in a busy stream. A random instant falls into a gap with a chance in
proportion to its length (Palm's inversion formula), so only streams that start there hold the trace's rate in every
slot of time. The level, the first block and the first event are each drawn with that weight in turn.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Constant, Part, constant, require
from jtraffic.latent.banked import envelope
from jtraffic.latent.banked.curves import FLOOR, KNOTS, SCORE, exact_totals, looked_up
from jtraffic.latent.banked.level import LEVELS, MIDDLES
from jtraffic.latent.banked.poles import FAST, STATE
from jtraffic.latent.textured.reference import BLOCK

# The fast and the slow part of the gap's score, each over its own deviation, at which a first block may lie.
_FAST, _SLOW = (grid.ravel() for grid in np.meshgrid(KNOTS, np.linspace(-4, 4, 17)))
_POINTS = np.round(SCORE * np.stack([_FAST, _SLOW])).astype(np.int32)
_MASSES = np.exp(-(_FAST**2 + _SLOW**2) / 2).astype(np.float32)
BANDS = 8
"""The envelope's totals of the gap are sorted into so many octaves, of which the last has no upper end."""

_RISES = np.arange(BLOCK) / 4
_FINE = 16  # parts of a `SCORE` unit in which states are moved


class Plan(NamedTuple):
    """The running sums of the weights of `Opening.chances`, and for each band those of the first block's points."""

    is_used: Bool[Array, ""]
    chances: Int[Array, " bands*levels"]
    points: Int[Array, "bands points"]


class Opening(Part):
    """Where the time goes: `chances` has the share of it that each band of blocks takes at each level.

    They are whole numbers, and all 0 if the gap is constant, and a start at an event is then as good.
    `is_used` is 1 only while a model runs by the clock.
    """

    chances: Constant = constant()
    is_used: Constant = constant()

    def prepare(self, of_envelope: envelope.Plan) -> Plan:
        """The gap's total is the envelope's first."""
        chances, count = self.chances.value.astype(jnp.int32), len(of_envelope.gains)
        fast, slow = (points * _norm(of_envelope, part) // of_envelope.norms[0] for points, part in _parts(_POINTS))
        scores = fast + jnp.round(slow.astype(jnp.float32) * of_envelope.spread).astype(jnp.int32)
        curves = looked_up(of_envelope.table[np.array([0, count])], jnp.stack([scores, _POINTS[0]]))
        totals = exact_totals(curves[0] + curves[1]) * of_envelope.gains[0]
        in_band = band_of(totals)[None] == np.arange(BANDS, dtype=np.int32)[:, None]
        weights = jnp.where(in_band, totals[None] + FLOOR, 2.0**-40) * _MASSES[None]  # an empty band gets any block
        whole = jnp.round(jnp.ldexp(weights, 19 - jnp.frexp(weights.max(axis=1, keepdims=True))[1])).astype(jnp.int32)
        is_used = (self.is_used.value > 0) & (chances.sum() > 0)
        return Plan(is_used, jnp.cumsum(chances.ravel()), jnp.cumsum(whole, axis=1))

    def check(self) -> None:
        chances, valid = np.asarray(self.chances), self.chances.shape == (BANDS, LEVELS) and self.is_used.shape == ()
        require(valid and np.all((chances >= 0) & (chances <= 2**20)), "an opening is misshapen")


def band_of(totals: Any) -> Any:
    """For an array of NumPy or JAX."""
    return sum((totals >= FLOOR * (2**band - 1)).astype(np.int32) for band in range(1, BANDS))


def first_state(
    plan: Plan, of_envelope: envelope.Plan, channel: int, state: Int[Array, "poles quantities"], noise: Noise
) -> Int[Array, "poles quantities"]:
    """Turn the poles' state at a random event into that at a random instant. `channel` is the gap's.

    The weight depends only on the gap's level and on the two parts of its score. So those are drawn again, and the
    state moves the shortest way to meet them, which is how a Gaussian is conditioned.
    """
    band, level = jnp.divmod(_drawn(plan.chances, noise.fork(0)), LEVELS)
    moves = []
    for wanted, part in _parts(jnp.asarray(_POINTS)[:, _drawn(plan.points[band], noise.fork(1))]):
        weights, norm = of_envelope.weights[part, 0], _norm(of_envelope, part)
        missing = wanted - jnp.sum(weights * envelope.coarse(state[part]), dtype=jnp.int32) // norm
        moves.append(weights * missing * _FINE // norm * (STATE // SCORE // _FINE))
    moved = (state + jnp.concatenate(moves)).at[-1, channel].set(jnp.asarray(MIDDLES * STATE, jnp.int32)[level])
    return jnp.where(plan.is_used, moved, state)


def first_event(
    scores: Float[Array, " block"], to_gaps: Callable[[Array], Array], noise: Noise
) -> tuple[Int[Array, ""], Float[Array, " block"]]:
    """The event of the first block in whose gap the instant falls, and what must be added to the gaps' scores.

    On a coarse clock a block may have drawn no time at all, and so could hold no instant. Its highest score is then
    raised until it has a gap.
    """
    gaps, raised = jnp.split(to_gaps(jnp.concatenate([scores, scores.max() + _RISES.astype(scores.dtype)])), 2)
    times = jnp.cumsum(jnp.maximum(gaps, 0))
    before = jnp.sum(times < times[-1] * (noise.below(2**16).astype(times.dtype) + 0.5) / 2**16, dtype=jnp.int32)
    first = jnp.where(times[-1] > 0, jnp.minimum(before, BLOCK - 1), jnp.argmax(scores).astype(jnp.int32))
    rise = jnp.sum(raised <= 0, dtype=scores.dtype) * float(_RISES[1])
    return first, jnp.where(np.arange(BLOCK, dtype=np.int32) == first, rise, 0)


def _parts(pair: Int[np.ndarray | Array, "2 ..."]) -> tuple[tuple[Array, slice], ...]:
    return (jnp.asarray(pair[0]), slice(FAST)), (jnp.asarray(pair[1]), slice(FAST, None))


def _norm(of_envelope: envelope.Plan, part: slice) -> Int[Array, ""]:
    return envelope.whole_root(jnp.sum(of_envelope.weights[part, 0] ** 2, dtype=jnp.int32))


def _drawn(sums: Int[Array, " choices"], noise: Noise) -> Int[Array, ""]:
    """One of the choices whose weights have these running sums."""
    point = (noise.below(2**24).astype(jnp.float32) * 2.0**-24 * sums[-1].astype(jnp.float32)).astype(jnp.int32)
    return jnp.sum(sums[:-1] <= point, dtype=jnp.int32)
