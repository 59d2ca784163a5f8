"""Laws of service time, in the form that lets an M/G/∞ model count its customers instead of following each."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array, Float, Int

from jtraffic.engine.parameters import Part, numbers, parameter, require
from jtraffic.errors import InputError

_STEP = 0.75
DECAYS = 16 * np.exp(-_STEP * np.arange(32))
_SHORT_LAW, _LONGEST_HEAD = 64, 4096
_TOLERANCE = 0.003


class Mixture(NamedTuple):
    """A service lasts d slots with chance head[d - 1]. With chance tail[k] it outlasts the head geometrically."""

    head: Float[Array, " slots"]
    tail: Float[Array, " classes"]
    decays: Float[Array, " classes"]

    @property
    def leaving(self) -> Float[Array, " classes"]:
        return -jnp.expm1(-self.decays)

    def excess(self, lags: Int[Any, " lags"]) -> Float[Array, " lags"]:
        """E[max(service - lag, 0)]."""
        slots = len(self.head)
        survival = jnp.cumsum(self.head[::-1]) + self.tail.sum()
        within = jnp.append(jnp.zeros(1, survival.dtype), jnp.cumsum(survival))[jnp.maximum(slots - lags, 0)]
        beyond = jnp.exp(-self.decays * jnp.maximum(lags - slots, 0)[:, None])
        return within + jnp.sum(self.tail / self.leaving * beyond, axis=1)


class Service(Part):
    """A law on 1, 2, 3 and more slots."""

    @abc.abstractmethod
    def mixture(self) -> Mixture: ...

    @abc.abstractmethod
    def summary(self) -> str: ...


class ParetoService(Service):
    """P(service > r) = (r + 1)^-α, with α = 1 + exp(`log_excess`).

    That is the integral of exp(-x·r) over a gamma law of x, which the trapezoid rule in log x makes a mixture.
    """

    log_excess: Float[Array, ""] = parameter()

    @property
    def shape(self) -> Float[Array, ""]:
        return 1 + jnp.exp(self.log_excess)

    def mixture(self) -> Mixture:
        decays = jnp.asarray(DECAYS, self.log_excess.dtype)
        logs = self.shape * jnp.log(decays) - decays
        # The slowest class, of about a billion slots, also holds the busy servers of all that would be slower.
        logs = logs.at[-1].add(-jnp.log(-jnp.expm1(-_STEP * jnp.exp(self.log_excess))))
        return Mixture(decays[:0], jax.nn.softmax(logs), decays)

    def summary(self) -> str:
        return f"Pareto service of shape {self.shape:.3f} (H = {max(0.5, (3 - self.shape) / 2):.3f})"

    def check(self) -> None:
        require(self.log_excess.ndim == 0 and 1.0009 < self.shape < 4.001, "the Pareto shape must be from 1.001 to 4")


class GivenService(Service):
    """Any law: its first slots exactly, and the rest as geometric classes. Chances are scaled to sum to one."""

    head: Float[Array, " slots"] = parameter()
    tail: Float[Array, " classes"] = parameter()
    log_decays: Float[Array, " classes"] = parameter()

    @classmethod
    def from_law(cls, law: Any) -> "GivenService":
        """From a frozen SciPy law in slots, rounded up, or the chances of 1, 2, 3 and more slots."""
        slots = np.unique(np.append(np.arange(2 * _LONGEST_HEAD), np.geomspace(2 * _LONGEST_HEAD, 1e15, 4000).round()))
        survival = _survival(law, slots)
        areas = survival[:-1] + (np.diff(slots) - 1) * (survival[:-1] + survival[1:]) / 2
        excess = np.append(np.cumsum(areas[::-1])[::-1], 0)
        heavy = "the service law has no finite mean, or all but: for a Pareto law give its shape instead"
        require(survival[-1] * slots[-1] < _TOLERANCE / 10 * excess[0], heavy)
        chances = -np.diff(survival)
        for size in [0, *2 ** np.arange(_LONGEST_HEAD.bit_length())]:
            if survival[max(size, _SHORT_LAW)] == 0:
                return cls(chances[: np.argmax(survival == 0)], [], [])
            rows = size + np.unique(np.geomspace(1, np.searchsorted(slots, 1e8) - size, 2000).astype(int)) - 1
            weights = 1 / np.maximum(excess[rows], 0.01 * excess[0])
            basis = np.vstack([np.exp(-np.outer(slots[rows] - size, DECAYS)) * weights[:, None], -np.expm1(-DECAYS)])
            target = np.append(excess[rows] * weights, survival[size])
            busy, _ = scipy.optimize.nnls(basis, target, maxiter=10_000)
            if abs(basis @ busy - target).max() < _TOLERANCE:
                return cls(chances[:size], (busy * basis[-1])[busy > 0], np.log(DECAYS[busy > 0]))
        fault = f"the service law has a peak or an end beyond {_LONGEST_HEAD} slots"
        raise InputError(f"{fault}, where only a smooth tail can be kept: give it in wider slots")

    def mixture(self) -> Mixture:
        total = abs(self.head).sum() + abs(self.tail).sum()
        return Mixture(abs(self.head) / total, abs(self.tail) / total, jnp.exp(self.log_decays))

    def summary(self) -> str:
        return f"service of mean {self.mixture().excess(np.zeros(1, int))[0]:.4g} slots"

    def check(self) -> None:
        flat = self.head.ndim == self.tail.ndim == 1 and self.tail.shape == self.log_decays.shape
        require(flat and len(self.head) <= _LONGEST_HEAD, "a service law's lists do not match, or are too long")
        require(self.head.any() or self.tail.any(), "a service law's chances are all zero")


def _survival(law: Any, slots: np.ndarray) -> np.ndarray:
    if hasattr(law, "sf"):
        with np.errstate(all="ignore"):
            survival = np.where(slots == 0, 1, law.sf(slots))
        require(np.isfinite(survival).all(), "the service law gives NaN: check its parameters")
        return np.minimum.accumulate(survival)
    chances = np.asarray(numbers("service", law))
    valid = np.all(chances >= 0) and abs(chances.sum() - 1) < 1e-3
    require(valid, "service must be a SciPy law, or chances of 1, 2, 3 and more slots that sum to 1")
    survival = np.append(np.cumsum(chances[::-1])[::-1], 0) / chances.sum()
    return survival[np.minimum(slots, len(chances)).astype(int)]
