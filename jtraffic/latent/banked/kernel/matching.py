"""Bring a filled block's totals close to their targets."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jtraffic.engine.control import loops
from jtraffic.engine.xla.fusion import stored
from jtraffic.latent.banked.kernel.lookups import Rows
from jtraffic.latent.textured.kernel.network import FINE
from jtraffic.latent.textured.reference import MEAN, REACH
from jtraffic.latent.textured.texture import cell_of

_HALVINGS = 5
_TOGETHER = 8  # events whose values are added in one loop; the rows of a whole block would evict each other from cache


def match_block_totals(
    values: Rows,
    cells: int,
    scores: Int[Array, "block totals lanes"],
    totals: Int[Array, "totals lanes"],
    targets: Int[Array, "totals lanes"],
) -> Int[Array, "block totals lanes"]:
    """`reference_blocks.match_block_totals` by bisection, for scores whose values add up to `totals`.

    It tries 32 of the reference's 128 sizes of shift. They are closest among the small ones, which most blocks need.
    """
    goal = jnp.clip(totals, targets - MEAN, targets + MEAN)
    sign = jnp.sign(goal - totals)
    nearness = jnp.maximum(3 * FINE - (scores.max(axis=0, keepdims=True) - scores), 0) >> 7
    parts = tuple(part.reshape(-1, _TOGETHER, *totals.shape) for part in (scores, nearness * nearness))

    def steps_at(rung: Array) -> Array:
        return sign * (rung + (3 * rung * rung >> 5))

    def total(steps: Array) -> Array:
        def add(total: Array, part: Array) -> tuple[Array, None]:
            def places() -> Array:
                own, pull = (lax.dynamic_index_in_dim(whole, part, keepdims=False) for whole in parts)
                return cell_of(own + (pull * steps[None] >> 6), cells) + values.firsts[None]

            return functools.reduce(lax.add, map(values.at, stored(places)), total), None

        return loops.fine_scan(add, jnp.zeros_like(totals), jnp.arange(len(parts[0]), dtype=jnp.int32))[0]

    def halve(halving: Array, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rung, short, over = bracket
        tried = rung + (1 << _HALVINGS - 1 - halving.astype(jnp.int32))
        reached = total(steps_at(tried))
        falls_short = sign * (goal - reached) > 0
        return (
            jnp.where(falls_short, tried, rung),
            jnp.where(falls_short, reached, short),
            jnp.where(falls_short, over, reached),
        )

    none = jnp.zeros_like(totals)
    rung, short, over = loops.fori_loop(0, _HALVINGS, halve, (none, totals, none - 2**30))
    past = abs(over - goal) < abs(short - goal)
    rung = jnp.where(jnp.where(past, over, short) == totals, 0, jnp.where(past, rung + 1, rung))
    shifts = parts[1].reshape(scores.shape) * stored(steps_at, rung)[None] >> 6
    return jnp.clip(scores + shifts, -REACH * FINE, REACH * FINE - 1)
