"""A quantile table: the law of a sample, in a few hundred knots."""

import dataclasses
import functools
import heapq
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jtraffic.engine.control.gradients import held
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Constant, constant, is_traced, numbers, parameter, require
from jtraffic.filtering.scores import Scores
from jtraffic.marginals import inverse
from jtraffic.marginals.base import Marginal
from jtraffic.marginals.grid import Grid
from jtraffic.marginals.hermite import CELLS, CENTRES, MASSES, REACH, WIDTH

_ATOM_SHARE = 0.003
_DISORDER = 0.1  # of a typical value, by which noise may put a typical one out of order
_DOUBT = 2  # factor on the mean of an average; between the halves of 24 traces, those under it were right to 20%
_GAIN_SCORES = np.linspace(-3.0, 3.0, 9)


class Table(Marginal):
    """A law given by its quantiles: Z runs in straight lines through `values`, and never leaves their range.

    Equal values make an atom, and knots in neighbouring cells a jump. Build one with `from_sample` or `jt.marginal`.

    An optimiser moves a table through `log_gains`, in proportion and whatever its unit: zero stays zero, an atom stays
    an atom, and weight decay leads back to the fitted law. `values` have a gradient only if the gains are held fixed.

    Args:
        cells: Where the knots are, rising, among 8,192 equal cells of the Gaussian from -8 to 8.
        values: The quantile at each knot, in the channel's unit.
        whole: Whether to round Z to whole numbers.
        signed: Whether Z may be negative.
        log_gains: Logarithms of factors on the values, at Gaussian scores from -3 to 3. Saving multiplies them in.
    """

    cells: Constant = constant()
    values: Float[Array, " knots"] = parameter(unit=lambda table: abs(table.values), trains=False)
    whole: bool = eqx.field(static=True, default=False)
    signed: bool = eqx.field(static=True, default=True)
    log_gains: Float[Array, " 9"] = parameter(default=(0.0,) * len(_GAIN_SCORES))

    @classmethod
    def from_sample(cls, sample: Any, *, knots: int = 256) -> "Table":
        """The sample's law, with its atoms exact, whole if it is whole, and never negative if it is not.

        An atom's probability is resolved to one cell, which is at most 0.0008. In a gradient each jump counts as a
        short ramp, since the true slope on an atom is zero.

        Args:
            sample: Values of the channel.
            knots: The most knots. They go where they cut the errors of value and probability most.

        Raises:
            InputError: If the sample is empty.
        """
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

    def why_no_density(self) -> None:
        return None

    def scores(self, values: Float[Array, " events"], log_slopes: Float[Array, " events"]) -> Scores:
        """Moving a heavy atom either way makes its values impossible, so the likelihood peaks where it stands.

        To a step of any useful size, so does a tight cluster. Whatever would move either, other than 0, therefore gets
        no slope: its knots, the gains round it, and the values.
        """
        cells, knots = lax.stop_gradient(self._knots())
        places = (jnp.minimum(cells, CELLS - 1) + 0.5) * WIDTH - REACH
        is_heavy = inverse.on_heavy_atoms(places, knots)
        is_pinned = (is_heavy | inverse.on_clusters(places, knots)) & (knots != 0)
        reach = jax.jacfwd(self._log_gains_at_knots)(self.log_gains)
        gains = held(jnp.any((reach > 0) & is_pinned[:, None], axis=0), self.log_gains)
        knots = held(is_pinned, dataclasses.replace(self, log_gains=gains)._knots()[1])
        seen = (held(is_pinned.any(), each) for each in (values, log_slopes))
        return inverse.of_table(places, knots, is_heavy, self._tick(), *seen)

    def padded(self, knots: int) -> "Table":
        """The same law with this many knots, so that tables of different sizes stack and share compiled code."""
        if knots == len(self.values):
            return self
        cells, values = padding(self.cells, self.values, knots - len(self.values))
        return dataclasses.replace(self, cells=cells, values=values)

    def saved_fields(self) -> dict[str, Any]:
        fields = super().saved_fields()
        return fields | {"values": self._gained()} if fields.pop("log_gains").any() else fields

    def _gained(self) -> Float[Array, " knots"]:
        return _times(self.values, jnp.exp(self._log_gains_at_knots(self.log_gains)))

    def _log_gains_at_knots(self, log_gains: Float[Array, " 9"]) -> Float[Array, " knots"]:
        """All knots of an atom take the gain of its first, so it stays flat."""
        dtype, first = self.values.dtype, jnp.append(True, self.values[1:] != self.values[:-1])
        scores = lax.cummax(jnp.where(first, self.cells.value.astype(dtype), 0)) * WIDTH - REACH
        return jnp.interp(scores, _GAIN_SCORES.astype(dtype), log_gains)

    def _knots(self) -> tuple[Float[Array, " knots"], Float[Array, " knots"]]:
        """The cells and the values as they act."""
        values = self._gained()
        values = jnp.sort(values if self.signed else jnp.where(values < 0, 0, values))
        return jnp.round(self.cells.value).astype(values.dtype), values

    def _at_centres(self) -> Float[Array, " cells"]:
        return jnp.interp(jnp.arange(CELLS, dtype=self.values.dtype), *self._knots())

    def _tick(self) -> Float[Array, ""]:
        """The step to which values are rounded, or 0."""
        return jnp.asarray(self.whole, self.values.dtype)

    def _finish(self, value: Array) -> Array:
        if not self.whole:
            return value
        return lax.round(value, lax.RoundingMethod.TO_NEAREST_EVEN) + (value - lax.stop_gradient(value))

    def check_arithmetic(self) -> None:
        """Arithmetic on models goes knot by knot, which is sound only if they keep their order and their places."""
        if is_traced(self) or self.values.ndim > 1 or not np.ptp(abs(np.asarray(self.cells.signs))):
            return
        cells, values = np.asarray(self.cells), np.asarray(self.values)
        used, advice = values[cells < CELLS], "add it only to the leaves that jt.trainable(model) marks"
        is_ordered = np.median(abs(np.sort(used) - used)) <= _DISORDER * np.median(abs(used))
        require(is_ordered, f"noise has scrambled a table's values, which are in its channel's own unit; {advice}")
        lowest = np.maximum.accumulate(self.cells.floors())
        own, most = (MASSES @ np.interp(np.arange(CELLS), at, np.sort(values) - values.min()) for at in (cells, lowest))
        advice = "fit their traces together, or refit one on the other's with init="
        require(most <= _DOUBT * own, f"this is an average of fits whose tables are too unlike to average; {advice}")

    def check(self) -> None:
        require(self.values.ndim == 1 and self.cells.shape == self.values.shape, "a table needs a cell for each value")
        require(self.values.size > 1 and np.all(np.diff(self.cells) > 0), "a table's cells must rise")


def padding(cells: Any, values: Any, more: int) -> tuple[np.ndarray, np.ndarray]:
    """With so many more knots, which repeat the last value beyond the Gaussian's grid."""
    beyond = max(np.max(np.asarray(cells)), CELLS) + 1 + np.arange(more)
    return np.append(cells, beyond), np.append(values, np.full(len(beyond), np.max(np.asarray(values))))


@jax.custom_jvp
def _times(values: Array, gains: Array) -> Array:
    return values * gains


@functools.partial(_times.defjvp, symbolic_zeros=True)
def _differentiate(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """Give the gradient to the gains, and to the values only if the gains are held fixed.

    An optimiser that is handed a whole model would otherwise move the values in steps of their own unit, such as
    seconds.
    """
    (values, gains), (of_values, of_gains) = primals, tangents
    if not isinstance(of_gains, SymbolicZero):
        return values * gains, values * of_gains
    return values * gains, jnp.zeros_like(values) if isinstance(of_values, SymbolicZero) else of_values * gains


def _atoms(ordered: np.ndarray, knots: int) -> np.ndarray:
    """Choose the values that get a flat step: all if there are few, and else the commonest.

    Each such atom takes up to four knots.
    """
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
