"""A channel that is a portion of another, such as the cached tokens of a prompt."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jtraffic.engine import simulated
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Constant, constant, require
from jtraffic.engine.process import Columns, to_correlation, whole_lags
from jtraffic.filtering.events import Events
from jtraffic.models.wrappers.base import Reversible


class Portion(Reversible):
    """The inner model's channel `part` is a fraction from 0 to 1, which this multiplies by the channel `whole`.

    If `tick` is not 0, the product is rounded to the nearest multiple of it that is not over the whole. The part's mean
    and variance, and all correlations, are measured on streams of a fixed key.
    """

    tick: Constant = constant()
    part: str = eqx.field(static=True)
    whole: str = eqx.field(static=True)

    def prepare(self, steps: int) -> tuple[Any, Array]:
        return self.model.prepare(steps), self.tick.value

    def start(self, plan: tuple[Any, Array], noise: Noise) -> Any:
        return self.model.start(plan[0], noise)

    def advance(self, plan: tuple[Any, Array], state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        state, columns = self.model.advance(plan[0], state, noise, steps)
        index = self.channels.index(self.part)
        return state, (*columns[:index], self._part(plan[1], columns), *columns[index + 1 :])

    def _part(self, tick: Array, columns: Sequence[Array] | Array) -> Array:
        fraction, whole = (columns[self.channels.index(name)] for name in (self.part, self.whole))
        exact, step = jnp.clip(fraction, 0, 1) * whole, jnp.where(tick > 0, tick, 1).astype(whole.dtype)
        rounded = jnp.minimum(jnp.round(exact / step), jnp.floor(whole / step)) * step
        # The second term is 0, and passes on the gradient that rounding would lose.
        return jnp.where(tick > 0, jax.lax.stop_gradient(rounded) + (exact - jax.lax.stop_gradient(exact)), exact)

    def undo(self, events: Events) -> Events:
        index, whole = self.channels.index(self.part), events.values[:, self.channels.index(self.whole)]
        whole = jnp.where(whole > 0, whole, 1)
        shares = events.values[:, index] / whole
        return events.with_channel(index, shares, jnp.where((shares > 0) & (shares < 1), -jnp.log(whole), 0))

    @jax.jit
    def mean(self) -> Float[Array, " channels"]:
        part = self._part(self.tick.value, simulated.streams(self.model))
        return self.model.mean().at[self.channels.index(self.part)].set(part.mean())

    @jax.jit
    def variance(self) -> Float[Array, " channels"]:
        part = self._part(self.tick.value, simulated.streams(self.model))
        return self.model.variance().at[self.channels.index(self.part)].set(part.var())

    def correlation(self, lags: Any) -> Float[Array, "lags channels channels"]:
        lags = whole_lags(lags)
        return self._correlation(jnp.asarray(lags), simulated.needs_drivers(lags))

    @eqx.filter_jit
    def _correlation(self, lags: Array, distant: bool) -> Array:
        inner = simulated.streams(self.model)
        series = inner.at[self.channels.index(self.part)].set(self._part(self.tick.value, inner))
        drivers = simulated.Drivers(inner, self.model.correlation(lags)) if distant else None
        return to_correlation(simulated.correlation(series, lags, drivers), jnp.ones(len(series), series.dtype), lags)

    def summary(self) -> str:
        return f"{self.model.summary()}; {self.part} is a portion of {self.whole}"

    def check(self) -> None:
        known = self.part != self.whole and {self.part, self.whole} <= set(self.channels)
        require(known, "a portion needs two different channels of the model")
        require(self.tick.shape == () and np.asarray(self.tick) >= 0, "a portion's tick must be 0 or more")
