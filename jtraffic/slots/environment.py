"""One stream as a pair of pure functions, which a controller steps one slot of time at a time."""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Key

from jtraffic.engine import request, tiles
from jtraffic.engine.backend import on_one_path
from jtraffic.engine.control.kinds import may_have_kin, once_for_each_kind
from jtraffic.engine.noise import Noise
from jtraffic.engine.parallel.forks import refuse_if_forked
from jtraffic.engine.parameters import count, is_traced, numbers, parts_of, require
from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.tiles import Tiling
from jtraffic.latent.banked.level import Level
from jtraffic.models.base import Model
from jtraffic.models.calendar.profile import calendar_of
from jtraffic.naming.spans import Span
from jtraffic.slots.clock import MOST_EVENTS, MOST_RATE, Clock, Hand, checked_seconds, chunk_for, load_names
from jtraffic.slots.instant import from_instant


class State(NamedTuple):
    """All that an environment remembers, as plain arrays."""

    hand: Hand
    noise: Noise


class Slot(NamedTuple):
    """A slot's load and its events. Rows past the count, `load[0]`, are zeros.

    Attributes:
        load: As `step` gives it. It counts all events, even those for which `events` has no room.
        events: A row for each event, with the model's channels.
        times: Seconds from the start of the slot to each event.
    """

    load: Float[Array, " channels"]
    events: Float[Array, "most channels"]
    times: Float[Array, " most"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Environment:
    """What `jt.environment` makes. It is a pytree, so a compiled function can take it as an argument."""

    _clock: Clock

    @property
    def names(self) -> tuple[str, ...]:
        """What the entries of a load hold: `events`, then each channel but the gap."""
        return load_names(self._clock.model)

    @on_one_path
    @standard_promotion
    def reset(self, key: Key[Array, ""]) -> State:
        """The state at time 0 of stream 0 of the key. It draws no events yet, so it is cheap to call at every step."""
        refuse_if_forked()
        return _reset(self._clock, request.key_words(key))

    @on_one_path
    @standard_promotion
    def step(self, state: State, rate: ArrayLike | None = None) -> tuple[State, Float[Array, " loads"]]:
        """The state after a slot, and its load: the count of events, and then each other channel's total.

        `rate` is a factor from 0 to 65,536 on this slot's rate, which may be traced. The slot takes so many slots'
        worth of the stream, and the next goes on from there. A model on the calendar must keep time, so there the
        load is multiplied.
        """
        refuse_if_forked()
        if rate is None or calendar_of(self._clock.model) is None:
            return _step(self._clock, state, _checked(rate))
        state, load = _step(self._clock, state, None)
        return state, load * _checked(rate)

    @on_one_path
    @standard_promotion
    def step_events(self, state: State, most: int, rate: ArrayLike | None = None) -> tuple[State, Slot]:
        """`step`, with the slot's first `most` events beside its load."""
        refuse_if_forked()
        keeps_time = calendar_of(self._clock.model) is not None
        require(rate is None or not keeps_time, "a model on the calendar takes a rate only in step; or use jt.scale")
        return _step_events(self._clock, state, _checked(rate), count("most", most, 1, MOST_EVENTS))

    def __repr__(self) -> str:
        return f"<jtraffic environment: {', '.join(self.names)} in slots of {self._clock.seconds:g} s>"


@standard_promotion
def environment(model: Model, seconds: Span = 1.0, *, length: int | None = None) -> Environment:
    """A model's stream, stepped by time. `reset` and `step` work under `jit`, `vmap` and `scan`.

    Under `vmap`, reset single rows as usual, by a `jnp.where` on each leaf of the state. Only the rows that run out of
    events draw more.

    Args:
        model: A source with the channel `gap`.
        seconds: The width of a slot. An event on the border of two slots is in the earlier one.
        length: Only for a model that is not `endless`: its stream is independent pieces of so many events, by default
            4,096.

    Returns:
        The environment.

    Raises:
        InputError: If the model has no gaps, or a slot is not positive or would hold over 2^24 events.

    Example:
        >>> import jax, jtraffic as jt
        >>> env = jt.environment(jt.Slotted(jt.tarma(polynomial=[100.0]), 0.25), seconds=1.0)
        >>> state, load = env.step(env.reset(jax.random.key(0)))
        >>> env.names, load.tolist()
        (('events', 'size'), [4.0, 400.0])
    """
    seconds, chunk = checked_seconds(model, seconds), chunk_for(model, length)
    model, tiling = from_instant(model), Tiling(1, chunk, False, np.dtype(np.float32))
    (prepared, plan), mark = tiles.prepare(model, tiling), None
    if may_have_kin(model):  # the compiler drops the first plan
        plan, mark = once_for_each_kind(lambda own: tiles.prepare(own, tiling)[1], model)
    # A state's shapes must not depend on whether the model is traced, nor change for the models of release 0.4.0.
    room = 2 if list(parts_of(model, Level)) else 1
    return Environment(Clock(cast(Model, prepared), plan, seconds, chunk, mark, room))


@jax.jit
def _reset(clock: Clock, key: Array) -> State:
    noise = Noise.of_stream(key, jnp.uint32(0), np.dtype(np.float32))
    return State(clock.start(noise.fork(0)), noise.fork(1))


def _checked(rate: Any) -> Any:
    """A traced factor cannot be refused, so it is held to the range, and NaN counts as 0."""
    if rate is None:
        return None
    require(np.shape(rate) == (), f"rate must be one factor, not {rate!r}; use jax.vmap for many environments")
    if is_traced(rate):
        return jnp.clip(jnp.nan_to_num(rate.astype(jnp.float32)), 0, MOST_RATE)
    require(0 <= numbers("rate", rate)[0] <= MOST_RATE, f"rate must be one factor from 0 to {MOST_RATE:,}, not {rate}")
    return np.float32(rate)


def _added(clock: Clock, load: Array, hand: Hand) -> Array:
    inside = (hand.slots == hand.now)[None]
    return load + jnp.concatenate([jnp.where(inside, rows, 0).sum(axis=1) for rows in clock.amounts(hand)])


@jax.jit
def _step(clock: Clock, state: State, rate: Array | None) -> tuple[State, Array]:
    empty = jnp.zeros(len(load_names(clock.model)), jnp.float32)
    hand = state.hand if rate is None else clock.hurried(state.hand, rate)
    hand, load = clock.deal(hand, state.noise, 1, _added, empty)
    return state._replace(hand=hand), load


@functools.partial(jax.jit, static_argnums=3)
def _step_events(clock: Clock, state: State, rate: Array | None, most: int) -> tuple[State, Slot]:
    channels = clock.model.channels

    def add(clock: Clock, slot: Slot, hand: Hand) -> Slot:
        inside = hand.slots == hand.now
        rows = jnp.where(inside, slot.load[0].astype(jnp.int32) + jnp.cumsum(inside, dtype=jnp.int32) - 1, most)
        events = slot.events.at[rows].set(hand.events.T, mode="drop")
        left = slot.times.at[rows].set(clock.slots_left(hand), mode="drop")
        return Slot(_added(clock, slot.load, hand), events, left)

    shapes = len(load_names(clock.model)), (most, len(channels)), most
    hand = state.hand if rate is None else clock.hurried(state.hand, rate)
    hand, slot = clock.deal(hand, state.noise, 1, add, Slot(*(jnp.zeros(shape, jnp.float32) for shape in shapes)))
    pace = 1 if rate is None else jnp.maximum(rate, 1e-9)
    times = jnp.where(jnp.arange(most) < slot.load[0], clock.seconds * (1 - slot.times / pace), 0)
    return state._replace(hand=hand), Slot(slot.load, slot.events.at[:, channels.index("gap")].divide(pace), times)
