"""A wrapper whose variances and correlations have no closed form."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jtraffic.engine import simulated
from jtraffic.engine.process import at_whole_lags, to_correlation
from jtraffic.models.wrappers.base import Wrapper


class Measured(Wrapper):
    """They are measured on streams of a fixed key."""

    @jax.jit
    def variance(self) -> Float[Array, " channels"]:
        return simulated.streams(self).var(axis=(1, 2))

    @at_whole_lags
    def correlation(self, lags: Any) -> Float[Array, "lags channels channels"]:
        series = simulated.streams(self)
        return to_correlation(simulated.correlation(series, lags), jnp.ones(len(series), series.dtype), lags)
