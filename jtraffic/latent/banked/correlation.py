"""The correlations of the default's process: measured at short lags, and through closed forms at long ones."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine import simulated
from jtraffic.engine.noise import Noise
from jtraffic.latent.banked import poles
from jtraffic.latent.banked.poles import WARM_UP
from jtraffic.latent.textured.kernel.runs import RUN
from jtraffic.latent.textured.process import measured_covariance
from jtraffic.latent.textured.reference import BLOCK
from jtraffic.marginals.hermite import Expansion, hermite

if TYPE_CHECKING:
    from jtraffic.latent.banked.process import BankTextured, Plan

_MEASURED = 1024, 4 * RUN  # streams and events: many short ones, since a slow pole has one value in each
_DEGREES = 3  # of the polynomials of the envelope's scores through which distant events are correlated
_DRIVER_STRIDE = 37  # a prime just over a block


@eqx.filter_jit
def covariance(latent: "BankTextured", functions: Expansion, columns: tuple[int, ...], lags: Array) -> Array:
    streams, length = _MEASURED
    plan, noises = latent.prepare(length), simulated.noises(latent.coupling.dtype, streams)

    def measured(noise: Noise) -> tuple[Array, Array, Array]:
        state = latent.start(plan, noise.fork(0))
        return state.phase, *latent.blocks(plan, state, noise.fork(1), length)[1:]

    phases, scores, slow = jax.vmap(measured, out_axes=(0, 1, 1))(noises)
    drivers = _drivers(latent, plan, phases + WARM_UP * BLOCK, slow[..., 1:], lags)
    return measured_covariance(functions, [scores[latent.columns[at], :, BLOCK:] for at in columns], lags, drivers)


def _drivers(
    latent: "BankTextured",
    plan: "Plan",
    phases: Int[Array, " streams"],
    slow: Float[Array, "scores streams blocks"],
    lags: Array,
) -> simulated.Drivers:
    """Distant events share only the season, the envelope's scores and the level, whose correlations have closed forms.

    Hermite polynomials of the scores stand in for the curves. Those of degree n are correlated as the n-th power of
    the scores' correlation.
    """
    events = np.arange(0, slow.shape[2] * BLOCK, _DRIVER_STRIDE, dtype=np.int32)
    whole, part = (lag.astype(slow.dtype) for lag in jnp.divmod(abs(lags), BLOCK))
    of_levels = jnp.eye(len(slow) - plan.loadings.shape[1], dtype=slow.dtype)[None]

    def after(blocks: Array) -> Array:
        kept = poles.decay(plan.envelope.rates, blocks)[:, -1, None, None]
        return jax.vmap(jax.scipy.linalg.block_diag)(latent.envelope.covariance(blocks), kept * of_levels)

    here, further = after(whole), after(whole + 1)
    deviations = jnp.sqrt(jnp.diagonal(after(jnp.zeros(1, slow.dtype))[0]) + 1e-12)
    between = (here + (further - here) * part[:, None, None] / BLOCK) / jnp.outer(deviations, deviations)[None]
    scores = slow[..., events // BLOCK] / lax.stop_gradient(deviations)[:, None, None]
    series = list(hermite(scores, jnp.ones_like(scores), _DEGREES + 1)[1:])
    correlations = [between**degree for degree in range(1, _DEGREES + 1)]
    if (season := plan.season) is not None:
        series.append(jax.vmap(lambda phase: season.at(phase + events), out_axes=1)(phases).astype(slow.dtype))
        correlations.append(season.correlation(lags, slow.dtype))
    correlation = jax.vmap(jax.scipy.linalg.block_diag)(*correlations)
    return simulated.Drivers(jnp.concatenate(series), correlation, _DRIVER_STRIDE)
