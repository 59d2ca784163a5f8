"""The default model's log density of each event, given those before it.

The model draws a block's rates, and then its events one by one given those rates. So the law of the next event is the
network's, averaged over the rates. A few draws of the rates stand for that average. They come from the envelope's
Kalman filter, and each is weighted by how well it has explained the block's events so far. A few draws cannot follow a
block to its end, so a block is taken to start every `_GROUP` events, and only its first events are scored.

This leaves out the last adjustment of a block to its totals, and takes the stream to be at the median level.
Whatever it leaves out, it is a density that adds up to 1 and looks only backwards, so models can be compared by it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.control import loops
from jtraffic.engine.noise import GRANULE
from jtraffic.engine.parameters import einsum
from jtraffic.engine.sizes import ceil_div
from jtraffic.inference.blocks import Events, drawn_scores, pole_system
from jtraffic.inference.kalman import Gaussian, run_filter
from jtraffic.inference.scores import FAR, Scores, log_mass
from jtraffic.latent.banked.curves import rates_at
from jtraffic.latent.banked.poles import FAST, POLES
from jtraffic.latent.banked.process import BankTextured
from jtraffic.latent.textured import reference
from jtraffic.latent.textured.kernel.conversion import float_network
from jtraffic.latent.textured.reference import BLOCK, HIGH_SCORE, TREND_EVENTS, Context, Network, cell_of
from jtraffic.latent.textured.texture import USUAL

_GROUP, _DRAWS = 8, 16
_AT_ONCE = 64  # groups
_HALF_WIDTH = 0.02  # of the interval of scores over which the network's density at a point is averaged
_INDEPENDENT = 0.01  # the weight of the channel's own law, beside the network's, which bounds the cost of an outlier


def log_densities(latent: BankTextured, seen: Scores) -> Float[Array, " events"]:
    """`seen` has the shape (channels, events), with the channels in the texture's order."""
    network, length = float_network(latent.texture), seen.low.shape[1]
    events = Events.of(latent, seen.middle, at_end=False)
    groups = ceil_div(length, _GROUP * _AT_ONCE) * _AT_ONCE
    score = jax.checkpoint(functools.partial(_of_groups, latent, network, events, _memory(network, events), seen))
    by_group = jnp.arange(groups, dtype=jnp.int32) * _GROUP, _predicted_scores(latent, events, groups)
    batches = jax.tree.map(lambda leaf: leaf.reshape(-1, _AT_ONCE, *leaf.shape[1:]), by_group)
    found = loops.scan(lambda _, batch: (None, score(*batch)), None, batches)[1]
    return found.ravel()[:length] + seen.log_density().sum(axis=0)


def _predicted_scores(latent: BankTextured, events: Events, groups: int) -> Gaussian:
    """The joint law of the whole and the fast scores of the block that starts at each group, and of the next."""
    system = pole_system(latent.envelope)
    fast = system.readout * np.repeat(np.arange(POLES) < FAST, len(system.readout))
    now = jnp.concatenate([system.readout, fast * lax.rsqrt(jnp.sum(fast**2, axis=1, keepdims=True) + 1e-12)])
    # Each of the ways to cut the trace into blocks has a filter of its own.
    ends = np.arange(groups).reshape(-1, BLOCK // _GROUP) * _GROUP + BLOCK
    seen = jax.tree.map(lambda leaf: leaf.reshape(*ends.shape, -1), events.block_scores(latent, ends.ravel()))
    watch = jnp.concatenate([now, now * (1 + system.drift)])
    law = jax.vmap(lambda seen: run_filter(system, seen, watch=watch).watched, 1, 1)(seen)
    assert law is not None
    fresh = jnp.pad(einsum("ra,ab,sb->rs", now, system.shocks, now), (len(now), 0))
    return Gaussian(lax.collapse(law.mean, 0, 2), lax.collapse(law.covariance, 0, 2) + fresh)


def _memory(network: Network, events: Events) -> tuple[Array, Array, Array]:
    """The events' scores after a blank block, and each channel's trend and age before each event."""
    scores = jnp.pad(jnp.take_along_axis(network.scores, events.cells, axis=1), ((0, 0), (BLOCK, 0)))

    def step(before: tuple[Array, Array], score: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        age = jnp.where(score > HIGH_SCORE, 0, jnp.minimum(before[1] + 1, BLOCK))
        return (before[0] * (1 - 1 / TREND_EVENTS) + score, age), before

    trend, age = loops.scan(step, (scores[:, 0], scores[:, 0]), scores[:, BLOCK:].T)[1]
    return scores, trend.T, age.T


def _of_groups(
    latent: BankTextured,
    network: Network,
    events: Events,
    memory: tuple[Array, Array, Array],
    seen: Scores,
    firsts: Int[Array, " groups"],
    predicted: Gaussian,
) -> Float[Array, "groups group"]:
    """The log of each event's density over the density that it would have if its channels were independent draws."""
    steps = jnp.minimum(firsts[:, None] + np.arange(_GROUP, dtype=np.int32), events.cells.shape[1] - 1)

    def flat(array: Array) -> Array:
        """From last axes that broadcast to (groups, group, draws), to one axis."""
        return lax.collapse(jnp.broadcast_to(array, (*array.shape[:-3], *steps.shape, _DRAWS)), array.ndim - 3)

    whole, fast, next_whole, next_fast = jnp.split(_draws(predicted)[:, :, None], 4)
    rates, next_rates = (_rates(latent, *scores) for scores in ((whole, fast), (next_whole, next_fast)))
    factors = _factors(latent, events, firsts[:, None] + np.arange(-1, BLOCK, dtype=np.int32))[..., None]
    season_left = lax.cumsum(factors[:, :, 1:], axis=2, reverse=True)[:, :, :_GROUP]
    amounts, ranks = events.amounts[:, steps, None], factors[len(network.values) :]
    season = jnp.concatenate([ranks[:, :, 1 : _GROUP + 1], ranks[:, :, :_GROUP]])
    context = Context(
        rates=rates,
        next_rates=next_rates,
        past=memory[0][:, BLOCK + steps - network.lags[:, None, None], None].swapaxes(0, 1),
        trend=memory[1][:, steps, None],
        age=memory[2][:, steps, None],
        remaining=rates * season_left[:, :, :1] - (jnp.cumsum(amounts, axis=2) - amounts),
        events_left=jnp.asarray(BLOCK - np.arange(_GROUP)[None, :, None], rates.dtype),
        season_left=season_left,
        season=season[: 0 if latent.season is None else None],
    )
    inputs = reference.standardised(reference.inputs(jax.tree.map(flat, context), network.values), network.scaling)
    own = jax.tree.map(lambda leaf: flat(leaf[:, steps, None]), seen)
    ratios = _log_ratios(latent, network, inputs, own, flat(whole)).reshape(*steps.shape, _DRAWS)
    return jnp.diff(jax.nn.logsumexp(jnp.cumsum(ratios, axis=1), axis=2), axis=1, prepend=np.log(_DRAWS).item())


def _log_ratios(latent: BankTextured, network: Network, inputs: Array, seen: Scores, slow: Array) -> Array:
    """Given the block's scores `slow`, the log of each event's density over that of independent Gaussians."""
    plan, middle = latent.prepare(GRANULE), seen.middle
    # Training can make an event's scores a mixture of the texture's and the envelope's.
    own = einsum("cd,db->cb", jnp.linalg.inv(plan.from_texture), middle - einsum("cq,qb->cb", plan.from_envelope, slow))
    unmixing = jnp.sum(middle**2 - own**2, axis=0) / 2 - jnp.linalg.slogdet(plan.from_texture)[1]
    low, high = jnp.minimum(seen.low - middle, -_HALF_WIDTH) + own, jnp.maximum(seen.high - middle, _HALF_WIDTH) + own
    cells = cell_of(drawn_scores(latent.texture, own), network.scores.shape[1])
    mixture = reference.forward(network.layers, inputs, jnp.take_along_axis(network.scores, cells, axis=1))
    edges = latent.texture.edges.value.astype(low.dtype) / 1000  # at the median level
    least = jnp.where(low <= edges[:, :1], -FAR, drawn_scores(latent.texture, low))
    most = jnp.where(high >= edges[:, -1:], FAR, drawn_scores(latent.texture, high))
    ratios = reference.log_prob(mixture, least, most) - jnp.maximum(log_mass(low, high), -12)
    return jnp.logaddexp(ratios + np.log1p(-_INDEPENDENT).item(), np.log(_INDEPENDENT).item()).sum(axis=0) + unmixing


def _draws(law: Gaussian) -> Float[Array, "rows groups draws"]:
    """The same evenly spread normal numbers serve every group, so the result is a smooth function of the model."""
    from scipy.stats import qmc

    rows = law.mean.shape[1]
    normals = scipy.special.ndtri(qmc.LatinHypercube(rows, scramble=False, seed=0).random(_DRAWS))
    roots = jnp.linalg.cholesky(law.covariance + 1e-3 * jnp.eye(rows, dtype=law.mean.dtype))
    return law.mean.T[..., None] + einsum("grs,ds->rgd", roots, normals.astype(law.mean.dtype))


def _rates(latent: BankTextured, scores: Array, fast_scores: Array) -> Float[Array, "quantities groups 1 draws"]:
    rates, gains = rates_at(latent.envelope.curves, latent.texture.totals, scores, fast_scores), latent.envelope.gains
    return jnp.asarray(rates).at[: gains.shape[0]].multiply(gains.value[:, None, None, None])


def _factors(latent: BankTextured, events: Events, steps: Int[Array, "groups n"]) -> Array:
    """The season's factors at these events, which may lie beyond the trace."""
    if latent.season is None:
        return jnp.ones((len(events.amounts), *steps.shape), events.amounts.dtype)
    return latent.season.prepare().at(events.phase + steps).astype(events.amounts.dtype) / USUAL
