"""Gaussian processes that are white noise through a stable linear system."""

import abc
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jtraffic.engine.control import loops
from jtraffic.engine.control.recurrence import Recurrence
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import einsum
from jtraffic.engine.process import Columns, whole_lags
from jtraffic.latent.base import Latent


class Linear(Latent):
    """Independent copies j of s_j[t] = A·s_j[t-1] + b·w_j[t], read out as Y_i = Σ_j c_ij·s_j.

    The system is orthonormal, A·Aᵀ + b·bᵀ = I. So the stationary state is white noise, a readout of unit length has
    unit variance, and Cov(Y_i[t+h], Y_m[t]) = Σ_j c_ij·A^h·c_mj.
    """

    weights: eqx.AbstractVar[Float[Array, "columns copies order"]]

    @abc.abstractmethod
    def system(self) -> tuple[Float[Array, "order order"], Float[Array, " order"]]:
        """The drift A - I, and the gain b."""

    @property
    def width(self) -> int:
        return len(self.weights)

    @property
    def readout(self) -> Float[Array, "columns copies order"]:
        return self.weights * lax.rsqrt(jnp.sum(self.weights**2, axis=(1, 2), keepdims=True))

    def prepare(self, steps: int) -> Recurrence:
        return Recurrence.build(*self.system(), self.readout, steps)

    def start(self, plan: Recurrence, noise: Noise) -> Float[Array, "copies order"]:
        _, copies, order = self.weights.shape
        return noise.normal(copies * order).reshape(copies, order)

    def advance(self, plan: Recurrence, state: Array, noise: Noise, steps: int) -> tuple[Array, Columns]:
        return plan.run(state, noise, steps)

    def correlation(self, lags: Any) -> Float[Array, "lags columns columns"]:
        lags = whole_lags(lags)
        bits = int(abs(lags).max(initial=1)).bit_length() if isinstance(lags, np.ndarray) else 31
        return self._correlation(lags, bits)

    @functools.partial(jax.jit, static_argnums=2)
    def _correlation(self, lags: Array, bits: int) -> Array:
        """Powers of A by repeated squaring, a bit of the lag at a time."""
        readout = self.readout

        def apply_power(carry: tuple[Array, Array], wanted: Array) -> tuple[tuple[Array, Array], None]:
            drift, moved = carry
            moved += jnp.where(wanted[:, None, None, None], einsum("hcja,ab->hcjb", moved, drift), 0)
            return (2 * drift + einsum("ab,bc->ac", drift, drift), moved), None

        digits = (abs(lags) >> np.arange(bits, dtype=np.int32)[:, None]) & 1
        start = self.system()[0], jnp.broadcast_to(readout, (len(lags), *readout.shape))
        (_, moved), _ = loops.scan(apply_power, start, digits == 1)
        forward = einsum("hcja,mja->hcm", moved, readout)
        return jnp.where((lags < 0)[:, None, None], forward.swapaxes(1, 2), forward)
