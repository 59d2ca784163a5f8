"""Gaussian processes that are white noise through a stable linear system."""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jtraffic.engine.control import loops
from jtraffic.engine.control.recurrence import Recurrence, Square
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import einsum
from jtraffic.engine.process import Columns, whole_lags
from jtraffic.filtering.kalman import Gaussian, Rooted, System
from jtraffic.filtering.scores import Scores
from jtraffic.latent.base import Latent


class StateSpace(Latent):
    """A process for which the Kalman filter is exact."""

    @property
    @abc.abstractmethod
    def noises(self) -> int:
        """How many independent noises drive it."""

    @abc.abstractmethod
    def state_space(self) -> System:
        """Its state is the leaves of the process's own, end to end."""

    def why_no_filter(self, density: bool) -> str | None:
        reason = "it has fewer independent noises than channels, so its events have no density; give it one for each"
        return reason if density and self.noises < self.width else None

    def prior(self) -> Gaussian:
        return self.state_space().prior()

    def filter(
        self, belief: Gaussian, seen: Scores, count: Int[Array, ""], columns: Array | None = None
    ) -> tuple[Gaussian, Float[Array, " rows"]]:
        if self.noises < seen.low.shape[1]:  # a real trace does not keep the tie that such a model expects
            seen = seen._replace(noise=seen.noise + 0.01)
        return self.state_space().filter(belief, seen, count, columns)

    def given(self, belief: Gaussian) -> tuple[Latent, Rooted]:
        return self, belief.rooted()


class Linear(StateSpace):
    """Independent copies j of s_j[t] = A·s_j[t-1] + b·w_j[t], read out as Y_i = Σ_j c_ij·s_j.

    The system is orthonormal, A·Aᵀ + b·bᵀ = I. So the stationary state is white noise, a readout of unit length has
    unit variance, and Cov(Y_i[t+h], Y_m[t]) = Σ_j c_ij·A^h·c_mj.
    """

    weights: eqx.AbstractVar[Float[Array, "columns copies order"]]

    @abc.abstractmethod
    def system(self) -> tuple[Square, Float[Array, " order"]]:
        """The drift A - I, and the gain b."""

    @property
    def width(self) -> int:
        return len(self.weights)

    @property
    def readout(self) -> Float[Array, "columns copies order"]:
        return self.weights * lax.rsqrt(jnp.sum(self.weights**2, axis=(1, 2), keepdims=True))

    @property
    def noises(self) -> int:
        return self.weights.shape[1]

    def state_space(self) -> System:
        (drift, gain), readout = self.system(), self.readout.reshape(self.width, -1)
        copies, start = (jnp.eye(size, dtype=gain.dtype) for size in (self.noises, readout.shape[1]))
        return System(jnp.kron(copies, drift), jnp.kron(copies, jnp.outer(gain, gain)), readout, start)

    def prepare(self, steps: int) -> Recurrence:
        return Recurrence.build(*self.system(), self.readout, steps)

    def start(self, plan: Recurrence, noise: Noise) -> Float[Array, "copies order"]:
        _, copies, order = self.weights.shape
        return noise.normal(copies * order).reshape(copies, order)

    def advance(self, plan: Recurrence, state: Array, noise: Noise, steps: int) -> tuple[Array, Columns]:
        return plan.filter(state, noise.normal(steps, len(state)))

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


def lattice_chain(angles: Float[Array, " order"], orders: Sequence[int]) -> tuple[Square, Float[Array, " order"]]:
    """The drift A - I and the gain b of lattices of the given orders, each fed by the output of the one before.

    These realise all-pass filters orthonormally: Gray and Markel, "A Normalized Digital Filter Structure". Stage m has
    the reflection coefficient k_m = (-1)^m·tanh(θ_m), so every real θ is stable, and slow poles have large positive θ.
    """
    section = np.repeat(np.arange(len(orders)), orders)
    stage = np.concatenate([np.arange(order) for order in orders])
    first, last = stage == 0, np.append(np.diff(section) > 0, True)
    row, column, factor = np.ix_(*[np.arange(len(section))] * 3)
    same = section[:, None] == section

    shortfall = 2 * jax.nn.sigmoid(-2 * angles)  # 1 - tanh, with all its digits
    reflection = np.where(stage % 2, 1, -1).astype(angles.dtype) * jnp.tanh(angles)
    log_cosine = float(np.log(2)) - jnp.logaddexp(angles, -angles)
    below = jnp.where(first, 1, jnp.roll(reflection, 1))
    shortfall_below = jnp.where(first, 0, jnp.roll(shortfall, 1))

    gain = below * jnp.exp(einsum("mi,i->m", same & (column >= row)[..., 0], log_cosine))
    upper = -below[:, None] * reflection * jnp.exp(einsum("mli,i->ml", (row <= factor) & (factor < column), log_cosine))
    is_below = same & np.eye(len(same), k=-1, dtype=bool)
    inner = jnp.where(np.triu(same, 1), upper, 0) + jnp.where(is_below, jnp.exp(log_cosine), 0)
    inner += jnp.diag(shortfall * shortfall_below - shortfall - shortfall_below)

    # A section passes on cos·(its last state) + reflection·(its input).
    earlier = section[:, None] > section
    passed = _products(reflection, last & earlier[:, None, :] & (factor > column))
    coupling = jnp.where(earlier & last, gain[:, None] * passed * jnp.exp(log_cosine), 0)
    return inner + coupling, gain * _products(reflection, last & earlier)


def _products(factors: Float[Array, " order"], chosen: Bool[np.ndarray, "... order"]) -> Float[Array, "..."]:
    """Products of subsets, through logarithms: the gradient of a direct product takes long to compile."""
    factors = factors + jnp.where(factors == 0, 1e-12, 0)
    sign = 1 - 2 * (jnp.sum(chosen & (factors < 0), axis=-1) % 2)
    return sign * jnp.exp(einsum("...i,i->...", chosen, jnp.log(abs(factors))))
