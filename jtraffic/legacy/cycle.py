"""A wave of fixed height and period whose value at a random place is a standard Gaussian.

It is Φ⁻¹ of a triangle wave. A slow Gaussian process has a high peak in some stretches and none in most; this has one
in every period, as a daily cycle or the busiest scene of a film does.
"""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.parameters import einsum
from jtraffic.engine.xla.fusion import computed_once

MAX_PERIOD = 16_000_000  # float32 holds each step of it exactly

_SHIFTS = np.concatenate([[0], np.geomspace(1e-7, 0.02, 64), np.linspace(0.025, 0.5, 64)])  # in periods


@computed_once
def wave(steps: Float[Array, "..."], part: Float[Array, ""], period: Float[Array, ""]) -> Float[Array, "..."]:
    """At whole steps plus a part of one. Whole periods come off first, exactly."""
    turns = (steps - jnp.floor(steps / period) * period + part) / period
    height = 4 * abs(turns - jnp.floor(turns) - 0.5) - 1
    return 2**0.5 * lax.erf_inv(jnp.clip(height, -1 + 2e-7, 1 - 2e-7))


def wave_moments(
    period: Int[Array, ""], lags: Int[Array, " lags"], terms: int, dtype: np.dtype
) -> Float[Array, "lags terms terms"]:
    """E[h_i(W[t + lag])·h_l(W[t])], with h_i = He_i / √(i!)."""
    shift = jnp.minimum(lags % period, -lags % period).astype(dtype) / period
    place = jnp.interp(shift, _SHIFTS.astype(dtype), jnp.arange(len(_SHIFTS), dtype=dtype))
    nearness = jnp.maximum(1 - abs(place[:, None] - jnp.arange(len(_SHIFTS), dtype=dtype)), 0)
    return einsum("hs,sab->hab", nearness, _by_shift(terms).astype(dtype))


@functools.cache
def _by_shift(terms: int) -> Float[np.ndarray, "shifts terms terms"]:
    """The nodes follow whichever value of a pair lies further out."""
    nodes = np.linspace(-12, 12, 1200)
    moved = scipy.special.ndtr(-abs(nodes)) + 2 * np.array([1, -1])[:, None, None] * _SHIFTS[1:, None]
    partners = -np.sign(nodes) * scipy.special.ndtri(np.clip(1 - abs(1 - abs(moved)), 1e-300, 1 - 1e-16))
    share = scipy.special.expit(8 * (nodes**2 - partners**2)) * scipy.special.softmax(-(nodes**2) / 2)
    own, other = (
        np.polynomial.hermite_e.hermevander(points, terms - 1) / np.sqrt(scipy.special.factorial(np.arange(terms)))
        for points in (nodes, partners)
    )
    half = (own.T @ (share[..., None] * other)).mean(axis=0)
    return np.concatenate([np.eye(terms)[None], half + half.swapaxes(1, 2)])
