"""Look-ups in tables. XLA's CPU back end vectorises no loop that holds one, so finding the place is a loop apart."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jtraffic.engine.xla.fusion import stored

_FEW_EDGES = 40  # about where a bisection overtakes comparing with every edge


def take(table: Array, place: Int[Array, "..."]) -> Array:
    """Look up places that are known to be in range, with no checks."""
    return table.at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)


def locate_on_grid(
    points: Float[Array, "..."], width: float, first: float, last: float
) -> tuple[Int[Array, "..."], Float[Array, "..."]]:
    """The cell of each point, counted from `first`, and how far through it the point lies.

    `points / width` is first clipped to lie between `first`, a whole number, and `last`.
    """

    def split(points: Array) -> tuple[Array, Array]:
        place = jnp.clip(points / width, first, last)
        floor = jnp.floor(place)
        return floor.astype(jnp.int32) - int(first), place - floor

    return stored(split, points)


def locate_among(edges: Float[Array, " edges"], points: Float[Array, "..."]) -> Int[Array, "..."]:
    """The number of rising edges under each point."""
    if len(edges) > _FEW_EDGES:
        return jnp.searchsorted(edges, points, method="scan_unrolled")

    def count(edges: Array, points: Array) -> Array:
        passed = jnp.zeros(points.shape, jnp.int32)
        for edge in range(len(edges)):
            passed += (points > edges[edge]).astype(jnp.int32)
        return passed

    return stored(count, edges, points)
