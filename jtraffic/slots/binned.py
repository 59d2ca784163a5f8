"""Loads in bulk. A model's slots are themselves a model, so the engine and the writers serve them unchanged."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Key

from jtraffic.engine import request, simulated
from jtraffic.engine.generate import generate
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import count
from jtraffic.engine.process import Columns, whole_lags
from jtraffic.engine.promotion import standard_promotion
from jtraffic.models.base import Model
from jtraffic.naming.spans import Span
from jtraffic.slots.clock import Clock, Hand, checked_seconds, chunk_for, events_per_slot, load_channels, load_names
from jtraffic.slots.instant import from_instant

_EVENTS_A_TURN, _STREAMS_A_TURN = 2**16, 32  # a few streams draw long chunks, which keeps the texture's lanes full
_MEASURED = 1024  # slots in each of the streams on which variances and correlations are measured


class Binned(Model):
    """A step for each slot: `gap` is its width in `seconds`, and the other channels are the load of `source` in it."""

    source: Model
    seconds: float = eqx.field(static=True)
    chunk: int = eqx.field(static=True)
    by_label: bool = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, seconds: Any, streams: int, slots: int, by_label: bool = False) -> "Binned":
        """With chunks that suit so many streams and slots."""
        seconds = checked_seconds(model, seconds)
        events = slots * (events_per_slot(model, seconds) or 0)
        chunk = chunk_for(model, None)
        most = min(events / 8, _EVENTS_A_TURN / min(streams, _STREAMS_A_TURN)) if model.endless else 4 * events
        while 2 * chunk <= min(most, 2**22):
            chunk *= 2
        return cls(from_instant(model), seconds, chunk, by_label)

    @property
    def channels(self) -> tuple[str, ...]:  # type: ignore[override]
        return "gap", *load_names(self.source, self.by_label)

    @property
    def granule(self) -> int:
        """The events' noise does not go by slots, so any number of slots can be made at a time."""
        return 1

    def prepare(self, steps: int) -> Clock:
        return Clock(self.source, self.source.prepare(self.chunk), self.seconds, self.chunk)

    def start(self, plan: Clock, noise: Noise) -> Hand:
        return plan.start(noise)

    def advance(self, plan: Clock, state: Hand, noise: Noise, steps: int) -> tuple[Hand, Columns]:
        def add(clock: Clock, loads: Array, hand: Hand) -> Array:
            rows = jnp.minimum(hand.slots - hand.now, steps).astype(jnp.int32)
            return loads.at[rows].add(jnp.concatenate(clock.amounts(hand, self.by_label)).T, mode="drop")

        state, loads = plan.deal(state, noise, steps, add, jnp.zeros((steps, len(self.channels) - 1), noise.dtype))
        return state, (jnp.full_like(loads[:, 0], self.seconds), *loads.T)

    def mean(self) -> Float[Array, " channels"]:
        """In the long run of a stream whose mean gap is the model's. The count of a label is not known, and NaN."""
        means, gap = self.source.mean(), self.source.channels.index("gap")
        each = [jnp.nan if at is None else means[at] for at in load_channels(self.source, self.by_label).values()]
        return self.seconds * jnp.array([means[gap], 1, *each]) / means[gap]

    @jax.jit
    def variance(self) -> Float[Array, " channels"]:
        return simulated.streams(self, length=_MEASURED).var(axis=(1, 2))

    def correlation(self, lags: Any) -> Float[Array, "lags channels channels"]:
        return simulated.of_channels(simulated.streams(self, length=_MEASURED), jnp.asarray(whole_lags(lags)))

    def summary(self) -> str:
        return f"load per slot of {self.seconds:.4g} s: {self.source.summary()}"


@standard_promotion
def generate_slots(
    model: Model,
    key: Key[Array, ""],
    *,
    streams: int = 1,
    slots: int,
    seconds: Span = 1.0,
    first: int = 0,
    mesh: Mesh | None = None,
) -> Float[Array, "streams slots channels"]:
    """The streams of `generate`, added up in slots of time. Works under `jit` and `vmap`.

    Args:
        model: A source with the channel `gap`. One that is not `endless` is drawn in long independent pieces.
        key: One JAX key.
        streams: How many streams to make.
        slots: Slots in each.
        seconds: The width of a slot. An event on the border of two slots is in the earlier one.
        first: The number of the first stream. It may be traced.
        mesh: Devices that share the streams, which must divide evenly among them.

    Returns:
        An array of shape (streams, slots, channels). A slot has its count of events, and then the total of each channel
        but the gap, in the model's order.

    Raises:
        InputError: If the model has no gaps, or an argument is out of range.

    Example:
        >>> import jax, jtraffic as jt
        >>> model = jt.mmpp(rates=[10, 100], switching=[[0, 0.5], [2, 0]])
        >>> jt.generate_slots(model, jax.random.key(0), streams=4, slots=60, seconds=1.0).shape
        (4, 60, 1)
    """
    streams, slots = count("streams", streams, 1, request.MAX_STREAMS), count("slots", slots, 1, request.MAX_LENGTH)
    binned = Binned.of(model, seconds, streams, slots)
    return generate(binned, key, streams=streams, length=slots, first=first, mesh=mesh)[..., 1:]
