"""Quantile tables whose values lie on a lattice, such as the ticks of a clock or the sectors of a disk."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jtraffic.engine.parameters import Constant, require
from jtraffic.marginals.hermite import CELLS
from jtraffic.marginals.table import Table, padding

KNOTS = 384
"""Tables are padded to a multiple of so many knots, so that those of different traces stack and share programs."""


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


class PaddedTable(TickedTable):
    """The default's table, in which all that differs between traces is data. A tick of 0 means no rounding.

    Its padding repeats the last value beyond the Gaussian's grid, and is not saved.
    """

    def __init__(self, cells: Any, values: Any, *fields: Any, **named: Any) -> None:
        if not isinstance(cells, Constant) and np.ndim(cells) == 1:
            cells, values = padding(cells, values, -len(cells) % KNOTS)
        super().__init__(cells, values, *fields, **named)

    def saved_fields(self) -> dict[str, Any]:
        fields = super().saved_fields()
        if fields["cells"].ndim > 1:
            return fields
        kept = fields["cells"] < CELLS
        return fields | {name: np.asarray(fields[name])[kept] for name in ("cells", "values")}

    def check(self) -> None:
        Table.check(self)
        require(self.lattice.shape == (2,) and np.asarray(self.lattice)[1] >= 0, "a lattice's tick cannot be negative")
