"""A pattern that repeats every so many events, as factors on each quantity."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.parameters import Constant, Part, constant, einsum, is_traced, require

NUMBERS = 2400
"""A season holds at most so many factors. Every season is padded to that, so that all have one shape."""

LONGEST = 2**15
"""The most events in a period."""


def _padded(factors: Any) -> Constant:
    if isinstance(factors, Constant) or is_traced(factors):
        return Constant.of(factors)
    factors = np.asarray(factors)
    missing = max(0, NUMBERS // factors.shape[-1] - factors.shape[-2])
    return Constant.of(np.pad(factors, [(0, 0)] * (factors.ndim - 2) + [(0, missing), (0, 0)], constant_values=1))


class Cycle(NamedTuple):
    """A season's numbers as the texture reads them."""

    factors: Int[Array, "quantities padded_rows"]
    rows: Int[Array, ""]
    period: Int[Array, ""]

    def at(self, phases: Int[Array, " steps"]) -> Int[Array, "quantities steps"]:
        return self.factors[:, phases % self.period * self.rows // self.period]

    def correlation(self, lags: Int[Array, " lags"], dtype: Any) -> Float[Array, "lags quantities quantities"]:
        """Of the factors, over 4,096 evenly spaced places in the period."""
        phases = jnp.arange(4096, dtype=jnp.int32) * self.period // 4096
        now = self.at(phases).astype(dtype)
        mean, spread = now.mean(axis=1, keepdims=True), now.std(axis=1, keepdims=True) + 1e-6

        def after(lag: Array) -> Array:
            later = self.at(phases + lag % self.period).astype(dtype)
            return einsum("qe,re->qr", (later - mean) / spread, (now - mean) / spread) / len(phases)

        return lax.map(after, lags)


class Season(Part):
    """The first `rows` of `factors` cover one `period` of events in equal steps. `USUAL` stands for a factor of 1."""

    factors: Constant = eqx.field(converter=_padded)
    rows: Constant = constant()
    period: Constant = constant()

    def prepare(self) -> Cycle:
        return Cycle(*(array.astype(jnp.int32) for array in (self.factors.value.T, self.rows.value, self.period.value)))

    def saved_fields(self) -> dict[str, Any]:
        fields = super().saved_fields()
        return fields | {"factors": fields["factors"][..., : int(fields["rows"].max()), :]}

    def check(self) -> None:
        rows, period, factors = np.asarray(self.rows), np.asarray(self.period), np.asarray(self.factors)
        counted = rows.shape == period.shape == () and 1 <= rows <= min(period, len(factors)) and period <= LONGEST
        require(counted and 1 <= factors.min() <= factors.max() < 2**19, "a season needs positive factors and a period")
