"""A bank of poles that all channels share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jtraffic.engine.parameters import numbers, parameter, require
from jtraffic.latent.linear import Linear, lattice_chain
from jtraffic.messages import counted


class PoleBank(Linear):
    """Channels that are weighted sums of shared poles, driven by a few independent noises.

    A vector ARMA process that is valid for all weights, with auto- and cross-correlation at every lag. Real poles
    spaced evenly in log time cover long memory, and complex pairs cover cycles.

    A real pole is tanh of its entry in `real`, which is half the logarithm of about twice its time constant. A row of
    `pairs` holds the logarithm of a pair's time constant, and the logit of its frequency as a share of π. The states
    are the poles' responses made orthonormal in that order, pairs first; that keeps a fit well conditioned.

    Build one with `from_time_scales`.

    Args:
        real: An entry for each real pole.
        pairs: A row for each complex pair.
        weights: For each column and noise, a weight for each state.
    """

    real: Float[Array, " real"] = parameter()
    pairs: Float[Array, "pairs 2"] = parameter()
    weights: Float[Array, "columns noises real+2*pairs"] = parameter()

    @classmethod
    def from_time_scales(cls, times: Any, weights: Any, *, cycles: Any = ()) -> "PoleBank":
        """A bank with the real poles exp(-1 / time), and a complex pair for each cycle.

        Args:
            times: Time constants, in events.
            weights: Of shape (channels, noises, states). A time is one state, and a cycle two.
            cycles: For each, its period and the time in which it fades, in events.

        Raises:
            InputError: If a time is not positive, a period is 2 or less, or the weights have another shape.
        """
        times, (periods, lives) = np.asarray(numbers("times", times)), np.reshape(cycles, (-1, 2)).T
        require(np.all(times > 0) and np.all(lives > 0), "time constants must be positive")
        require(np.all(periods > 2), "a cycle's period must be over 2 steps")
        pairs = np.stack([np.log(lives), -np.log(periods / 2 - 1)], axis=1)
        bank = cls(-np.log(np.tanh(0.5 / times)) / 2, pairs, weights)
        bank.check()
        return bank

    def system(self) -> tuple[Float[Array, "order order"], Float[Array, " order"]]:
        pairs = self.pairs.reshape(-1, 2)
        damping, half_turn = jnp.exp(-pairs[:, 0]), np.pi / 2 * jax.nn.sigmoid(pairs[:, 1])
        # For radius r and frequency ω the two stages have tanh θ = 2r·cos ω / (1 + r²), and r².
        floor = jnp.sinh(jnp.minimum(damping, 20) / 2) ** 2
        inner = jnp.log((floor + jnp.cos(half_turn) ** 2) / (floor + jnp.sin(half_turn) ** 2)) / 2
        outer = -jnp.log(jnp.tanh(damping)) / 2
        angles = jnp.concatenate([jnp.stack([inner, outer], axis=1).ravel(), self.real])
        return lattice_chain(angles, [2] * len(pairs) + [1] * len(self.real))

    def stretched(self, factor: Any) -> "PoleBank":
        def swap(x: Array) -> Array:  # between twice an angle and its pole's rate of decay, either way
            return jnp.log1p(2 / jnp.expm1(jnp.clip(x, 1e-20, 30)))

        lives, turns = self.pairs.reshape(-1, 2).T
        turns = jax.scipy.special.logit(jnp.minimum(jax.nn.sigmoid(turns) / factor, 1 - 1e-6))
        real = jnp.sign(self.real) * swap(swap(2 * abs(self.real)) / factor) / 2
        return PoleBank(real, jnp.stack([lives + jnp.log(factor), turns], axis=1), self.weights)

    def summary(self) -> str:
        pairs = self.pairs.size // 2
        rhythms = f" and {counted(pairs, 'rhythm')}" if pairs else ""
        return f"linear memory at {counted(len(self.real), 'time scale')}{rhythms}"

    def check(self) -> None:
        order = self.real.size + self.pairs.size
        require(0 < order <= 256, f"a pole bank holds 1 to 256 poles, not {order}")
        fits = self.weights.ndim == 3 and self.weights.shape[2] == order
        require(fits, f"the weights have shape {self.weights.shape}; expected (channels, noises, {order})")
        require(self.weights.any(axis=(1, 2)).all(), "every channel needs a weight that is not zero")
