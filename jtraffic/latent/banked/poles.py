"""The envelope's Gaussian process: autoregressions of order one, which take a step for each block of events.

Each pole has an independent autoregression of variance 1 for each quantity, and a step takes the share `rate` of its
value away. The texture's draws feed back, so its inputs must not depend on how a compiler rounds. The state is
therefore a whole number, and floats serve only for single products, which every back end rounds alike.
`float_steps` is the same recursion in plain floats.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.control import loops
from jtraffic.engine.noise import Noise
from jtraffic.engine.sizes import ceil_div
from jtraffic.engine.xla import exact
from jtraffic.engine.xla.fusion import in_one_kernel, stored
from jtraffic.engine.xla.lookup import take
from jtraffic.latent.textured.reference import BLOCK

POLES = 12
FAST = 8
"""So many poles come first and vary within a trace. The others are slower than the trace that was fitted."""

WARM_UP = 2
"""Blocks that each run draws before its own. A new stream starts inside the second, and so needs no events in hand."""

STATE = 2**24
"""One standard deviation of the state."""

NORMAL = 2**10
"""One standard deviation of an innovation."""

_LEVELS = 2**14  # an innovation is one of so many quantiles of the normal law, which reach 4 standard deviations
_NORMALS = np.round(NORMAL * scipy.special.ndtri((np.arange(_LEVELS) + 0.5) / _LEVELS)).astype(np.int16)


def innovations(noise: Noise, blocks: int, quantities: int) -> Int[Array, "blocks poles quantities"]:
    """Standard normal numbers in `NORMAL` units. Those of a block depend only on its position in the stream."""
    count = POLES * quantities
    uniform = noise.uniform(blocks * BLOCK, ceil_div(count, BLOCK)).reshape(blocks, -1)[:, :count]
    levels = stored(lambda uniform: (uniform.astype(jnp.float32) * _LEVELS).astype(jnp.int32), uniform)
    return take(jnp.asarray(_NORMALS), levels).astype(jnp.int32).reshape(blocks, POLES, quantities)


def steps(
    rates: Float[Array, " poles"], first: Int[Array, "poles quantities"], shocks: Int[Array, "blocks poles quantities"]
) -> Int[Array, "blocks+1 poles quantities"]:
    """The state `first`, and then the state after each of the innovations `shocks`."""
    rates = jnp.repeat(shortened(lax.stop_gradient(rates)), first.shape[1])  # one long axis vectorises
    gains = shortened(exact.root(_variances(rates)))[None] * (STATE / NORMAL)
    pushes = stored(_rounded_product, shocks.reshape(len(shocks), -1), gains)

    def step(rates: Array, state: Array, push: Array) -> tuple[Array, Array]:
        return state - _rounded_product(state, rates) + push, state

    def run(rates: Array, first: Array, pushes: Array) -> Array:
        return loops.fine_scan(functools.partial(step, rates), first, pushes)[1]

    return in_one_kernel(run, rates, first.ravel(), jnp.concatenate([pushes, pushes[:1]])).reshape(-1, *first.shape)


def holding(rates: Float[Array, " poles"], state: Int[Array, "poles quantities"]) -> Int[Array, "poles quantities"]:
    """The innovations with which a step leaves the state as it is."""
    rates = shortened(lax.stop_gradient(rates))
    gains = shortened(rates * exact.quotient(1, exact.root(_variances(rates))))
    return _rounded_product(state, gains[:, None] * (NORMAL / STATE))


def float_steps(
    rates: Float[Array, " poles"],
    first: Float[Array, "poles quantities"],
    shocks: Float[Array, "blocks poles quantities"],
) -> Float[Array, "blocks+1 poles quantities"]:
    """`steps` for a state and innovations of variance 1. It has a gradient."""

    def step(state: Array, shock: Array) -> tuple[Array, Array]:
        return (1 - rates[:, None]) * state + jnp.sqrt(_variances(rates[:, None])) * shock, state

    return loops.scan(step, first, jnp.concatenate([shocks, shocks[:1]]))[1]


def decay(rates: Float[Array, " poles"], lags: Float[Array, " lags"]) -> Float[Array, "lags poles"]:
    """Each pole's correlation at whole lags, which are counted in blocks and not negative."""
    rates, lags = rates[None], lags[:, None]
    slow = jnp.exp(lags * jnp.log1p(-jnp.minimum(rates, 0.5)))  # 1 - rate would lose a slow pole's digits
    size = jnp.where(rates < 0.5, slow, jnp.maximum(abs(1 - rates), 1e-30) ** lags)
    return jnp.where((rates > 1) & (lags % 2 == 1), -size, size)


def mean_variance(rates: Float[np.ndarray, " poles"], width: Any) -> Float[np.ndarray, "... poles"]:
    """The variance of each pole's mean over `width` blocks, in closed form."""
    width = np.asarray(width, float)[..., None]
    return (width * (2 - rates) / rates - 2 * (1 - rates) * (1 - (1 - rates) ** width) / rates**2) / width**2


def shortened(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """A float32 rounded to 12 bits, so that the last bits of a root or a quotient no longer matter."""
    bits = lax.bitcast_convert_type(value.astype(jnp.float32), jnp.int32)
    return lax.bitcast_convert_type((bits + 2**11) >> 12 << 12, jnp.float32)


def _variances(rates: Array) -> Array:
    """Those of the innovations that keep the state's at 1."""
    return rates * (2 - rates)


def _rounded_product(whole: Int[Array, "..."], factor: Float[Array, "..."]) -> Int[Array, "..."]:
    return lax.round(whole.astype(jnp.float32) * factor, lax.RoundingMethod.TO_NEAREST_EVEN).astype(jnp.int32)
