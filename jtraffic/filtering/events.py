"""The events that a filter is given, and the start that it finds for a stream."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Part

CHUNK = 1024
"""The most rows that a filter is given at once. Their number is always a multiple of 32."""


class Events(NamedTuple):
    """Only the first `count` rows are real. The others are finite, and must leave a belief as it is.

    `log_slopes` has the logarithm of the factor by which the wrappers outside change each value's density. `inputs` are
    what else is known of each event, such as covariates.
    """

    values: Float[Array, "rows channels"]
    count: Int[Array, ""]  # type: ignore[assignment]
    log_slopes: Float[Array, "rows channels"]
    inputs: Float[Array, "rows inputs"] | None = None

    @property
    def is_real(self) -> Bool[Array, " rows"]:
        return jnp.arange(len(self.values)) < self.count

    def with_channel(self, index: int, values: Float[Array, " rows"], log_slopes: Any) -> "Events":
        """With one channel's values replaced, by a map that has these slopes."""
        slopes = self.log_slopes.at[:, index].add(log_slopes)
        return self._replace(values=self.values.at[:, index].set(values), log_slopes=slopes)


class Start(Part):
    """Where a source stands at the end of a history, in a form from which each stream draws its own first state."""

    @abc.abstractmethod
    def draw(self, state: Any, noise: Noise) -> Any:
        """A state given the history. `state` is a stationary one, which supplies what the history does not tell."""


def slid(seen: Float[Array, "... n"], wave: Float[Array, "... places"]) -> Float[Array, "... places"]:
    """For each shift s, the sum over t of seen[t]·wave[t + s], where the wave wraps round."""
    places = wave.shape[-1]
    return jnp.fft.irfft(jnp.fft.rfft(seen, places).conj() * jnp.fft.rfft(wave), places)
