"""A quantile table: the law of a sample, in a few hundred knots."""

import heapq
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.marginals.base import Marginal
from jtraffic.marginals.grid import Grid
from jtraffic.marginals.hermite import CELLS, CENTRES, MASSES
from jtraffic.parameters import numbers, parameter, require

_ATOM_SHARE = 0.003


class Table(Marginal):
    """Z runs in straight lines through `values`, placed at `cells` of the Gaussian's grid.

    Equal values make an atom, and knots in neighbouring cells a jump. Z never leaves the range of the values. They are
    sorted before use, so a step of an optimiser leaves a valid table; the cells are not parameters.
    """

    cells: Float[Array, " knots"] = parameter()
    values: Float[Array, " knots"] = parameter()
    whole: bool = eqx.field(static=True, default=False)
    signed: bool = eqx.field(static=True, default=True)

    @classmethod
    def from_sample(cls, sample: Any, *, knots: int = 256) -> "Table":
        """The sample's law, with its atoms exact, whole if it is whole, and never negative if it is not."""
        ordered = np.sort(numbers("the sample", sample))
        require(len(ordered), "the sample is empty")
        levels = scipy.special.ndtr(CENTRES) * len(ordered)
        seen = ordered[np.minimum(levels.astype(np.int64), len(ordered) - 1)]
        atoms = _atoms(ordered, knots)
        on_atom = np.isin(seen, atoms)
        quantiles = np.where(on_atom, seen, np.interp(levels - 0.5, np.arange(len(ordered)), ordered))
        borders = np.flatnonzero((np.diff(quantiles) > 0) & (on_atom[1:] | on_atom[:-1]))
        cells = _refine(quantiles, np.unique([0, *borders, *(borders + 1), CELLS - 1]), knots)
        return cls(cells, quantiles[cells], bool(np.all(ordered == np.round(ordered))), bool(ordered[0] < 0))

    def prepare(self) -> Grid:
        return Grid.through(self._at_centres())

    def sample(self, plan: Grid, gaussian: Float[Array, " steps"], noise: Noise) -> Float[Array, " steps"]:
        return self._finish(plan(gaussian))

    def cell_means(self, power: int = 1) -> Float[Array, " cells"]:
        return self._finish(self._at_centres()) ** power

    def _at_centres(self) -> Float[Array, " cells"]:
        cells = jnp.round(self.cells)
        values = jnp.sort(self.values if self.signed else jnp.where(self.values < 0, 0, self.values))
        return jnp.interp(jnp.arange(CELLS, dtype=values.dtype), cells, values)

    def _finish(self, value: Array) -> Array:
        if not self.whole:
            return value
        return lax.round(value, lax.RoundingMethod.TO_NEAREST_EVEN) + (value - lax.stop_gradient(value))

    def check(self) -> None:
        require(self.cells.ndim == 1 and self.cells.shape == self.values.shape, "a table needs a cell for each value")
        require(self.cells.size > 1 and np.all(np.diff(self.cells) > 0), "a table's cells must rise")


def _atoms(ordered: np.ndarray, knots: int) -> np.ndarray:
    """Every value if there are few, and else the commonest. An atom takes up to four knots."""
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf))
    counts = np.diff(starts, append=len(ordered))
    if len(starts) <= min(knots // 2, len(ordered) / 3):
        return ordered[starts]
    common = np.flatnonzero(counts >= max(3, _ATOM_SHARE * len(ordered)))
    return ordered[starts[common[np.argsort(-counts[common], kind="stable")[: knots // 6]]]]


def _refine(quantiles: np.ndarray, cells: np.ndarray, knots: int) -> np.ndarray:
    """Split the worst piece until the knots run out. A piece is judged by its errors of probability and of value."""
    spread = MASSES @ abs(quantiles - quantiles[CELLS // 2]) or 1.0
    levels = np.cumsum(MASSES)

    def judge(low: int, high: int) -> tuple[float, int, int, int]:
        piece = slice(low, high + 1)
        line = np.linspace(quantiles[low], quantiles[high], high - low + 1)
        if high - low < 2 or line[0] == line[-1]:
            return 0.0, low, high, low
        of_value = abs(line - quantiles[piece]) / spread
        of_level = abs(np.interp(quantiles[piece], line, levels[piece]) - levels[piece])
        error = of_value * (MASSES[piece].sum() + 1e-6) + of_level / 4
        return -error[1:-1].max(), low, high, low + 1 + int(error[1:-1].argmax())

    pieces = [judge(low, high) for low, high in zip(cells[:-1], cells[1:], strict=True)]
    heapq.heapify(pieces)
    while len(pieces) + 1 < knots and pieces[0][0] < -1e-7:
        _, low, high, split = heapq.heappop(pieces)
        heapq.heappush(pieces, judge(low, split))
        heapq.heappush(pieces, judge(split, high))
    return np.sort([0, *(piece[2] for piece in pieces)])
