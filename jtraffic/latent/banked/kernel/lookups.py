"""A texture's tables, laid out so that a look-up takes as few instructions as it can."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jtraffic.engine.xla.lookup import take
from jtraffic.latent.textured.kernel.network import FINE
from jtraffic.latent.textured.reference import REACH
from jtraffic.latent.textured.texture import Tables, cell_width


class Rows(NamedTuple):
    """The rows of a table, end to end. `firsts` has the place at which each starts.

    The entries are padded to a power of two. A mask then shows the compiler that a place is in range, and it drops
    its own two comparisons.
    """

    entries: Int[Array, " places"]
    firsts: Int[Array, "rows 1"]

    @classmethod
    def of(cls, table: Int[Array, "rows columns"]) -> "Rows":
        entries = jnp.pad(table.ravel(), (0, (1 << table.size.bit_length()) - table.size))
        return cls(entries, jnp.asarray(np.arange(len(table), dtype=np.int32)[:, None] * table.shape[1]))

    def at(self, places: Int[Array, "..."]) -> Int[Array, "..."]:
        return take(self.entries, places & len(self.entries) - 1)


class Lookups(NamedTuple):
    """What the kernel looks up.

    Attributes:
        values: The value of each cell, for each channel that has a total.
        events: For each channel, a word for each cell, with its score in the upper half and its rank in the lower.
        limits: At each `grid_step` of an amount, the cell that reaches it, and then the highest score that fits it.
    """

    values: Rows
    events: list[Rows]
    limits: Rows

    @classmethod
    def of(cls, tables: Tables) -> "Lookups":
        totals, cells = len(tables.cells), tables.meanings.shape[1]
        values, ranks, scores = jnp.split(tables.meanings, [totals, totals + len(tables.layers.output)])
        allowed = jnp.where(tables.cells == tables.cells[:, -1:], cells, tables.cells + 1)
        limits = jnp.concatenate([tables.cells, allowed * cell_width(cells) - REACH * FINE - 1])
        return cls(Rows.of(values), [Rows.of(words[None]) for words in scores << 16 | ranks], Rows.of(limits))
