"""The Johnson system: four numbers that reach every skewness and kurtosis."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import numbers, parameter, require
from jtraffic.filtering.scores import Scores
from jtraffic.marginals import inverse
from jtraffic.marginals.base import Marginal
from jtraffic.marginals.hermite import CENTRES

_CURVES = {
    "SU": lambda xp, x: xp.sinh(x),
    "SB": lambda xp, x: xp.exp(-xp.logaddexp(0, -x)),
    "SL": lambda xp, x: xp.exp(x),
    "SN": lambda xp, x: x,
}


class Johnson(Marginal):
    """Z = location + scale·g((Y - gamma) / delta), kept from going under `low` if that is given.

    By `family`, g is sinh (SU, unbounded), the logistic function (SB, bounded), exp (SL, lognormal) or the identity
    (SN, normal). The four numbers are those of `scipy.stats.johnsonsu` and `johnsonsb`, in the same order.

    Args:
        family: "SU", "SB", "SL" or "SN".
        gamma: Shifts the Gaussian, which sets the skew.
        delta: Divides it: smaller is further from normal.
        location: In the channel's unit.
        scale: In the channel's unit.
        low: A floor on the values.

    Raises:
        InputError: If the family is unknown.
    """

    family: str = eqx.field(static=True)
    gamma: Float[Array, ""] = parameter()
    delta: Float[Array, ""] = parameter()
    location: Float[Array, ""] = parameter(unit=lambda law: jnp.maximum(abs(law.location), abs(law.scale)))
    scale: Float[Array, ""] = parameter(unit=lambda law: abs(law.scale))
    low: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        require(self.family in _CURVES, f"the Johnson family is {self.family!r}; choose from {', '.join(_CURVES)}")

    @classmethod
    def from_sample(cls, sample: Any) -> "Johnson":
        """The family and numbers with the least squared error on the sample's Q-Q plot. The mean is kept.

        Args:
            sample: Values of the channel.

        Raises:
            InputError: If they do not vary.
        """
        ordered = np.sort(numbers("the sample", sample))
        require(len(ordered) and ordered[0] < ordered[-1], "a Johnson law needs a sample that varies")
        low = 0.0 if ordered[0] >= 0 else None
        scores = scipy.special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
        starts = np.unique(np.searchsorted(scores, np.linspace(-6, 6, 400), side="right").clip(0, len(scores) - 1))
        sizes = np.diff(starts, append=len(scores))
        scores, values = (np.add.reduceat(column, starts) / sizes for column in (scores, ordered))
        weights, mean, spread = sizes / sizes.sum(), ordered.mean(), ordered.std()

        def solve(shape: np.ndarray, family: str) -> tuple[np.ndarray, float, float]:
            """Location and scale are linear, so they follow from the two numbers that set the shape."""
            curve = _CURVES[family](np, (scores - shape[0]) / np.exp(shape[1]))
            centred = curve - weights @ curve
            scale = weights @ (centred * (values - mean)) / (weights @ centred**2 + 1e-300)
            return np.sqrt(weights) * (mean + scale * centred - values) / spread, mean - scale * weights @ curve, scale

        def attempt(family: str) -> tuple[float, "Johnson"]:
            limits = [-8, -1.2 if family != "SB" else -4], [8, 3]
            found = scipy.optimize.least_squares(lambda shape: solve(shape, family)[0], [0.1, 0.3], bounds=limits)
            _, location, scale = solve(found.x, family)
            return found.cost, cls(family, found.x[0], np.exp(found.x[1]), location, scale, low)

        # SL and SN are limits of the other two, which are chosen only if they are clearly better.
        attempts = [attempt(family) for family in ("SN", "SL", "SU", "SB")]
        least = min(cost for cost, _ in attempts)
        return next(law for cost, law in attempts if cost <= 1.05 * least)

    def __call__(self, gaussian: Float[Array, "..."]) -> Float[Array, "..."]:
        value = self.location + self.scale * _CURVES[self.family](jnp, (gaussian - self.gamma) / self.delta)
        return jnp.clip(value, self.low)

    def sample(self, plan: None, gaussian: Float[Array, " steps"], noise: Noise) -> Float[Array, " steps"]:
        return self(gaussian)

    def cell_means(self, power: int = 1) -> Float[Array, " cells"]:
        return self(jnp.asarray(CENTRES, self.scale.dtype)) ** power

    def why_no_density(self) -> None:
        return None

    def scores(self, values: Float[Array, " events"], log_slopes: Float[Array, " events"]) -> Scores:
        return inverse.of_curve(dataclasses.replace(self, low=None), (self.low, None), values, log_slopes)

    def check(self) -> None:
        single = all(number.ndim == 0 for number in (self.gamma, self.delta, self.location, self.scale))
        require(single and self.delta != 0, "a Johnson law takes four numbers, of which delta must not be zero")
