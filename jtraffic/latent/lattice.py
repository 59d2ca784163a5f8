"""Orthonormal realisations of all-pass filters: the normalised lattice, and a chain of lattices.

Gray and Markel, "A Normalized Digital Filter Structure". Stage m has the reflection coefficient
k_m = (-1)^m·tanh(θ_m), so every real θ gives a stable filter, and slow poles have large positive θ.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jtraffic.engine.parameters import einsum


def lattice_chain(
    angles: Float[Array, " order"], orders: Sequence[int]
) -> tuple[Float[Array, "order order"], Float[Array, " order"]]:
    """The drift A - I and the gain b of lattices of the given orders, each fed by the output of the one before."""
    section = np.repeat(np.arange(len(orders)), orders)
    stage = np.concatenate([np.arange(order) for order in orders])
    first, last = stage == 0, np.append(np.diff(section) > 0, True)
    row, column, factor = np.ix_(*[np.arange(len(section))] * 3)
    same = section[:, None] == section

    shortfall = 2 * jax.nn.sigmoid(-2 * angles)  # 1 - tanh, with all its digits
    reflection = np.where(stage % 2, 1, -1).astype(angles.dtype) * jnp.tanh(angles)
    log_cosine = float(np.log(2)) - jnp.logaddexp(angles, -angles)
    below = jnp.where(first, 1, jnp.roll(reflection, 1))
    shortfall_below = jnp.where(first, 0, jnp.roll(shortfall, 1))

    gain = below * jnp.exp(einsum("mi,i->m", same & (column >= row)[..., 0], log_cosine))
    upper = -below[:, None] * reflection * jnp.exp(einsum("mli,i->ml", (row <= factor) & (factor < column), log_cosine))
    inner = jnp.where(np.triu(same, 1), upper, 0) + jnp.where(
        same & np.eye(len(same), k=-1, dtype=bool), jnp.exp(log_cosine), 0
    )
    inner += jnp.diag(shortfall * shortfall_below - shortfall - shortfall_below)

    # A section passes on cos·(its last state) + reflection·(its input).
    earlier = section[:, None] > section
    passed = _products(reflection, last & earlier[:, None, :] & (factor > column))
    coupling = jnp.where(earlier & last, gain[:, None] * passed * jnp.exp(log_cosine), 0)
    return inner + coupling, gain * _products(reflection, last & earlier)


def _products(factors: Float[Array, " order"], chosen: Bool[np.ndarray, "... order"]) -> Float[Array, "..."]:
    """Products of subsets, through logarithms: the gradient of a direct product takes long to compile."""
    factors = factors + jnp.where(factors == 0, 1e-12, 0)
    sign = 1 - 2 * (jnp.sum(chosen & (factors < 0), axis=-1) % 2)
    return sign * jnp.exp(einsum("...i,i->...", chosen, jnp.log(abs(factors))))
