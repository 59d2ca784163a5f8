"""Sums on Markov chains that keep their digits in float32 when some transitions are very rare.

Only entries off the diagonal are trusted, as those never come from a subtraction.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jtraffic.engine.control import loops
from jtraffic.engine.parameters import einsum

Square = Float[Array, "states states"]


def off_diagonal(matrix: Square) -> Square:
    return jnp.where(np.eye(len(matrix), dtype=bool), 0, matrix)


def completed(matrix: Square, total: float = 1.0) -> Square:
    """With the diagonal that makes each row sum to `total`: 1 for probabilities, 0 for rates."""
    moves = off_diagonal(matrix)
    return moves + jnp.diag(total - moves.sum(axis=1))


def squared(matrix: Square) -> Square:
    return completed(einsum("ab,bc->ac", matrix, matrix))


def stationary(matrix: Square) -> Float[Array, " states"]:
    """The stationary law of a matrix of rates or probabilities, by Grassmann, Taksar and Heyman's elimination."""
    index = jnp.arange(len(matrix))

    def eliminate(rates: Array, last: Array) -> tuple[Array, Array]:
        row, column = jnp.where(index < last, rates[last], 0), jnp.where(index < last, rates[:, last], 0)
        leaving = row.sum()
        return rates + column[:, None] * (row / leaving), column / leaving

    def restore(law: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        law = law.at[entry[0]].set(jnp.sum(law * entry[1]))
        return law / law.sum(), None

    _, inflows = loops.scan(eliminate, matrix, index[1:], reverse=True)
    return loops.scan(restore, (index == 0).astype(matrix.dtype), (index[1:], inflows))[0]


def applied_powers(
    matrix: Square, law: Float[Array, " states"], values: Float[Array, "states columns"], powers: Int[Any, " lags"]
) -> Float[Array, "lags columns states"]:
    """matrix^power · values, less its mean under the stationary `law`, for each power."""
    bits = int(powers.max(initial=1)).bit_length() if isinstance(powers, np.ndarray) else 31

    def centred(moved: Array) -> Array:
        return moved - jnp.sum(moved * law, axis=-1, keepdims=True)

    def apply(carry: tuple[Array, Array], wanted: Array) -> tuple[tuple[Array, Array], None]:
        power, moved = carry
        moved = jnp.where(wanted[:, None, None], centred(einsum("ab,hcb->hca", power, moved)), moved)
        return (squared(power), moved), None

    digits = (powers >> np.arange(bits, dtype=np.int32)[:, None]) & 1
    start = completed(matrix), jnp.broadcast_to(centred(values.T), (len(powers), *values.T.shape))
    return loops.scan(apply, start, digits == 1)[0][1]


def draw_state(law: Float[Array, " states"], uniform: Float[Array, ""]) -> Int[Array, ""]:
    return jnp.sum(uniform > jnp.cumsum(law)[:-1], dtype=jnp.int32)
