"""Fit the weights of the envelope's poles by gradient descent. It is all pure JAX, so `jax.vmap` fits many traces.

The loss has three terms. The first is the likelihood of the trace's octaves, in closed form. A Gaussian process makes
bursts softer than real ones, and its median stream varies less than its mean one, even with the right octaves. So the
last steps add two terms from simulated streams: the median stream must delay a queue as the trace does, and have its
correlations.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.parameters import einsum
from jtraffic.fitting.default.source.settings import DescentSettings
from jtraffic.latent.banked.curves import Curves, mean_totals, rates_at
from jtraffic.latent.banked.poles import FAST, POLES

SEEN = POLES - 2
"""So many poles show within a recording. The last two are for what differs between recordings."""

LONGEST = 1024
"""The blocks in a simulated stream. A longer trace is compared with the streams piece by piece."""

LAGS = 3
"""Correlations are compared at lags of under so many blocks."""

LANES, _STREAMS_A_LANE = 8, 8

Weights = Float[Array, "seen quantities quantities"]


class Summary(NamedTuple):
    """All that the descent knows of a trace. The shapes depend only on the number of totals and of channels.

    Attributes:
        rates, visible: Those of the poles, and the share of each one's variance that shows within a recording.
        free: 1 where a pole may add to a quantity's score, and else 0.
        shares, covariances, counts: What each pole adds to each octave, and the trace's `Octaves`.
        curves, means: The map from scores to rates, and the mean rate of each total.
        length: The blocks in a stream.
        to_queue, origins: The gap and the work over their means, as a linear function of the totals' rates.
        waits: The time in the system that a queue of whole blocks misses, in blocks.
        log_delays: The trace's `delay_figures`.
        spreads: The variance of each quantity about its block's mean.
        correlations: The trace's `event_correlations`.
        paths: The poles' autoregressions. A lane holds several streams if they are short.
    """

    rates: Float[Any, " seen"]
    visible: Float[Any, " seen"]
    free: Float[Any, "seen quantities 1"]
    shares: Float[Any, "octaves seen"]
    covariances: Float[Any, "octaves quantities quantities"]
    counts: Float[Any, " octaves"]
    curves: Curves
    means: Float[Any, " totals"]
    length: Int[Any, ""]
    to_queue: Float[Any, "2 totals"]
    origins: Float[Any, " 2"]
    waits: Float[Any, "figures loads"]
    log_delays: Float[Any, "figures loads"]
    spreads: Float[Any, " quantities"]
    correlations: Float[Any, "lags quantities quantities"]
    paths: Float[Any, "seen quantities blocks lanes"]


def fit_weights(summary: Summary, totals: tuple[int, ...], settings: DescentSettings) -> Weights:
    """`weights[p, i, j]` is what the j-th autoregression of pole p adds to the score of quantity i."""
    import optax  # only tracing needs it, which a kept program skips

    (plain, tuned), size = settings.steps, summary.covariances.shape[1]
    rate = optax.join_schedules(
        [optax.cosine_decay_schedule(settings.learning_rate, n) for n in (plain, tuned)], [plain]
    )
    optimiser = optax.adam(rate, b2=0.9)

    def gradient(weights: Weights, step: Array) -> Weights:
        def of_streams() -> Weights:
            return jax.grad(_simulated_loss)(weights, summary, step, totals, settings)

        more = lax.cond(step >= plain, of_streams, lambda: jnp.zeros_like(weights))
        felt = (summary.rates * summary.length > 1)[:, None, None]  # a piece of a long trace shows no slower pole
        return (jax.grad(_deviance)(weights, summary) + jnp.where(felt, more, 0)) * summary.free

    def descend(step: Array, state: tuple[Weights, Any]) -> tuple[Weights, Any]:
        updates, moments = optimiser.update(gradient(state[0], step), state[1])
        return state[0] + updates, moments

    start = summary.free * jnp.eye(size, dtype=jnp.float32)[None] * lax.rsqrt(summary.free.sum(axis=0, keepdims=True))
    return _as_seen(lax.fori_loop(0, plain + tuned, descend, (start, optimiser.init(start)))[0], summary)


def _as_seen(weights: Weights, summary: Summary) -> Weights:
    """Scaled so that the scores have a variance of 1 within a stream, as the trace's do. All streams have more."""
    return weights * lax.rsqrt(einsum("p,pik->i", summary.visible, weights**2) + 1e-9)[None, :, None]


def _deviance(weights: Weights, summary: Summary) -> Float[Array, ""]:
    """The negative log likelihood of the octaves, less a constant."""
    ridge = 1e-3 * jnp.eye(weights.shape[1], dtype=weights.dtype)[None]
    root = jnp.linalg.cholesky(einsum("op,pij->oij", summary.shares, einsum("pik,pjk->pij", weights, weights)) + ridge)
    ratio = jax.scipy.linalg.cho_solve((root, True), summary.covariances + ridge)
    terms = jnp.diagonal(ratio, axis1=1, axis2=2) / 2 + jnp.log(jnp.diagonal(root, axis1=1, axis2=2))
    return jnp.sum(summary.counts[:, None] * terms)


def _simulated_loss(
    weights: Weights, summary: Summary, step: Array, totals: tuple[int, ...], settings: DescentSettings
) -> Float[Array, ""]:
    # A path is as likely upside down, so the signs of the white pole give each step other streams at no cost.
    signs = lax.dynamic_slice_in_dim(summary.paths[1], step * SEEN % (LONGEST - SEEN), SEEN, axis=1)
    paths = summary.paths * jnp.sign(signs).swapaxes(0, 1)[:, :, None]
    blocks, numbers = jnp.arange(LONGEST, dtype=jnp.int32), np.arange(_STREAMS_A_LANE, dtype=np.int32)[:, None]
    inside = (blocks[None] // summary.length == numbers) & ((numbers + 1) * summary.length <= LONGEST)
    shares, goes_on = inside.astype(jnp.float32) / summary.length.astype(jnp.float32), blocks % summary.length > 0

    weights = _as_seen(weights, summary)
    count, parts = len(totals), (slice(FAST), slice(FAST, SEEN))
    fast, slow = (einsum("pik,pkbl->ibl", weights[part], paths[part]) for part in parts)
    fast_sd, slow_sd = (jnp.sqrt(jnp.sum(weights[part] ** 2, axis=(0, 2)) + 1e-9) for part in parts)
    rates = rates_at(summary.curves, totals, fast + slow, fast / fast_sd[:, None, None])
    gains = (summary.means + 1e-6) / (mean_totals(summary.curves, fast_sd[:count], slow_sd[:count]) + 1e-6)
    gap, work = einsum("qt,tbl->qbl", summary.to_queue * gains[None], rates[:count]) + summary.origins[:, None, None]

    def serve(backlog: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        return (jnp.maximum(jnp.where(block[1], backlog, 0) + block[0], 0),) * 2

    net = work[:, None] * np.array(settings.loads, np.float32)[None, :, None] - gap[:, None]
    backlogs = lax.scan(serve, jnp.zeros_like(net[0]), (net, goes_on))[1]
    delays = jnp.log(delay_figures(backlogs, shares, settings.powers) + summary.waits[..., None, None])
    correlations = event_correlations(
        jnp.concatenate([rates[:count] * gains[:, None, None], rates[count:]]), shares, summary.spreads
    )
    exists = jnp.repeat(shares.sum(axis=1) > 0, LANES)
    queue = jnp.mean((_middle(delays, exists) - summary.log_delays) ** 2)
    order = jnp.mean((_middle(correlations, exists) - summary.correlations) ** 2) * len(summary.spreads)
    return settings.queue_weight * queue + settings.order_weight * order


def delay_figures(
    backlogs: Float[Any, "blocks loads lanes"], shares: Float[Any, "streams blocks"], powers: tuple[int, ...]
) -> Float[Any, "figures loads streams lanes"]:
    """Power means over each stream, for arrays of NumPy or JAX. A high power is a smooth stand-in for a percentile."""
    xp, product = (np, np.einsum) if isinstance(backlogs, np.ndarray) else (jnp, einsum)
    return xp.stack([(product("sb,bul->usl", shares, backlogs**power) + 1e-12) ** (1 / power) for power in powers])


def event_correlations(
    rates: Float[Any, "quantities blocks lanes"],
    shares: Float[Any, "streams blocks"],
    spreads: Float[Any, " quantities"],
) -> Float[Any, "lags quantities quantities streams lanes"]:
    """Of events in blocks that are so far apart, within each stream. The totals give those of values."""
    xp, product = (np, np.einsum) if isinstance(rates, np.ndarray) else (jnp, einsum)
    rates = rates - product("sb,qsl->qbl", (shares > 0).astype(rates.dtype), product("sb,qbl->qsl", shares, rates))
    pairs = xp.stack([rates[:, None] * xp.roll(rates, lag, axis=1)[None] for lag in range(LAGS)])
    deviations = (product("sb,qbl->qsl", shares, rates**2) + spreads[:, None, None] + 1) ** 0.5
    return product("sb,kqrbl->kqrsl", shares, pairs) / (deviations[:, None] * deviations[None])[None]


def _middle(figures: Float[Array, "... streams lanes"], exists: Any) -> Float[Array, "..."]:
    """The mean over the middle half of the streams that exist, which is a smoother kind of median."""
    figures = lax.collapse(figures, -2)
    exists = jnp.broadcast_to(exists, figures.shape)
    under = jnp.sum((figures[..., None, :] < figures[..., None]) & exists[..., None, :], axis=-1)
    count = exists.sum(axis=-1, keepdims=True)
    inside = exists & (4 * under < 3 * count) & (4 * under >= jnp.minimum(count, 4 * under.max(axis=-1, keepdims=True)))
    return jnp.sum(figures * inside, axis=-1) / jnp.maximum(inside.sum(axis=-1), 1)
