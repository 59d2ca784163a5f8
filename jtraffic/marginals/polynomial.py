"""A polynomial of the Gaussian."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import hermite_e, polynomial
from scipy.special import ndtr, ndtri

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import count, is_traced, numbers, parameter, require
from jtraffic.filtering.scores import Scores
from jtraffic.marginals import inverse, scipy_laws
from jtraffic.marginals.base import Marginal
from jtraffic.marginals.hermite import CENTRES, MASSES

MAX_DEGREE = 20
_POINTS = 100_000
_FAR = 38.0  # a Gaussian's tail beyond this underflows in float64


class Polynomial(Marginal):
    """Z = Σ coefficients[k]·Y^k, clipped to [low, high] where those are given.

    The fastest marginal, and smooth. It fails on heavy tails and blurs atoms: use a table for those.

    It need not be monotone: `pdf`, `cdf` and `sf` sum over every root. The closed forms include the clipping, whose
    atoms `pdf` omits.

    Args:
        coefficients: In the channel's unit, from the constant term up. `from_quantiles` fits them.
        low: A floor on the values.
        high: A ceiling.
    """

    coefficients: Float[Array, " degree+1"] = parameter(unit=lambda law: law._units())
    low: float | None = eqx.field(static=True, default=None)
    high: float | None = eqx.field(static=True, default=None)

    @classmethod
    def from_quantiles(
        cls,
        distribution: Any,
        *,
        degree: int = 5,
        tail: float | None = None,
        low: float | None = None,
        high: float | None = None,
    ) -> "Polynomial":
        """The least-squares polynomial through a Q-Q plot, at points evenly spaced in probability.

        It warns if the result is not monotone.

        Args:
            distribution: A SciPy distribution, or a sample.
            degree: From 1 to 20.
            tail: Spread as many points again over the upper half, evenly in the Gaussian, out to this chance of being
                exceeded. Errors above the median then count relative to the value.
            low: A floor on the values: by default the law's support, or 0 for a sample that is never negative.
            high: A ceiling, likewise. Pass an infinity for no clipping.

        Raises:
            InputError: If the degree or the tail is out of range.
        """
        degree = count("degree", degree, 1, MAX_DEGREE)
        valid = tail is None or (isinstance(tail, float | np.floating) and 1e-15 <= tail < 0.5)
        require(valid, f"tail is a chance of being exceeded, from 1e-15 to under 0.5, not {tail!r}")
        scores, values, support = _q_q_plot(distribution, tail)
        low, high = (float(end if given is None else given) for given, end in zip((low, high), support, strict=True))
        require(low < high, f"low must be under high, but they are {low} and {high}")
        if np.ptp(values) == 0:
            coefficients = values[:1]
        else:
            typical = np.median(abs(values[: len(values) // 2])) or abs(values).mean()
            weights = None if tail is None else 1 / np.maximum(abs(values), typical)
            degree = min(degree, len(np.unique(scores)) - 1)
            coefficients = hermite_e.herme2poly(hermite_e.hermefit(scores, values, degree, w=weights))
        fitted = cls(coefficients, *(end if np.isfinite(end) else None for end in (low, high)))
        fitted._warn_if_falling()
        return fitted

    def __call__(self, gaussian: Float[Array, "..."]) -> Float[Array, "..."]:
        value = jnp.full_like(gaussian, self.coefficients[-1])
        for degree in range(len(self.coefficients) - 2, -1, -1):
            value = value * gaussian + self.coefficients[degree]
        return jnp.clip(value, self.low, self.high)

    def sample(self, plan: None, gaussian: Float[Array, " steps"], noise: Noise) -> Float[Array, " steps"]:
        return self(gaussian)

    def cell_means(self, power: int = 1) -> Float[Array, " cells"]:
        return self(jnp.asarray(CENTRES, self.coefficients.dtype)) ** power

    def why_no_density(self) -> str | None:
        return "its polynomial is not monotone" if not is_traced(self) and inverse.turns(self._steps()) else None

    def scores(self, values: Float[Array, " events"], log_slopes: Float[Array, " events"]) -> Scores:
        curve = dataclasses.replace(self, low=None, high=None)
        return inverse.of_curve(curve, (self.low, self.high), values, log_slopes)

    def cdf(self, value: ArrayLike) -> Float[np.ndarray, "..."]:
        """P(Z ≤ value), exact whether or not the polynomial is monotone. In float64, as are `sf` and `pdf`."""
        return self._probability(np.asarray(value, np.float64), below=True)

    def sf(self, value: ArrayLike) -> Float[np.ndarray, "..."]:
        """P(Z > value), with all its digits in the far tail."""
        return self._probability(np.asarray(value, np.float64), below=False)

    def pdf(self, value: ArrayLike) -> Float[np.ndarray, "..."]:
        """The sum of `φ(y) / |p'(y)|` over the roots of p(y) = value. Clipping adds atoms, which only `cdf` shows."""
        at, slope = np.asarray(value, np.float64), polynomial.polyder(np.asarray(self.coefficients, np.float64))
        density, is_unclipped = np.zeros(at.shape), self._clipped(at) == at
        for lowest, root, highest in self._roots(at):
            inside = (abs(root - lowest) > 1e-12) & (abs(root - highest) > 1e-12) & is_unclipped
            steepness = np.maximum(abs(polynomial.polyval(root, slope)), 1e-300)
            density += np.where(inside, np.exp(-(root**2) / 2) / np.sqrt(2 * np.pi) / steepness, 0)
        return np.where(np.isnan(at), np.nan, density)

    def _units(self) -> Float[Array, " degree+1"]:
        """The change of each coefficient that changes Z by about its own size. E[Y^2k] is 1·3·5···(2k - 1)."""
        odd = np.maximum(2.0 * np.arange(len(self.coefficients)) - 1, 1)
        sizes = jnp.asarray(np.sqrt(np.cumprod(odd)), self.coefficients.dtype)
        return jnp.max(abs(self.coefficients) * sizes) / sizes

    def _probability(self, value: np.ndarray, *, below: bool) -> np.ndarray:
        total = np.zeros(value.shape)
        for lowest, root, highest in self._roots(value):
            end = lowest if below else highest
            side = np.where(root + end > 0, -1, 1)
            total += abs(ndtr(side * root) - ndtr(side * end))
        if self.low is not None:
            total = np.where(value < self.low, not below, total)
        if self.high is not None:
            total = np.where(value >= self.high, below, total)
        return np.where(np.isnan(value), np.nan, total)

    def _roots(self, value: np.ndarray) -> Iterator[tuple[float, np.ndarray, float]]:
        """For each monotone interval: its lowest end, where it passes the value (else the nearer end), its highest."""
        coefficients = np.asarray(self.coefficients, np.float64)
        turns = polynomial.polyroots(polynomial.polyder(coefficients))
        ends = np.unique([-_FAR, *np.clip(turns[turns.imag == 0].real, -_FAR, _FAR), _FAR])
        for interval in zip(ends[:-1], ends[1:], strict=True):
            lowest, highest = sorted(interval, key=lambda end: polynomial.polyval(end, coefficients))
            under, over = np.full(value.shape, lowest), np.full(value.shape, highest)
            for _ in range(64):
                middle = (under + over) / 2
                passed = polynomial.polyval(middle, coefficients) > value
                under, over = np.where(passed, under, middle), np.where(passed, middle, over)
            yield lowest, under, highest

    def _clipped(self, values: np.ndarray) -> np.ndarray:
        return values if self.low is self.high is None else np.clip(values, self.low, self.high)  # as NumPy 2.0 needs

    def _steps(self) -> Float[np.ndarray, " cells-1"]:
        """From each cell of the Gaussian's grid to the next."""
        values = polynomial.polyval(CENTRES, np.asarray(self.coefficients, np.float64))
        return np.diff(self._clipped(values))

    def _warn_if_falling(self) -> None:
        falling = np.flatnonzero(self._steps() < 0)
        if MASSES[falling].sum() > 1e-6:
            runs = np.split(CENTRES[falling], np.flatnonzero(np.diff(falling) > 1) + 1)
            warnings.warn(
                f"the polynomial of degree {len(self.coefficients) - 1} is not monotone: it falls for Y from "
                f"{' and from '.join(f'{run[0]:.2f} to {run[-1]:.2f}' for run in runs)}, which holds "
                f"{100 * MASSES[falling].sum():.2g}% of the samples; try another degree, or a table",
                stacklevel=3,
            )

    def check(self) -> None:
        require(self.coefficients.ndim == 1 and self.coefficients.size, "a polynomial needs at least one coefficient")


def _q_q_plot(distribution: Any, tail: float | None) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
    """Gaussian scores, the quantiles at them, and the bounds to clip at."""

    def scores_for(points: int, reach: float) -> np.ndarray:
        even = ndtri(np.arange(1, points + 1) / (points + 1))
        return even if tail is None else np.append(even, np.linspace(0, -ndtri(max(tail, reach)), points))

    if scipy_laws.is_law(distribution):
        scipy_laws.check_law(distribution)
        scores = scores_for(_POINTS - 1, 0)
        values = scipy_laws.quantiles(distribution, scores)
        return scores[np.isfinite(values)], values[np.isfinite(values)], distribution.support()
    ordered = np.sort(numbers("the sample", distribution))
    require(len(ordered) > 1, "a polynomial needs a SciPy distribution, or a sample of two values or more")
    scores = scores_for(min(len(ordered), 2 * _POINTS), 1 / (len(ordered) + 1))
    values = np.interp(ndtr(scores) * (len(ordered) + 1) - 1, np.arange(len(ordered)), ordered)
    return scores, values, (0 if ordered[0] >= 0 else -np.inf, np.inf)
