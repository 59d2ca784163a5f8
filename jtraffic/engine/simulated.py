"""Figures that have no closed form, measured on streams of a fixed key: the same model gives the same figure."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import einsum

STREAMS, LENGTH = 32, 2**16

LAGS = LENGTH // 2
"""Lags under this are measured."""

Series = Float[Array, "columns streams steps"]


def noises(dtype: Any) -> Noise:
    """The noise of each stream, along the first axis."""
    key = jnp.zeros(2, np.uint32)
    return jax.vmap(lambda stream: Noise.of_stream(key, stream, np.dtype(dtype)))(jnp.arange(STREAMS, dtype=jnp.uint32))


def streams(process: Any) -> Series:
    dtype = jnp.result_type(*jax.tree.leaves(process))
    steps = process.granule << ((LENGTH - 1) // process.granule).bit_length() if process.endless else LENGTH
    plan = process.prepare(steps)

    def one(noise: Noise) -> Array:
        return jnp.stack(process.advance(plan, process.start(plan, noise.fork(0)), noise.fork(1), steps)[1])

    return jax.vmap(one, out_axes=1)(noises(dtype))[..., :LENGTH]


def standardised(series: Series) -> Series:
    """About the mean of all streams, in units of their deviation. A constant becomes 0."""
    shifted = series - series[:, :1, :1]
    centred = shifted - shifted.mean(axis=(1, 2), keepdims=True)
    largest = jax.lax.stop_gradient(abs(centred).max(axis=(1, 2), keepdims=True))
    centred = centred / jnp.where(largest > 0, largest, 1)
    return centred * jax.lax.rsqrt(
        jnp.mean(centred**2, axis=(1, 2), keepdims=True) + (largest == 0).astype(series.dtype)
    )


def correlation(series: Series, lags: Int[Array, " lags"]) -> Float[Array, "lags columns columns"]:
    """Entry [n, i, j] is Corr(Z_i[t + lags[n]], Z_j[t]). Lags beyond `LAGS` are taken as that."""
    size, lags = LENGTH + LAGS, jnp.clip(lags, -LAGS, LAGS)
    spectra = jnp.fft.rfft(standardised(series), size)
    sums = jnp.fft.irfft(einsum("isf,jsf->ijf", spectra, spectra.conj()), size)[..., lags]
    return jnp.moveaxis(sums, -1, 0) / ((LENGTH - abs(lags)) * STREAMS).astype(sums.dtype)[:, None, None]
