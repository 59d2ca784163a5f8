"""A first-in, first-out queue with one server: its delays, what it drops, and how many events it holds."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jtraffic.engine.control import loops
from jtraffic.engine.parameters import count, is_traced, require
from jtraffic.engine.promotion import standard_promotion

MAX_SLOTS = 65_536
_SOFTNESS = 0.15
"""In a gradient, a slot comes free gradually, over about this share of the mean service time."""

Events = Float[np.ndarray | Array, "... events"]
_Carry = tuple[Array, Array, Array]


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
        return _delays_in_jax(*jnp.broadcast_arrays(jnp.asarray(gap, float), jnp.asarray(service, float)))
    gap, service = np.broadcast_arrays(np.asarray(gap, np.float64), np.asarray(service, np.float64))
    backlog = np.zeros(gap.shape)
    np.cumsum(service[..., :-1] - gap[..., 1:], axis=-1, out=backlog[..., 1:])
    return backlog - np.minimum.accumulate(backlog, axis=-1) + service


@jax.jit
def _delays_in_jax(gap: Array, service: Array) -> Array:
    """Lindley's recursion: a running sum, as above, would lose all its digits in float32 over a long stream."""

    def serve(before: Array, event: tuple[Array, Array]) -> tuple[Array, Array]:
        delay = jnp.maximum(before - event[0], 0) + event[1]
        return delay, delay

    events = jnp.moveaxis(gap, -1, 0), jnp.moveaxis(service, -1, 0)
    return jnp.moveaxis(loops.fine_scan(serve, jnp.zeros(gap.shape[:-1], gap.dtype), events)[1], 0, -1)


class Dropped(NamedTuple):
    """The shares that a queue drops: of the events, and of their total size."""

    events: Float[Array, "..."]
    size: Float[Array, "..."]


@standard_promotion
def buffer_loss(
    gap: Float[ArrayLike, "... events"],
    size: Float[ArrayLike, "... events"],
    *,
    rate: Float[ArrayLike, "..."] = 1.0,
    buffer: Float[ArrayLike, "..."] | None = None,
    slots: int | None = None,
) -> Dropped:
    """What a server that starts empty drops, when it works off `rate` units of size a second.

    A drop is a step, whose true gradient is zero. So the gradient is that of a nearby smooth queue: one that keeps the
    part of an event that fits, or whose slots come free gradually.

    An event that does not fit is dropped whole. Leading axes are a batch, and `rate` and `buffer` broadcast against
    them.

    Args:
        gap: Seconds since the event before.
        size: The work that each event brings.
        rate: Units of size a second.
        buffer: The room in units of size, the event in service included.
        slots: The room in events, in place of `buffer`.

    Returns:
        The shares that are dropped, as `events` and `size`.

    Raises:
        InputError: If both or neither of `buffer` and `slots` are given, or a value is not positive.
    """
    require((buffer is None) != (slots is None), "give either buffer, in units of size, or slots, in events")
    gap, size = _events(gap=gap, size=size)
    for name, value in (("rate", rate), ("buffer", buffer)):
        valid = value is None or is_traced(value) or np.all(np.asarray(value, float) > 0)
        require(valid, f"{name} must be positive, not {value!r}")
    rate = jnp.asarray(rate, gap.dtype)
    if slots is None:
        return _dropped(None, gap, size, rate, jnp.asarray(buffer, gap.dtype))
    return _dropped(count("slots", slots, 1, MAX_SLOTS), gap, size, rate)


def _events(**given: Any) -> list[Float[Array, "... events"]]:
    """A user's figures for each event, as arrays of one shape. Those in host memory are checked for their sign."""
    arrays = [jnp.asarray(value, float) for value in given.values()]
    shapes = " and ".join(f"{name} {array.shape}" for name, array in zip(given, arrays, strict=True))
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        shape = ()
    require(shape and shape[-1], f"expected one shape (..., events) with an event or more, not {shapes}")
    for name, value in given.items():
        valid = isinstance(value, jax.Array) or is_traced(value) or np.all(np.isfinite(value) & (np.array(value) >= 0))
        require(valid, f"{name} must be finite and not negative")
    return [jnp.broadcast_to(array, shape) for array in arrays]


def _admit(remaining: Float[Array, "slots ..."], service: Float[Array, "..."]) -> Float[Array, "slots ..."]:
    """The times until each of the latest events leaves, newest first, after one more has joined."""
    newest = (np.arange(len(remaining)) == 0).reshape(-1, *[1] * service.ndim)
    return jnp.where(newest, jnp.maximum(remaining[0], 0) + service, jnp.roll(remaining, 1, axis=0))


@functools.partial(jax.jit, static_argnums=0)
def _dropped(slots: int | None, *arrays: Array) -> Dropped:
    """The value of the true queue with the gradient of the smooth one, which runs only if that is asked for."""
    run: Callable[..., Dropped] = _in_buffer if slots is None else functools.partial(_in_slots, slots)
    exact = jax.custom_jvp(standard_promotion(lambda *arrays: run(False, *arrays)))
    smooth = standard_promotion(functools.partial(run, True))
    exact.defjvp(lambda primals, tangents: (exact(*primals), jax.jvp(smooth, primals, tangents)[1]))
    return exact(*arrays)


def _in_buffer(smooth: bool, gap: Array, size: Array, rate: Array, buffer: Array) -> Dropped:
    def arrive(backlog: Array, event: tuple[Array, Array]) -> tuple[Array, Array]:
        backlog, size = jnp.maximum(backlog - rate * event[0], 0), event[1]
        excess = jnp.maximum(backlog + size - buffer, 0)
        lost = excess / jnp.where(size > 0, size, 1) if smooth else (excess > 0).astype(size.dtype)
        return backlog + size * (1 - lost), lost

    batch = jnp.broadcast_shapes(gap.shape[:-1], rate.shape, buffer.shape)
    return _tally(arrive, jnp.zeros(batch, gap.dtype), gap, size)


def _in_slots(slots: int, smooth: bool, gap: Array, size: Array, rate: Array) -> Dropped:
    ramp = _SOFTNESS * size.mean(axis=-1) / rate + 1e-30

    def arrive(remaining: Array, event: tuple[Array, Array]) -> tuple[Array, Array]:
        remaining = remaining - event[0]
        joined = _admit(remaining, event[1] / rate)
        if not smooth:
            full = remaining[-1] > 0
            return jnp.where(full, remaining, joined), full.astype(gap.dtype)
        lost = jax.nn.sigmoid(jnp.clip(remaining[-1] / ramp, -50, 50))
        return joined + lost * (remaining - joined), lost

    return _tally(arrive, jnp.zeros((slots, *ramp.shape), gap.dtype) - 20 * ramp, gap, size)


def _tally(arrive: Callable[..., tuple[Array, Array]], empty: Array, gap: Array, size: Array) -> Dropped:
    _, lost = loops.scan(arrive, empty, (jnp.moveaxis(gap, -1, 0), jnp.moveaxis(size, -1, 0)))
    lost, offered = jnp.moveaxis(lost, 0, -1), size.sum(axis=-1)
    return Dropped(lost.mean(axis=-1), jnp.sum(lost * size, axis=-1) / jnp.where(offered > 0, offered, 1))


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
    return _distribution(*_events(gap=gap, service=service), most, slots is not None, bool(at_arrivals))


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
        joined, grown = _admit(remaining, event[1]), total + term
        return (jnp.where(drops & (remaining[-1] > 0), remaining, joined), grown, (grown - total) - term), None

    zeros = jnp.zeros((most, *gap.shape[:-1]), gap.dtype)
    (_, total, _), _ = loops.scan(arrive, (zeros,) * 3, (jnp.moveaxis(gap, -1, 0), jnp.moveaxis(service, -1, 0)))
    whole = gap.shape[-1] if at_arrivals else jnp.maximum(gap.sum(axis=-1), 1e-30)
    return jnp.maximum(-jnp.diff(jnp.moveaxis(total / whole, 0, -1), prepend=1.0, append=0.0), 0)
