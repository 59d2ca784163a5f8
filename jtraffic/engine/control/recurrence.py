"""A linear recurrence s[t] = A·s[t-1] + b·w[t], run as a few matrix products, in parallel over time.

Within a granule, outputs are a Toeplitz product of the noise plus the decay of the state at its start. Those states
obey a recurrence of the same form, which is solved in groups of eight, and so on upward. Powers of A are built from
its drift, A - I, which keeps its digits in float32 when poles crowd near 1.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine import backend
from jtraffic.engine.control import loops
from jtraffic.engine.noise import GRANULE
from jtraffic.engine.parameters import einsum
from jtraffic.engine.process import Columns

_GROUP = 8
_THIN = 8  # terms; not measured on a card

Square = Float[Array, "order order"]


class Level(NamedTuple):
    """One group of granules: how pushes and the first state reach each state within it, and the one after it."""

    within: Float[Array, "group order group order"]
    from_first: Float[Array, "order group order"]
    to_last: Float[Array, "group order order"]
    across: Square


class Recurrence(NamedTuple):
    """The matrices for a fixed number of steps. Each copy of the system has its own noise; a column reads them all."""

    response: Float[Array, "columns copies*granule granule"]
    decay: Float[Array, "columns copies*order granule"]
    push: Float[Array, "granule order"]
    levels: tuple[Level, ...]

    @classmethod
    def build(
        cls, drift: Square, gain: Float[Array, " order"], readout: Float[Array, "columns copies order"], steps: int
    ) -> "Recurrence":
        powers, drift = _powers(drift, GRANULE)
        impulse = einsum("tab,b->ta", powers[:-1], gain)
        response = einsum("sut,cjt->cjsu", _delays(GRANULE, 0), einsum("cja,ta->cjt", readout, impulse))
        decay = einsum("cja,tab->cjbt", readout, powers[1:])
        levels: list[Level] = []
        granules = steps // GRANULE
        while granules > 1 or not levels:
            group = min(granules, _GROUP)
            powers, drift = _powers(drift, group)
            within = einsum("sut,tab->sbua", _delays(group, 1), powers[:-1])
            levels.append(Level(within, powers[:-1].transpose(2, 0, 1), powers[-2::-1].swapaxes(1, 2), powers[-1].T))
            granules //= group
        shape = (len(readout), -1, GRANULE)
        return cls(response.reshape(shape), decay.reshape(shape), impulse[::-1], tuple(levels))

    def filter(
        self, state: Float[Array, "copies order"], shocks: Float[Array, "steps copies"]
    ) -> tuple[Float[Array, "copies order"], Columns]:
        shocks = shocks.reshape(-1, len(state), GRANULE)
        state, starts = _states(self.levels, state, einsum("gjt,ta->gja", shocks, self.push).swapaxes(0, 1))
        shocks, starts = shocks.reshape(len(shocks), -1), starts.swapaxes(0, 1).reshape(len(shocks), -1)
        return state, tuple(
            (einsum("gs,st->gt", shocks, response) + _thin_product(starts, decay)).ravel()
            for response, decay in zip(self.response, self.decay, strict=True)
        )


def _states(levels: tuple[Level, ...], first: Array, pushes: Float[Array, "copies count order"]) -> tuple[Array, Array]:
    """The state after all the pushes, and the state before each."""
    level = levels[0]
    copies, _, order = pushes.shape
    size = len(level.within) * order
    grouped = pushes.reshape(copies, -1, size)
    totals = einsum("jgs,sa->jga", grouped, level.to_last.reshape(size, order))
    if len(levels) > 1:
        last, firsts = _states(levels[1:], first, totals)
    else:
        last, firsts = einsum("ja,ab->jb", first, level.across) + totals[:, 0], first[:, None]
    starts = einsum("jgs,su->jgu", grouped, level.within.reshape(size, size))
    starts += einsum("jga,au->jgu", firsts, level.from_first.reshape(order, size))
    return last, starts.reshape(pushes.shape)


def _powers(drift: Square, count: int) -> tuple[Float[Array, "count+1 order order"], Array]:
    """The matrices A^0 to A^count, where A is I + `drift`, and the last of them less I."""

    def multiply(power: Array, _: None) -> tuple[Array, Array]:
        return power + (drift + einsum("ab,bc->ac", drift, power)), power

    if backend.is_accelerated():  # by doubling, since a launch for each power would outlast the streams themselves
        drifts = jnp.stack([jnp.zeros_like(drift), drift])
        while len(drifts) <= count:
            more = drifts[1:] + (drifts[-1] + _thin_product(drifts[1:], drifts[-1]))
            drifts = jnp.concatenate([drifts, more])[: count + 1]
    else:
        _, drifts = loops.scan(multiply, jnp.zeros_like(drift), length=count + 1)
    return drifts + jnp.eye(len(drift), dtype=drift.dtype), drifts[-1]


def _thin_product(left: Float[Array, "... inner"], right: Float[Array, "inner columns"]) -> Float[Array, "... columns"]:
    """An accelerator writes a few terms out. They then fuse with what uses them, and the result skips memory."""
    if backend.is_accelerated() and 0 < len(right) <= _THIN:
        return functools.reduce(jnp.add, (left[..., at, None] * right[at] for at in range(len(right))))
    return einsum("...a,at->...t", left, right)


def _delays(count: int, offset: int) -> np.ndarray:
    """Entry [s, u, t] is 1 where u - s - offset is t."""
    steps = np.arange(count)
    return (steps[:, None] - steps[:, None, None] - offset) == steps


def running_count(changes: Float[Array, " steps"]) -> Float[Array, " steps"]:
    """The running sum of whole numbers over whole granules.

    It is a product with a triangle of ones, which on a CPU is several times as fast as `cumsum` alone.
    """
    within = einsum("gs,st->gt", changes.reshape(-1, GRANULE), np.triu(np.ones((GRANULE, GRANULE), changes.dtype)))
    return (within + (jnp.cumsum(within[:, -1:], axis=0) - within[:, -1:])).ravel()


def totals_before(first: Int[Array, ""], changes: Int[Array, " steps"]) -> Int[Array, " steps"]:
    """`first` plus all the changes before each. On a CPU a loop is several times as fast as `cumsum`."""
    if backend.is_accelerated():
        return first + jnp.cumsum(changes, dtype=changes.dtype) - changes
    return loops.scan(lambda total, change: (total + change, total), first, changes)[1]


def autoregression(
    drift: Float[Array, ""], first: Float[Array, ""], pushes: Float[Array, " steps"]
) -> Float[Array, " steps"]:
    """The state after each step of s += drift·s + push, by an associative scan."""

    def join(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return earlier[0] + later[0] + earlier[0] * later[0], earlier[1] + (later[0] * earlier[1] + later[1])

    drifts, pushed = lax.associative_scan(join, (jnp.broadcast_to(drift, pushes.shape), pushes))
    return first + (drifts * first + pushed)


def automaton(first: Int[Array, ""], moves: list[Int[Array, " steps"]]) -> Int[Array, " steps"]:
    """The state after each step, by an associative scan. `moves[s]` is where a step leads from s, one of up to four.

    A step's moves are packed into one number, two bits to a state.
    """

    def after(packed: Array, state: Any) -> Array:
        return packed >> 2 * state & 3

    def pack(moves: list[Array]) -> Array:
        return functools.reduce(jnp.bitwise_or, (move << 2 * state for state, move in enumerate(moves)))

    def join(earlier: Array, later: Array) -> Array:
        return pack([after(later, after(earlier, state)) for state in range(len(moves))])

    return after(lax.associative_scan(join, pack(moves)), first)
