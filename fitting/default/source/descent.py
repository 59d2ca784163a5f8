"""Fit the weights of the envelope's poles by gradient descent. It is all pure JAX, so `jax.vmap` fits many traces.

The loss has three terms. The first is the likelihood of the trace's octaves, in closed form. A Gaussian process makes
bursts softer than real ones, and its median stream varies less than its mean one, even with the right octaves. So the
last steps add two terms from simulated streams: the median stream must delay a queue as the trace does, and have its
rank correlations.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jtraffic.engine.parameters import einsum
from jtraffic.fitting.default.settings import DescentSettings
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
Rates = Float[Array, "quantities lanes blocks"]
Totals = tuple[int, ...]


class Summary(NamedTuple):
    """All that the descent knows of a trace. The shapes depend only on the number of totals and of channels."""

    rates: Float[Any, " seen"]  # of the poles
    visible: Float[Any, " seen"]  # the share of each one's variance that shows within a recording
    free: Float[Any, "seen quantities 1"]  # 1 where a pole may add to a quantity's score, and else 0
    shares: Float[Any, "octaves seen"]  # what each pole adds to each octave
    covariances: Float[Any, "octaves quantities quantities"]  # with `counts`, the trace's `Octaves`
    counts: Float[Any, " octaves"]
    curves: Curves  # the map from scores to rates
    means: Float[Any, " totals"]  # of the totals' rates
    length: Int[Any, ""]  # the blocks in a stream
    to_queue: Float[Any, "2 totals"]  # with `origins`, the linear map from those rates to gap and work over their means
    origins: Float[Any, " 2"]
    waits: Float[Any, "figures loads"]  # the time in the system that a queue of whole blocks misses, in blocks
    log_delays: Float[Any, "figures loads"]  # the trace's `delay_figures`
    spreads: Float[Any, " channels"]  # the variance of each channel's rank about its block's mean
    correlations: Float[Any, "lags channels channels"]  # the trace's `rank_correlations`
    paths: Float[Any, "lanes seen quantities blocks"]  # the poles' autoregressions; short streams share a lane


def fit_weights(summary: Summary, totals: Totals, settings: DescentSettings) -> Weights:
    """`weights[p, i, j]` is what the j-th autoregression of pole p adds to the score of quantity i."""
    import optax  # only tracing needs it, which a kept program skips

    (plain, tuned), size = settings.steps, summary.covariances.shape[1]
    rates = [optax.cosine_decay_schedule(settings.learning_rate, steps) for steps in (plain, tuned)]
    optimiser = optax.adam(optax.join_schedules(rates, [plain]), b2=0.9)

    def gradient(weights: Weights, step: Array) -> Weights:
        of_streams = functools.partial(jax.grad(_simulated_loss), weights, summary, step, totals, settings)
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
    on_diagonal = np.eye(weights.shape[1], dtype=bool)[None]
    ridge = np.float32(1e-3 * on_diagonal)
    root = jnp.linalg.cholesky(einsum("op,pij->oij", summary.shares, einsum("pik,pjk->pij", weights, weights)) + ridge)
    ratio = jax.scipy.linalg.cho_solve((root, True), summary.covariances + ridge)
    terms = jnp.where(on_diagonal, ratio / 2 + jnp.log(jnp.where(on_diagonal, root, 1)), 0)
    return jnp.sum(summary.counts[:, None, None] * terms)


def _simulated_loss(
    weights: Weights, summary: Summary, step: Array, totals: Totals, settings: DescentSettings
) -> Array:
    blocks, numbers = jnp.arange(LONGEST, dtype=jnp.int32), np.arange(_STREAMS_A_LANE, dtype=np.int32)[None]
    inside = (blocks[:, None] // summary.length == numbers) & ((numbers + 1) * summary.length <= LONGEST)
    shares, goes_on = inside.astype(jnp.float32) / summary.length.astype(jnp.float32), blocks % summary.length > 0
    rates, count = _simulated_rates(_as_seen(weights, summary), summary, step, totals), len(totals)

    def serve(backlog: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        return (jnp.maximum(jnp.where(block[1], backlog, 0) + block[0], 0),) * 2

    gap, work = einsum("qt,tlb->qbl", summary.to_queue, rates[:count]) + summary.origins[:, None, None]
    net = work[:, None] * np.array(settings.loads, np.float32)[None, :, None] - gap[:, None]
    backlogs = jnp.moveaxis(lax.scan(serve, jnp.zeros_like(net[0]), (net, goes_on))[1], 0, -1)
    delays = jnp.log(delay_figures(backlogs, shares, settings.powers) + summary.waits[..., None, None])

    figures = delays, rank_correlations(rates[count:], shares, summary.spreads)
    by_stream = jnp.concatenate([each.reshape(-1, LANES * _STREAMS_A_LANE) for each in figures])
    wanted = jnp.concatenate([summary.log_delays.ravel(), summary.correlations.ravel()])
    errors = (_middle(by_stream, jnp.tile(inside.any(axis=0), LANES)) - wanted) ** 2
    queue, order = jnp.split(errors, [summary.log_delays.size])
    return settings.queue_weight * queue.mean() + settings.order_weight * order.mean() * len(summary.spreads)


def _simulated_rates(weights: Weights, summary: Summary, step: Array, totals: Totals) -> Rates:
    # A path is as likely upside down, so the signs of the white pole give each step other streams at no cost.
    signs = jnp.sign(lax.dynamic_slice_in_dim(summary.paths[:, 1], step * SEEN % (LONGEST - SEEN), SEEN, axis=2))
    count, is_fast = len(totals), np.arange(SEEN)[:, None, None] < FAST
    fast_sd, slow_sd = (jnp.sqrt(jnp.sum(weights**2 * own, axis=(0, 2)) + 1e-9) for own in (is_fast, ~is_fast))
    both = jnp.concatenate([weights, weights * is_fast / fast_sd[None, :, None]], axis=1)
    signed = both.transpose(1, 0, 2)[None] * signs.swapaxes(1, 2)[:, None]
    scores, fast_scores = jnp.split(einsum("lipk,lpkb->ilb", signed, summary.paths), 2)
    means = mean_totals(summary.curves, *lax.stop_gradient((fast_sd[:count], slow_sd[:count])))
    gains = jnp.ones_like(fast_sd).at[:count].set((summary.means + 1e-6) / (means + 1e-6))
    return rates_at(summary.curves, totals, scores, fast_scores) * gains[:, None, None]


def delay_figures(
    backlogs: Float[Any, "loads lanes blocks"], shares: Float[Any, "blocks streams"], powers: tuple[int, ...]
) -> Float[Any, "figures loads lanes streams"]:
    """Power means over each stream, for arrays of NumPy or JAX. A high power is a smooth stand-in for a percentile."""
    xp, product = (np, np.einsum) if isinstance(backlogs, np.ndarray) else (jnp, einsum)
    means = product("fulb,bs->fuls", xp.stack([backlogs**power for power in powers]), shares)
    return (means + 1e-12) ** (1 / np.array(powers, np.float32).reshape(-1, 1, 1, 1))


def rank_correlations(
    ranks: Float[Any, "channels lanes blocks"], shares: Float[Any, "blocks streams"], spreads: Float[Any, " channels"]
) -> Float[Any, "lags channels channels lanes streams"]:
    """Of events in blocks that are so far apart, within each stream, from the blocks' mean ranks."""
    xp, product = (np, np.einsum) if isinstance(ranks, np.ndarray) else (jnp, einsum)
    ranks = ranks - product("cls,bs->clb", product("clb,bs->cls", ranks, shares), (shares > 0).astype(ranks.dtype))
    earlier = xp.stack([xp.roll(ranks, lag, axis=2) for lag in range(LAGS)])
    deviations = xp.sqrt(product("clb,bs->cls", ranks**2, shares) + spreads[:, None, None] + 1)
    covariances = product("kcdlb,bs->kcdls", ranks[None, :, None] * earlier[:, None], shares)
    return covariances / (deviations[:, None] * deviations[None])[None]


def _middle(figures: Float[Array, "figures streams"], exists: Bool[Array, " streams"]) -> Float[Array, " figures"]:
    """The mean over the middle half of the streams that exist, which is a smoother kind of median."""
    ordered, count = jnp.where(exists[None], lax.stop_gradient(figures), jnp.inf), exists.sum()
    places = 4 * jnp.argsort(jnp.argsort(ordered, axis=1), axis=1)
    is_middle = (places >= count) & (places < 3 * count)
    return jnp.sum(jnp.where(is_middle, figures, 0), axis=1) * 2 / count.astype(jnp.float32)
