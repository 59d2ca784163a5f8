"""How much of each quantity every block of events holds: a cascade whose splits were learned from a trace."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jtraffic.engine.parameters import Constant, Part, constant, require

BRANCHES = 8
"""The parts into which each level splits a stretch."""

CHOICES = 4
"""The splits among which a stretch draws: its own, and those of similar stretches."""

EVEN = 300
"""A part's rate over its parent's is (code / EVEN)², so three digits hold both a spike and a lull."""


Draw = Callable[[Any, Any], Any]
"""Gives a random 31-bit number for each epoch and use, and the same one whenever it is asked again."""


class Splits(NamedTuple):
    """An envelope's arrays, with quantities first and the library's rows end to end."""

    blocks: Int[Array, ""]
    top_rates: Float[Array, "quantities top"]
    top_splits: Int[Array, " top"]
    factors: Float[Array, "quantities splits*branches"]
    next_splits: Int[Array, " splits*branches"]
    choices: Int[Array, " splits*choices"]


class Envelope(Part):
    """A ring of `blocks` blocks, which a stream goes round once in each epoch, from a fresh random place.

    The ring is cut into stretches of `BRANCHES ** depth` blocks, whose mean rates are `top_rates`. Each stretch names
    a split in the library, and takes one of that split's `choices` at random. The split gives its parts' rates as
    `shares`, and names the split of each part in turn. A block is thus a function of its place and a seed alone.
    """

    blocks: Constant = constant()
    top_rates: Constant = constant()
    top_splits: Constant = constant()
    shares: Constant = constant()
    next_splits: Constant = constant()
    choices: Constant = constant()
    depth: int = eqx.field(static=True)

    def prepare(self, read: Callable[[Constant], Any] = lambda field: field.value) -> Splits:
        """With `np.asarray` for `read` the arrays are NumPy's, which the functions below take too."""

        def indices(field: Constant) -> Array:
            return read(field).astype(np.int32).ravel()

        roots = read(self.shares).astype(np.float32).reshape(-1, self.top_rates.shape[1]).T * (1 / EVEN)
        top = indices(self.blocks)[0], read(self.top_rates).astype(np.float32).T, indices(self.top_splits)
        return Splits(*top, roots * roots, indices(self.next_splits), indices(self.choices))

    def check(self) -> None:
        require(type(self.depth) is int and 0 <= self.depth <= 8, "an envelope's depth must be from 0 to 8")
        top, splits = self.top_rates.shape[0], self.shares.shape[0]
        blocks = np.asarray(self.blocks)
        require(blocks.shape == () and 1 <= blocks <= top * BRANCHES**self.depth, "an envelope has too few stretches")
        shapes = self.top_splits.shape, self.shares.shape, self.next_splits.shape, self.choices.shape
        expected = (top,), (splits, BRANCHES, self.top_rates.shape[1]), (splits, BRANCHES), (splits, CHOICES)
        require(shapes == expected, "an envelope's library does not fit its stretches")
        named = np.concatenate([np.ravel(field) for field in (self.top_splits, self.next_splits, self.choices)])
        require(named.min() >= 0 and named.max() < splits, "an envelope names a split that it lacks")


def block_rates(plan: Splits, depth: int, draw: Draw, counts: Any, *, turning: bool = True) -> Any:
    """Each quantity's mean for an event of the blocks that are `counts` past the start of an epoch."""
    epochs = counts // plan.blocks
    places = (counts + turning * draw(epochs, 0 * epochs) % plan.blocks) % plan.blocks
    stretch = places // BRANCHES**depth
    rates, split = plan.top_rates[:, stretch], plan.top_splits[stretch]
    for level in range(depth, 0, -1):
        choice = draw(epochs, stretch * 16 + level) % CHOICES
        stretch = places // BRANCHES ** (level - 1)
        part = plan.choices[split * CHOICES + choice] * BRANCHES + stretch % BRANCHES
        rates, split = rates * plan.factors[:, part], plan.next_splits[part]
    return rates
