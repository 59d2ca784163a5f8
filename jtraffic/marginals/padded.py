"""The default's quantile table, in which everything that differs between traces is data."""

from typing import Any

import numpy as np

from jtraffic.engine.parameters import Constant, require
from jtraffic.marginals.hermite import CELLS
from jtraffic.marginals.table import Table, padding
from jtraffic.marginals.ticked import TickedTable

KNOTS = 384
"""Tables are padded to a multiple of so many knots, so that those of different traces stack and share programs."""


class PaddedTable(TickedTable):
    """A table that is rounded to `lattice[0]` plus a whole number of `lattice[1]`, unless that tick is 0.

    Its padding repeats the last value beyond the Gaussian's grid, and is not saved.
    """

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
            cells, values = padding(cells, values, -len(cells) % KNOTS)
        self.cells, self.values, self.log_gains, self.lattice = cells, values, log_gains, lattice
        self.whole, self.signed = whole, signed

    def saved_fields(self) -> dict[str, Any]:
        fields = super().saved_fields()
        if fields["cells"].ndim > 1:
            return fields
        kept = fields["cells"] < CELLS
        return fields | {name: np.asarray(fields[name])[kept] for name in ("cells", "values")}

    def check(self) -> None:
        Table.check(self)
        require(self.lattice.shape == (2,) and np.asarray(self.lattice)[1] >= 0, "a lattice's tick cannot be negative")
