"""An ARMA filter, held as a normalised lattice."""

import decimal
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jtraffic.engine.control.gradients import without_gradient
from jtraffic.engine.parameters import is_traced, numbers, parameter, require
from jtraffic.errors import InputError
from jtraffic.latent.linear import Linear, lattice_chain

MAX_ORDER = 256


class Arma(Linear):
    """The process y[t] = Σ ar[k]·y[t-1-k] + e[t] + Σ ma[k]·e[t-1-k], scaled to unit variance.

    The direct form is unsafe in float32 when poles crowd near 1; the lattice is not, and it allows repeated poles.
    `angles` are those of the p poles, and `ladder` weighs the first q + 1 states. Any values are a valid ARMA(p, q).

    Build one with `from_coefficients`.

    Args:
        angles: The inverse tanh of each reflection coefficient, with alternating signs.
        ladder: The weights of the states.
    """

    angles: Float[Array, " p"] = parameter()
    ladder: Float[Array, " q+1"] = parameter()

    @classmethod
    def from_coefficients(cls, ar: Any = (), ma: Any = ()) -> "Arma":
        """The filter of the textbook equation.

        Args:
            ar: Coefficients of y[t-1], y[t-2] and so on, with the textbook's signs.
            ma: Coefficients of e[t-1], e[t-2] and so on.

        Raises:
            InputError: If the filter is unstable, or its order is over 256.
        """
        ar, ma = numbers("ar", ar), numbers("ma", ma)
        within = max(len(ar), len(ma)) <= MAX_ORDER
        require(within, f"ARMA({len(ar)}, {len(ma)}) is over the largest order, {MAX_ORDER}")
        if is_traced((ar, ma)):
            reflections, ladder = _step_down([1.0, *(-ar)], [1.0, *ma])
            signed = jnp.asarray([(-1) ** (m + 1) * k for m, k in enumerate(reflections[: len(ar)])], float)
            return cls(jnp.arctanh(signed), jnp.asarray(ladder))
        # The recursion cancels about as many digits as the poles are close to 1, so it runs with spare ones.
        with decimal.localcontext(prec=100):
            exact = [[decimal.Decimal(x) for x in (1.0, *side.tolist())] for side in (-ar, ma)]
            reflections, ladder = _step_down(*exact)
            if len(reflections) < max(len(ar), len(ma) + 1):
                raise InputError(_instability(np.asarray(ar)))
            angles = [(-1) ** (m + 1) * float(((1 + k) / (1 - k)).ln()) / 2 for m, k in enumerate(reflections)]
            largest = max(map(abs, ladder))
            return cls(np.array(angles[: len(ar)]), np.array([float(weight / largest) for weight in ladder]))

    def coefficients(self) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " q"]]:
        """The `ar` and `ma` of the textbook equation, in float64."""
        angles = np.pad(np.asarray(self.angles, np.float64), (0, self._order - len(self.angles)))
        weights = np.asarray(self.ladder, np.float64)
        denominator, numerator, scale = np.ones(1), np.zeros(len(weights)), 1.0
        for m, angle in enumerate(angles):
            if m < len(weights):
                numerator[: m + 1] += weights[m] * scale * denominator[::-1]
            longer = np.append(denominator, 0)
            denominator, scale = longer + (-1) ** (m + 1) * np.tanh(angle) * longer[::-1], scale * np.cosh(angle)
        return -denominator[1 : len(self.angles) + 1], numerator[1:] / numerator[0]

    @property
    def _order(self) -> int:
        return max(len(self.angles), len(self.ladder))

    @property
    def weights(self) -> Float[Array, "1 1 order"]:  # type: ignore[override]
        return jnp.pad(self.ladder, (0, self._order - len(self.ladder)))[None, None]

    def system(self) -> tuple[Float[Array, "order order"], Float[Array, " order"]]:
        return lattice_chain(jnp.pad(self.angles, (0, self._order - len(self.angles))), [self._order])

    def stretched(self, factor: Any) -> "Arma":
        """Poles and zeros move by the all-pass map that multiplies long time constants by the factor."""
        if is_traced((self, factor)):
            complaint = "stretching an ARMA filter has no gradient: use a pole bank, or stretch it before you train"
            return _stretched_on_host(*without_gradient((self, factor), complaint))
        (ar, ma), shift = self.coefficients(), (factor - 1) / (factor + 1)

        def moved(side: np.ndarray, count: int) -> np.ndarray:
            roots = np.roots(np.pad([1, *side], (0, count - len(side))))
            return np.atleast_1d(np.poly((roots + shift) / (1 + shift * roots))).real[1:]

        return Arma.from_coefficients(-moved(-ar, self._order), moved(ma, self._order - 1))

    def summary(self) -> str:
        return f"ARMA({len(self.angles)}, {len(self.ladder) - 1})"

    def check(self) -> None:
        require(self.angles.ndim == self.ladder.ndim == 1 and self.ladder.any(), "the ARMA filter has no output")
        require(self._order <= MAX_ORDER + 1, f"the ARMA filter is over the largest order, {MAX_ORDER}")


def _stretched_on_host(arma: Arma, factor: Any) -> Arma:
    """The roots need more digits than JAX has, so a traced program asks NumPy for them."""
    shape = jax.ShapeDtypeStruct((arma._order,), arma.angles.dtype)

    def stretch(arma: Arma, factor: Any) -> tuple[np.ndarray, ...]:
        moved = arma.stretched(float(factor))
        return tuple(np.asarray(field, shape.dtype) for field in (moved.angles, moved.ladder))

    return Arma(*jax.pure_callback(stretch, (shape, shape), arma, factor, vmap_method="sequential"))


def _step_down(denominator: list[Any], numerator: list[Any]) -> tuple[list[Any], list[Any]]:
    """Reflection coefficients and ladder weights. Exact numbers stop short at a reflection outside (-1, 1)."""
    exact = isinstance(denominator[0], decimal.Decimal)
    zero = denominator[0] * 0
    order = max(len(denominator) - 1, len(numerator))
    denominator = denominator + [zero] * (order + 1 - len(denominator))
    reflections: list[Any] = []
    ladder: list[Any] = []
    for m in range(order, 0, -1):
        k = denominator[m]
        if exact and 1 - abs(k) < 1e-15:
            break
        denominator = [(denominator[i] - k * denominator[m - i]) / (1 - k * k) for i in range(m)]
        reflections.insert(0, k)
        cosine = (1 - k * k).sqrt() if exact else (1 - k * k) ** 0.5
        ladder = [weight * cosine for weight in ladder]
        if m == len(numerator):
            ladder.insert(0, numerator[-1])
            numerator = [numerator[i] - numerator[-1] * denominator[m - 1 - i] for i in range(m - 1)]
    return reflections, ladder


def _instability(ar: np.ndarray) -> str:
    roots = np.roots([1.0, *(-ar)])
    root = roots[np.argmax(abs(roots))]
    return (
        f"the AR filter is unstable: it has the root {root if root.imag else root.real:.6g} (modulus {abs(root):.6g}); "
        "every root of z^p - ar[0]·z^(p-1) - ... - ar[p-1] must lie inside the unit circle"
    )
