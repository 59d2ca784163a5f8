"""Delay in a first-in, first-out queue. NumPy arrays stay in NumPy, and JAX arrays in JAX, where it has a gradient."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jtraffic.engine.control import loops

Events = Float[np.ndarray | Array, "... events"]


def fifo_delay(gap: Events, service: Events) -> Events:
    """Each event's time in the system, waiting and service, at one server that starts empty.

    NumPy arrays stay in NumPy. JAX arrays stay in JAX, where the result has a gradient.

    Args:
        gap: The time since the event before; leading axes are a batch.
        service: The time that each event needs, in the same unit.

    Returns:
        The delays, in that unit.

    Example:
        >>> import jtraffic as jt
        >>> jt.stats.fifo_delay([0, 1, 5], [2, 2, 2]).tolist()
        [2.0, 3.0, 2.0]
    """
    if isinstance(gap, jax.Array) or isinstance(service, jax.Array):
        return _in_jax(*jnp.broadcast_arrays(jnp.asarray(gap, float), jnp.asarray(service, float)))
    gap, service = np.broadcast_arrays(np.asarray(gap, np.float64), np.asarray(service, np.float64))
    backlog = np.zeros(gap.shape)
    np.cumsum(service[..., :-1] - gap[..., 1:], axis=-1, out=backlog[..., 1:])
    return backlog - np.minimum.accumulate(backlog, axis=-1) + service


@jax.jit
def _in_jax(gap: Array, service: Array) -> Array:
    """Lindley's recursion: a running sum, as above, would lose all its digits in float32 over a long stream."""

    def serve(before: Array, event: tuple[Array, Array]) -> tuple[Array, Array]:
        delay = jnp.maximum(before - event[0], 0) + event[1]
        return delay, delay

    events = jnp.moveaxis(gap, -1, 0), jnp.moveaxis(service, -1, 0)
    return jnp.moveaxis(loops.fine_scan(serve, jnp.zeros(gap.shape[:-1], gap.dtype), events)[1], 0, -1)
