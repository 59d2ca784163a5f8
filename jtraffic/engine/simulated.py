"""Figures that have no closed form, measured on streams of a fixed key: the same model gives the same figure.

Correlations follow one rule. Lags under half the streams' length are measured. Events that lie further apart are taken
to share only the model's drivers, which are quantities whose own correlation is known at any lag. A model with no
drivers has no correlation there.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import einsum, is_traced
from jtraffic.engine.process import ByLag, Columns, to_correlation, whole_lags

STREAMS, LENGTH = 32, 2**16

_KEY = np.zeros(2, np.uint32)
_RIDGE = 1e-3  # keeps the regression on drivers that are constant, or copies of each other, solvable

Series = Float[Array, "columns streams steps"]


class Drivers(NamedTuple):
    """Their values at every `stride`-th step of the measured streams, and their correlation at the lags asked for."""

    series: Series
    correlation: Float[Array, "lags drivers drivers"]
    stride: int = 1


def needs_drivers(lags: Any) -> bool:
    """Whether some lag may be too long to measure on streams of `LENGTH`."""
    return is_traced(lags) or bool(np.any(abs(np.asarray(lags)) >= LENGTH // 2))


def at_any_lags(correlation: Callable[[Any, Array, bool], ByLag]) -> Callable[[Any, Any], ByLag]:
    """`jax.jit` for a method that takes a user's lags. It is also told whether it `needs_drivers` for them."""
    compiled = jax.jit(correlation, static_argnums=2)
    return functools.wraps(correlation)(lambda self, lags: compiled(self, whole_lags(lags), needs_drivers(lags)))


def noises(dtype: Any, count: int = STREAMS, key: Any = _KEY) -> Noise:
    """The noise of each stream, along the first axis."""
    return jax.vmap(lambda stream: Noise.of_stream(key, stream, np.dtype(dtype)))(jnp.arange(count, dtype=jnp.uint32))


def columns(
    process: Any, advance: Any = None, *, key: Any = _KEY, count: int = STREAMS, length: int = LENGTH
) -> list[Float[Array, "streams steps"]]:
    """The process's columns, or those of a function that stands in for its `advance`.

    They are made as one tile and kept apart, which is the quickest to differentiate.
    """
    advance, steps = advance or process.advance, process.steps_for(length)
    plan = process.prepare(steps)

    def one(noise: Noise) -> Columns:
        return advance(plan, process.start(plan, noise.fork(0)), noise.fork(1), steps)[1]

    made = jax.vmap(one)(noises(jnp.result_type(*jax.tree.leaves(process)), count, key))
    return [column[:, :length] for column in made]


def streams(process: Any, advance: Callable[..., Any] | None = None, **sizes: int) -> Series:
    """The `columns` in one array."""
    return jnp.stack(columns(process, advance, **sizes))


def standardised(series: Series) -> Series:
    """About the mean of all streams, in units of their deviation. A constant becomes 0."""
    shifted = series - series[:, :1, :1]
    centred = shifted - shifted.mean(axis=(1, 2), keepdims=True)
    largest = jax.lax.stop_gradient(abs(centred).max(axis=(1, 2), keepdims=True))
    centred = centred / jnp.where(largest > 0, largest, 1)
    variance = jnp.mean(centred**2, axis=(1, 2), keepdims=True)
    return centred * jax.lax.rsqrt(variance + (largest == 0).astype(series.dtype))


def of_channels(series: Series, lags: Int[Array, " lags"], drivers: Drivers | None = None) -> ByLag:
    """`correlation` as a model gives it, where even a constant has 1 with itself at lag 0."""
    return to_correlation(correlation(series, lags, drivers), jnp.ones(len(series), series.dtype), lags)


def correlation(series: Series, lags: Int[Array, " lags"], drivers: Drivers | None = None) -> ByLag:
    """Entry [n, i, j] is Corr(Z_i[t + lags[n]], Z_j[t])."""
    scaled, (_, count, length) = standardised(series), series.shape
    reach = length // 2
    near, spectra = jnp.clip(lags, -reach, reach), jnp.fft.rfft(scaled, length + reach)
    sums = jnp.fft.irfft(einsum("isf,jsf->ijf", spectra, spectra.conj()), length + reach)[..., near]
    measured = jnp.moveaxis(sums, -1, 0) / ((length - abs(near)) * count).astype(sums.dtype)[:, None, None]
    far = 0 if drivers is None else _through_drivers(scaled, drivers)
    return jnp.where((abs(lags) < reach)[:, None, None], measured, far)


def _through_drivers(scaled: Series, drivers: Drivers) -> ByLag:
    """Regress each column on the drivers at its own step. What they leave is taken to have no distant correlation."""
    known, seen = (x.reshape(len(x), -1) for x in (standardised(drivers.series), scaled[..., :: drivers.stride]))
    gram = einsum("qe,re->qr", known, known) / known.shape[1] + _RIDGE * jnp.eye(len(known), dtype=known.dtype)
    slopes = jnp.linalg.solve(gram, einsum("qe,fe->qf", known, seen) / known.shape[1])
    return einsum("qf,lqr,rg->lfg", slopes, drivers.correlation, slopes)
