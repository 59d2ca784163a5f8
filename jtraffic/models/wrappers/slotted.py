"""Load per slot, as a sequence of events."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import require
from jtraffic.engine.process import Columns, Process, whole_lags
from jtraffic.filtering.events import Events
from jtraffic.models.base import Model
from jtraffic.models.wrappers.base import Reversible
from jtraffic.stats.slots import slot_width


class Slotted(Reversible):
    """A one-channel `model` of load, with a clock: `gap` is always `slot` seconds, and `size` is the slot's load.

    Args:
        model: A model with one channel.
        slot: The width of a slot, in seconds.

    Raises:
        InputError: If the model has several channels, or the width is not positive.
    """

    slot: float = eqx.field(static=True, converter=slot_width)

    def __check_init__(self) -> None:
        single = isinstance(self.model, Model) and len(self.model.channels) == 1
        require(single, "Slotted takes a model with one channel, the load per slot")

    @property
    def channels(self) -> tuple[str, ...]:  # type: ignore[override]
        return "gap", "size"

    def map_cores(self, change: Callable[[Process], Any]) -> Any:
        return change(self)  # it takes nothing but a true model

    def advance(self, plan: Any, state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        state, (load,) = self.model.advance(plan, state, noise, steps)
        return state, (jnp.full_like(load, self.slot), load)

    def undo(self, events: Events) -> Events:
        return events._replace(values=events.values[:, 1:], log_slopes=events.log_slopes[:, 1:])

    def mean(self) -> Float[Array, " 2"]:
        return jnp.pad(self.model.mean(), (1, 0), constant_values=self.slot)

    def variance(self) -> Float[Array, " 2"]:
        return jnp.pad(self.model.variance(), (1, 0))

    def correlation(self, lags: Any) -> Float[Array, "lags 2 2"]:
        lags = whole_lags(lags)
        return jnp.pad(self.model.correlation(lags), ((0, 0), (1, 0), (1, 0))).at[:, 0, 0].set(lags == 0)

    def summary(self) -> str:
        return f"load per slot of {self.slot:.4g} s: {self.model.summary()}"
