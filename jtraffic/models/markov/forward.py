"""The forward recursion of a Markov chain that is seen through the gaps between its events."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jtraffic.engine.control import loops
from jtraffic.engine.control.gradients import without_gradient
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import einsum
from jtraffic.filtering.events import Start
from jtraffic.filtering.scores import IMPOSSIBLE
from jtraffic.models.stochastic_matrix import Square, draw_state

_TERMS, _SQUARINGS = 12, 26  # of the exponential's series over half a move, and the doublings of that time


class InChain(Start):
    chances: Float[Array, " states"]

    @classmethod
    def of(cls, chances: Float[Array, " states"]) -> "InChain":
        complaint = "a forecast of Markov arrivals draws whole states, so it has no gradient; train on jt.log_prob"
        return cls(without_gradient(chances, complaint))

    def draw(self, state: Any, noise: Noise) -> Any:
        return draw_state(self.chances, noise.uniform(1)[0, 0])


def forward(
    d0: Square,
    d1: Square,
    chances: Float[Array, " states"],
    gaps: Float[Array, " rows"],
    is_real: Bool[Array, " rows"],
    log_factors: Array,
) -> tuple[Float[Array, " states"], Float[Array, " rows"]]:
    """A gap g has the density α·exp(D0·g)·D1·1, where α is the law of the state after the event before.

    `log_factors` are added to the log densities.
    """

    def step(chances: Array, now: tuple[Square, Array, Array]) -> tuple[Array, Array]:
        moves, log_scale, is_event = now
        after = jnp.sum(chances[:, None] * moves, axis=0)
        is_possible = after.sum() > 1e-30
        total = jnp.where(is_possible, after.sum(), 1)
        log_density = jnp.where(is_possible, jnp.log(total) + log_scale, IMPOSSIBLE)
        return jnp.where(is_event & is_possible, after / total, chances), log_density

    quiet, log_scales = jax.vmap(lambda gap: _exponential(d0, gap))(gaps)
    return loops.scan(step, chances, (einsum("tab,bc->tac", quiet, d1), log_scales + log_factors, is_real))


def _exponential(d0: Square, time: Float[Array, ""]) -> tuple[Square, Float[Array, ""]]:
    """exp(D0·time) as a matrix and the logarithm of a factor, so that a very long gap does not underflow.

    With its fastest rate added to the diagonal, D0 has no negative entry, and the series cancels nothing.
    """
    fastest, identity = -jnp.diag(d0).min(), jnp.eye(len(d0), dtype=d0.dtype)
    halvings = jax.lax.stop_gradient(jnp.clip(jnp.ceil(jnp.log2(2 * fastest * time + 1e-30)), 0, _SQUARINGS))
    short = time * jnp.exp2(-halvings)
    lifted, matrix = (d0 + fastest * identity) * short, identity
    for term in range(_TERMS, 0, -1):
        matrix = identity + einsum("ab,bc->ac", lifted, matrix) / term

    def square(carry: tuple[Square, Array], turn: Array) -> tuple[tuple[Square, Array], None]:
        matrix, log_scale = carry
        squared = einsum("ab,bc->ac", matrix, matrix)
        size = squared.max()
        doubled = squared / size, 2 * log_scale + jnp.log(size)
        return jax.tree.map(lambda new, old: jnp.where(turn < halvings, new, old), doubled, carry), None

    return loops.scan(square, (matrix, -fastest * short), np.arange(_SQUARINGS, dtype=np.float32))[0]
