"""The protocol that the engine drives."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jtraffic.engine.noise import GRANULE, Noise
from jtraffic.engine.parameters import Part, is_traced, require
from jtraffic.errors import InputError

Columns = tuple[Float[Array, " steps"], ...]
ByLag = Float[Array, "lags columns columns"]


class Process(Part):
    """A stationary random sequence with one or more columns, described for one stream; the engine batches it."""

    @property
    def endless(self) -> bool:
        """False if a stream must be made in one piece: `advance` is then called once, for the whole length."""
        return True

    @property
    def granule(self) -> int:
        """An endless process advances by this many steps times a power of two. A multiple of 32, but for slots."""
        return GRANULE

    def steps_for(self, length: int) -> int:
        """The fewest steps, no fewer than `length`, by which one call may advance."""
        return self.granule << ((length - 1) // self.granule).bit_length() if self.endless else length

    def map_cores(self, change: Callable[["Process"], Any]) -> Any:
        """The process with each of its cores changed, in the order of their states.

        What lies round a core takes its values in order, from the start, and uses nothing else of it but its mean. So
        `small.py` can run the two as separate programs. A process that wraps no other is its own core.
        """
        return change(self)

    def fed(self, inputs: Any, length: int) -> "Process":
        """The process whose streams meet these inputs in their first `length` steps."""
        raise InputError("the model takes no inputs; jt.fit(trace, inputs=[names]) gives one that does")

    def prepare(self, steps: int) -> Any:
        """The plan: arrays that follow from the parameters, worked out once for all streams and blocks."""
        return None

    @abc.abstractmethod
    def start(self, plan: Any, noise: Noise) -> Any:
        """A state drawn from the stationary law. It must not depend on the `steps` of the plan."""

    @abc.abstractmethod
    def advance(self, plan: Any, state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        """The next state and values. Two calls must give what one call of twice the steps gives."""

    @abc.abstractmethod
    def correlation(self, lags: Int[ArrayLike, " lags"] | Any) -> ByLag:
        """Entry [n, i, j] is Corr(Z_i[t + lags[n]], Z_j[t]). A constant column has 0 but with itself at lag 0."""


def whole_lags(lags: Any) -> Int[np.ndarray | Array, " lags"]:
    """A user's lags as a vector of integers, which stays in NumPy unless JAX is tracing it."""
    if is_traced(lags):
        return jnp.atleast_1d(jnp.asarray(lags)).astype(jnp.int32)
    array = np.atleast_1d(np.asarray(lags))
    valid = array.ndim == 1 and array.dtype.kind in "iuf" and np.all((array == np.round(array)) & (abs(array) < 2**31))
    require(valid, f"lags must be a flat list of whole numbers under 2^31, not {lags!r}")
    return array.astype(np.int32)


def at_whole_lags(correlation: Callable[[Any, Any], Array]) -> Callable[[Any, Any], Array]:
    """`jax.jit` for a method that takes a user's lags."""
    compiled = jax.jit(correlation)
    return functools.wraps(correlation)(lambda self, lags: compiled(self, whole_lags(lags)))


def safe_power(variance: Array, power: float) -> Array:
    """It is 0 for a constant column, and has a finite gradient there."""
    return jnp.where(variance > 0, jnp.where(variance > 0, variance, 1) ** power, 0)


@jax.jit
def to_correlation(covariance: ByLag, variance: Float[Array, " columns"], lags: Int[ArrayLike, " lags"]) -> ByLag:
    """Scale covariances by the variances, with the convention for constant columns."""
    scale = safe_power(variance, -0.5)
    itself = (jnp.asarray(lags) == 0)[:, None, None] & np.eye(len(variance), dtype=bool)
    return jnp.where(itself, 1, covariance * scale[:, None] * scale)
