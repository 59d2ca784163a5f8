"""Load per slot, as a sequence of events."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.models.base import Model
from jtraffic.parameters import require
from jtraffic.process import Columns, whole_lags
from jtraffic.stats.slots import slot_width


class Slotted(Model):
    """A one-channel model of `load`, with a clock: `gap` is always `slot` seconds, and `size` is the slot's load."""

    load: Model
    slot: float = eqx.field(static=True, converter=slot_width)

    def __check_init__(self) -> None:
        single = isinstance(self.load, Model) and len(self.load.channels) == 1
        require(single, "Slotted takes a model with one channel, the load per slot")

    @property
    def channels(self) -> tuple[str, ...]:  # type: ignore[override]
        return "gap", "size"

    @property
    def endless(self) -> bool:
        return self.load.endless

    @property
    def granule(self) -> int:
        return self.load.granule

    def prepare(self, steps: int) -> Any:
        return self.load.prepare(steps)

    def start(self, plan: Any, noise: Noise) -> Any:
        return self.load.start(plan, noise)

    def advance(self, plan: Any, state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        state, (load,) = self.load.advance(plan, state, noise, steps)
        return state, (jnp.full_like(load, self.slot), load)

    def mean(self) -> Float[Array, " 2"]:
        return jnp.pad(self.load.mean(), (1, 0), constant_values=self.slot)

    def variance(self) -> Float[Array, " 2"]:
        return jnp.pad(self.load.variance(), (1, 0))

    def correlation(self, lags: Any) -> Float[Array, "lags 2 2"]:
        lags = whole_lags(lags)
        return jnp.pad(self.load.correlation(lags), ((0, 0), (1, 0), (1, 0))).at[:, 0, 0].set(lags == 0)

    def summary(self) -> str:
        return f"load per slot of {self.slot:.4g} s: {self.load.summary()}"
