"""Bring a filled block's totals close to their targets."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jtraffic.engine.control import loops
from jtraffic.engine.xla.fusion import stored
from jtraffic.engine.xla.lookup import take
from jtraffic.latent.textured.kernel.network import FINE
from jtraffic.latent.textured.reference import MEAN, REACH
from jtraffic.latent.textured.texture import cell_of

_HALVINGS = 7
_TOLERATED = MEAN  # a miss this small is left to the next block


def match_block_totals(
    values: Int[Array, "totals cells"], scores: Int[Array, "block totals lanes"], target: Int[Array, "totals lanes"]
) -> tuple[Int[Array, "block totals lanes"], Int[Array, "totals lanes"]]:
    """`reference_blocks.match_block_totals` by bisection. It returns the shifted scores and their totals."""
    nearness = jnp.maximum(3 * FINE - (scores.max(axis=0, keepdims=True) - scores), 0) >> 7
    pull, firsts = nearness * nearness, np.arange(len(values), dtype=np.int32)[:, None] * values.shape[1]

    def shifted(steps: Array) -> Array:
        return scores + (pull * steps[None] >> 6)

    def total(steps: Array) -> Array:
        places = stored(lambda steps: cell_of(shifted(steps), values.shape[1]) + firsts[None], steps)
        return take(values.ravel(), places).sum(axis=0, dtype=jnp.int32)

    none = jnp.zeros_like(target)
    first = total(none)
    target = jnp.clip(first, target - _TOLERATED, target + _TOLERATED)
    sign = jnp.sign(target - first)

    def halve(halving: Array, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        steps, short, over = bracket
        tried = steps + (sign << (_HALVINGS - 1 - halving).astype(jnp.int32))
        reached = total(tried)
        falls_short = sign * (target - reached) > 0
        return (
            jnp.where(falls_short, tried, steps),
            jnp.where(falls_short, reached, short),
            jnp.where(falls_short, over, reached),
        )

    steps, short, over = loops.fori_loop(0, _HALVINGS, halve, (none, first, none - 2**30))
    past = abs(over - target) < abs(short - target)
    steps, reached = jnp.where(past, steps + sign, steps), jnp.where(past, over, short)
    return jnp.clip(shifted(jnp.where(reached == first, 0, steps)), -REACH * FINE, REACH * FINE - 1), reached
