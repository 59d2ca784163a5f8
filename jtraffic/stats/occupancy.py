"""How many events a first-in, first-out queue holds, in JAX."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jtraffic.engine.control import loops
from jtraffic.engine.parameters import count, require
from jtraffic.engine.promotion import standard_promotion
from jtraffic.stats.buffer import MAX_SLOTS, admit, events

_Carry = tuple[Array, Array, Array]


@standard_promotion
def queue_lengths(
    gap: Float[ArrayLike, "... events"],
    service: Float[ArrayLike, "... events"],
    *,
    longest: int | None = None,
    slots: int | None = None,
    at_arrivals: bool = False,
) -> Float[Array, "... lengths"]:
    """Entry n is the share of time with n events in the system, the one in service included.

    Args:
        gap: The time since the event before; leading axes are a batch.
        service: The time that each event needs.
        longest: Nothing is dropped, and the last entry is for this length or more.
        slots: In place of `longest`: the system holds this many events, and drops the rest.
        at_arrivals: Give the share of events that find n before them, which has no gradient.

    Returns:
        Shares that sum to 1, along a last axis for the lengths from 0.

    Raises:
        InputError: If both or neither of `longest` and `slots` are given.
    """
    require((longest is None) != (slots is None), "give either longest, for an endless buffer, or slots")
    most = count("longest", longest, 1, MAX_SLOTS) if slots is None else count("slots", slots, 1, MAX_SLOTS)
    return _distribution(*events(gap=gap, service=service), most, slots is not None, bool(at_arrivals))


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _distribution(gap: Array, service: Array, most: int, drops: bool, at_arrivals: bool) -> Array:
    """The distribution of the number of events in the system, over time or as arrivals find it.

    There are over n for as long as the event n places before the newest has not left.
    """

    def arrive(carry: _Carry, event: tuple[Array, Array]) -> tuple[_Carry, None]:
        before, total, rounding = carry
        remaining = jnp.maximum(before - event[0], 0)
        # Kahan's sum: a plain one in float32 stalls after some millions of events.
        term = ((remaining > 0) if at_arrivals else jnp.minimum(before, event[0])) - rounding
        joined, grown = admit(remaining, event[1]), total + term
        return (jnp.where(drops & (remaining[-1] > 0), remaining, joined), grown, (grown - total) - term), None

    zeros = jnp.zeros((most, *gap.shape[:-1]), gap.dtype)
    (_, total, _), _ = loops.scan(arrive, (zeros,) * 3, (jnp.moveaxis(gap, -1, 0), jnp.moveaxis(service, -1, 0)))
    whole = gap.shape[-1] if at_arrivals else jnp.maximum(gap.sum(axis=-1), 1e-30)
    return jnp.maximum(-jnp.diff(jnp.moveaxis(total / whole, 0, -1), prepend=1.0, append=0.0), 0)
