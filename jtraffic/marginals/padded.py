"""The default's quantile table, in which everything that differs between traces is data."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jtraffic.engine.parameters import Constant, require
from jtraffic.marginals.hermite import CELLS
from jtraffic.marginals.table import Table

KNOTS = 384
"""Tables are padded to a multiple of so many knots, so that those of different traces stack and share programs."""


class PaddedTable(Table):
    """A table that is rounded to `lattice[0]` plus a whole number of `lattice[1]`, unless that tick is 0.

    Its padding repeats the last value beyond the Gaussian's grid, and is not saved.
    """

    lattice: Constant = eqx.field(converter=Constant.of, kw_only=True)

    def __init__(
        self,
        cells: Any,
        values: Any,
        whole: bool = False,
        signed: bool = True,
        log_gains: Any = (0.0,) * 9,
        *,
        lattice: Any,
    ) -> None:
        if not isinstance(cells, Constant) and np.ndim(cells) == 1:
            missing = -len(cells) % KNOTS
            cells = np.append(cells, max(np.max(cells), CELLS) + 1 + np.arange(missing))
            values = np.append(values, np.full(missing, np.max(values)))
        self.cells, self.values, self.log_gains, self.lattice = cells, values, log_gains, lattice
        self.whole, self.signed = whole, signed

    def _tick(self) -> Array:
        return self.lattice.value[1].astype(self.values.dtype)

    def _finish(self, value: Array) -> Array:
        origin, tick = self.lattice.value.astype(value.dtype)
        ticks = jnp.round((value - origin) / jnp.where(tick > 0, tick, 1))
        rounded = origin + (ticks if self.signed else jnp.maximum(ticks, 0)) * tick
        return jnp.where(tick > 0, rounded + (value - lax.stop_gradient(value)), value)

    def saved_fields(self) -> dict[str, Any]:
        fields = super().saved_fields()
        if fields["cells"].ndim > 1:
            return fields
        kept = fields["cells"] < CELLS
        return fields | {name: np.asarray(fields[name])[kept] for name in ("cells", "values")}

    def check(self) -> None:
        super().check()
        require(self.lattice.shape == (2,) and np.asarray(self.lattice)[1] >= 0, "a lattice's tick cannot be negative")
