"""One stream's events, dealt out to consecutive slots of time.

A stream keeps a chunk of events in hand, each marked with the number of its slot. Time is a whole number of slots and
a fraction in 2^-32, whose sums are exact. So a stream does not drift, and is the same whatever the size of its chunks.
An event on the border of two slots is in the earlier one, as in `stats.to_slots`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jtraffic.engine.control.gradients import without_gradient
from jtraffic.engine.control.kinds import Kinship, Mark
from jtraffic.engine.control.uneven import while_needed
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import count, is_traced, require
from jtraffic.engine.request import check_model
from jtraffic.models.base import Model
from jtraffic.models.wrappers.scaled import mean_gap
from jtraffic.stats.slots import slot_width

Tally = TypeVar("Tally")

MOST_EVENTS = 2**24
"""The most that a slot may hold on average, since float32 counts no further."""

MOST_RATE = 2**16
"""The largest factor on the rate of one slot."""

_SHORTEST_CHUNK, _PIECE = 128, 4096
_UNIT = 2.0**32
_ROUNDING = 2.0**-22  # of a float32 gap in slots
_NO_GRADIENT = "loads in slots of time have no gradient with respect to the model; differentiate jt.generate instead"


class Hand(NamedTuple):
    """Where a stream stands. Numbers of slots wrap round, so only their differences count."""

    state: Any  # the model's, after the events in hand, as is the next
    position: Any
    events: Float[Array, "channels chunk"]
    slots: UInt32[Array, " chunk"]
    last_slot: UInt32[Array, ""]  # of the last event that was drawn
    time: tuple[UInt32[Array, ""], UInt32[Array, ""]]  # of that event, in whole slots and a fraction
    now: UInt32[Array, ""]  # the next slot to hand out


class Clock(eqx.Module):
    """A model, its plan for `chunk` events, and the width of a slot.

    A stream that has `room` for two chunks can draw early, when others with the same `mark` of their model do.
    """

    model: Model
    plan: Any
    seconds: float = eqx.field(static=True)
    chunk: int = eqx.field(static=True)
    mark: Mark | None = None
    room: int = eqx.field(static=True, default=1)

    def start(self, noise: Noise) -> Hand:
        room = self.room * self.chunk
        events, zero = jnp.zeros((len(self.model.channels), room), noise.dtype), jnp.uint32(0)
        before = jnp.full(room, 2**32 - 1, jnp.uint32)
        return Hand(self.model.start(self.plan, noise), noise.position, events, before, zero, (zero, zero), zero)

    def deal(
        self, hand: Hand, noise: Noise, slots: int, add: Callable[["Clock", Tally, Hand], Tally], tally: Tally
    ) -> tuple[Hand, Tally]:
        """Move on by so many slots, and `add` to the tally each chunk that reaches into them."""

        def falls_short(carry: tuple[Hand, Noise, Tally]) -> Array:
            return carry[0].last_slot - carry[0].now < slots

        def draw_more(clock: Clock, carry: tuple[Hand, Noise, Tally]) -> tuple[Hand, Noise, Tally]:
            hand = clock._drawn(*carry[:2])
            events = jnp.append(carry[0].events[:, clock.chunk :], hand.events, axis=1)
            numbers = jnp.append(carry[0].slots[clock.chunk :], hand.slots)
            return hand._replace(events=events, slots=numbers), carry[1], add(clock, carry[2], hand)

        def has_room(carry: tuple[Hand, Noise, Tally]) -> Array:
            return (carry[0].slots[self.chunk - 1] - carry[0].now).astype(jnp.int32) < slots

        clock = without_gradient(self, _NO_GRADIENT)
        kinship = None if self.mark is None else Kinship(lambda clock: clock.mark, has_room)
        hand, _, tally = while_needed(falls_short, draw_more, clock, (hand, noise, add(clock, tally, hand)), kinship)
        return hand._replace(now=hand.now + np.uint32(slots)), tally

    def _drawn(self, hand: Hand, noise: Noise) -> Hand:
        noise = dataclasses.replace(noise, position=hand.position)
        state, columns = self.model.advance(self.plan, hand.state, noise, self.chunk)
        if not self.model.endless:  # such a model makes a stream in one piece, so the next piece starts afresh
            state = self.model.start(self.plan, noise.after(self.chunk).fork(2**16))
        events = jnp.stack(columns).astype(hand.events.dtype)
        whole, parts = _in_slots(events[self.model.channels.index("gap")] / self.seconds)
        fractions = hand.time[1] + jnp.cumsum(parts)
        passed = hand.time[0] + jnp.cumsum(whole + (fractions < parts))
        slots, time = _numbered(passed, fractions, hand.now), (passed[-1], fractions[-1])
        return Hand(state, noise.after(self.chunk).position, events, slots, slots[-1], time, hand.now)

    def amounts(self, hand: Hand, by_label: bool = False) -> list[Float[Array, "_ chunk"]]:
        """What each event adds to a load: 1 to the count, and its value in each channel but the gap.

        With `by_label`, a text channel has a count for each label in place of a sum of their indices.
        """
        model, rows = self.model, [jnp.ones_like(hand.events[:1])]
        for name, values in zip(model.channels, hand.events[:, None], strict=True):
            if by_label and name in model.labels:
                rows.append((values == np.arange(len(model.labels[name]))[:, None]).astype(values.dtype))
            elif name != "gap":
                rows.append(values)
        return rows

    def hurried(self, hand: Hand, rate: Float[Array, ""]) -> Hand:
        """The hand with `rate` slots' worth of the stream in its next slot. All later events move up to follow them."""
        whole, part = rate.astype(jnp.uint32), (rate % 1 * _UNIT).astype(jnp.uint32)
        time = hand.time[0] + 1 - whole - (hand.time[1] < part), hand.time[1] - part
        slots = _numbered(*self._times(hand._replace(time=time)), hand.now)
        is_spent = (hand.slots - hand.now).astype(jnp.int32) < 0
        return hand._replace(time=time, slots=jnp.where(is_spent, hand.slots, slots), last_slot=slots[-1])

    def slots_left(self, hand: Hand) -> Float[Array, " chunk"]:
        """From each event of the next slot to that slot's end, in slots' worth of the stream."""
        passed, fractions = self._times(hand)
        return (hand.now + 1 - passed).astype(hand.events.dtype) - fractions.astype(hand.events.dtype) / _UNIT

    def _times(self, hand: Hand) -> tuple[UInt32[Array, " chunk"], UInt32[Array, " chunk"]]:
        """Of the events in hand, in whole slots and a fraction."""
        whole, parts = _in_slots(hand.events[self.model.channels.index("gap")] / self.seconds)
        fractions = hand.time[1] - parts.sum(dtype=jnp.uint32) + jnp.cumsum(parts)
        rises = jnp.cumsum(whole + (fractions < parts))
        return hand.time[0] - rises[-1] + rises, fractions


def _numbered(passed: Array, fractions: Array, now: UInt32[Array, ""]) -> UInt32[Array, " chunk"]:
    """The slots of events at these times. Those that a hurried slot has put before `now` belong to it."""
    slots = passed - (fractions == 0)
    return jnp.where(now - slots <= MOST_RATE, now, slots)


def _in_slots(gaps: Float[Array, " chunk"]) -> tuple[Array, Array]:
    """Gaps that are counted in slots, as whole numbers and fractions. NaN counts as very long, and a negative as 0."""
    gaps = jnp.where(jnp.isnan(gaps), 2.0**30, jnp.clip(gaps, 0, 2.0**30))
    gaps = jnp.where(abs(gaps - jnp.round(gaps)) <= _ROUNDING * gaps, jnp.round(gaps), gaps)
    # Even steps that divide a slot are made a little short, so that the last of each stays in it.
    divides = (abs(gaps * jnp.round(1 / gaps) - 1) <= _ROUNDING) & (gaps > 2.0**-16) & (gaps < 1)
    gaps = jnp.where(divides, gaps * (1 - 2 * _ROUNDING) - 1 / _UNIT, gaps)
    whole = jnp.floor(gaps)
    return whole.astype(jnp.uint32), jnp.round((gaps - whole) * _UNIT).astype(jnp.uint32)


def checked_seconds(model: Model, seconds: Any) -> float:
    """A user's width of a slot, for a model that has times."""
    check_model(model)
    advice = "give a series of loads a clock with jt.Slotted, or fit with --time, --gap or --interval"
    channels = ", ".join(model.channels)
    require("gap" in model.channels, f"slots of time need the channel gap, but there is only {channels}; {advice}")
    width = slot_width(seconds)
    events = events_per_slot(model, width) or 0
    require(events <= MOST_EVENTS, f"a slot of {width:g} s would hold {events:.3g} events; choose a narrower one")
    return width


def chunk_for(model: Model, length: int | None) -> int:
    """The fewest events that are worth drawing at a time. `length` is a user's, for a model that is not endless."""
    if not model.endless:
        return _PIECE if length is None else count("length", length, 1, 2**24)
    require(length is None, "length is only for a model that is not endless, and this one is")
    return model.granule << max(0, (_SHORTEST_CHUNK // model.granule).bit_length() - 1)


def events_per_slot(model: Model, seconds: float) -> float | None:
    """On average, or None if JAX is tracing the model."""
    if is_traced(model):
        return None
    with jax.core.eval_context():  # a caller's `jit` would otherwise trace the mean
        return seconds / mean_gap(model)


def load_channels(model: Model, by_label: bool) -> dict[str, int | None]:
    """The entries of a load after the count, each with the channel that it adds up, or None for a label."""
    entries: dict[str, int | None] = {}
    for at, name in enumerate(model.channels):
        if name != "gap":
            labels = model.labels.get(name, ()) if by_label else ()
            entries |= dict.fromkeys(f"{name}={label}" for label in labels) or {name: at}
    return entries


def load_names(model: Model, by_label: bool = False) -> tuple[str, ...]:
    """The names of all the entries of a load."""
    events = "events"
    while events in model.channels:
        events += "_"
    return events, *load_channels(model, by_label)
