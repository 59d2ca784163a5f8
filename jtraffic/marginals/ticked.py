"""A quantile table whose values lie on a lattice, such as the ticks of a clock or the sectors of a disk."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jtraffic.engine.parameters import Constant, require
from jtraffic.marginals.table import Table


class TickedTable(Table):
    """A table rounded to `lattice[0]` plus a whole number of `lattice[1]`."""

    lattice: Constant = eqx.field(converter=Constant.of, kw_only=True)

    def _tick(self) -> Array:
        return self.lattice.value[1].astype(self.values.dtype)

    def _finish(self, value: Array) -> Array:
        origin, tick = self.lattice.value.astype(value.dtype)
        ticks = jnp.round((value - origin) / jnp.where(tick > 0, tick, 1))
        rounded = origin + (ticks if self.signed else jnp.maximum(ticks, 0)) * tick
        return jnp.where(tick > 0, rounded + (value - lax.stop_gradient(value)), value)

    def check(self) -> None:
        super().check()
        require(self.lattice.shape == (2,) and np.asarray(self.lattice)[1] > 0, "a lattice needs a positive tick")
