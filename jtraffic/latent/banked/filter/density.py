"""The default model's log density of each event, given those before it.

The model draws a block's rates, and then its events one by one given those rates. So the law of the next event is the
network's, averaged over the rates. A few draws of the rates stand for that average. They come from the envelope's
Kalman filter, and each is weighted by how well it has explained the block's events so far. A few draws cannot follow a
block to its end, so only the first `GROUP` events of each are scored.

This leaves out the last adjustment of a block to its totals. Whatever it leaves out, it is a density that adds up to 1
and looks only backwards, so models can be compared by it.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.parameters import einsum
from jtraffic.filtering.kalman import Gaussian
from jtraffic.filtering.scores import FAR, Scores, log_mass
from jtraffic.latent.banked.filter.reader import Block, Reader
from jtraffic.latent.banked.filter.tracking import GROUP, Tracked, Tracker, window
from jtraffic.latent.textured import reference
from jtraffic.latent.textured.reference import BLOCK

_DRAWS = 16
_HALF_WIDTH = 0.02  # of the interval of scores over which the network's density at a point is averaged
_INDEPENDENT = 0.01  # the weight of the channel's own law, beside the network's, which bounds the cost of an outlier


def filtered(tracker: Tracker, belief: Tracked, seen: Scores, count: Int[Array, ""]) -> tuple[Tracked, Array]:
    """`seen` has the shape (channels, rows), with the channels in the texture's order."""
    events, rows = jax.tree.map(lambda *pair: jnp.hstack(pair), belief.latest, seen), seen.low.shape[1]
    after, phase, (levels, laws) = tracker.run(belief, events, count)

    def of_group(first: Int[Array, ""], level: Array, law: Gaussian) -> Float[Array, " group"]:
        roots = jnp.linalg.cholesky(law.covariance + 1e-3 * jnp.eye(len(law.mean)))
        draws = law.mean[:, None] + einsum("rs,ds->rd", roots, even_normals(_DRAWS, len(law.mean)))
        own = window(events, first + jnp.arange(-BLOCK, GROUP))
        ratios = log_ratios(tracker.reader, own, level, phase + first, draws)[1]
        return jnp.diff(jax.nn.logsumexp(jnp.cumsum(ratios, axis=0), axis=1), prepend=np.log(_DRAWS).item())

    ratios = jax.vmap(of_group)(jnp.arange(0, rows + 1, GROUP) - belief.since, levels, laws)
    return after, lax.dynamic_slice_in_dim(ratios.ravel(), belief.since, rows) + seen.log_density().sum(axis=0)


def log_ratios(
    reader: Reader, seen: Scores, level: Array, phase: Int[Array, ""], draws: Float[Array, "4*quantities draws"]
) -> tuple[Block, Float[Array, "events draws"]]:
    """Given each draw of a block's scores, the log of each event's density over that of independent Gaussians.

    `seen` has the block before, and then this one's first events.
    """
    plan, rates, middle = reader.plan, reader.rates(draws), seen.middle
    low, high = jnp.minimum(seen.low, middle - _HALF_WIDTH), jnp.maximum(seen.high, middle + _HALF_WIDTH)
    wide = seen._replace(low=low, high=high)
    median = reader.at_median(wide, level)
    block, centres = reader.block(median, phase), median.middle[:, BLOCK:]

    # Training can make an event's scores a mixture of the texture's and the envelope's.
    unmix, slow = jnp.linalg.inv(plan.from_texture), einsum("cq,qd->cd", plan.from_envelope, draws[: rates.shape[1]])
    own, widths = einsum("ck,ked->ced", unmix, centres[..., None] - slow[:, None]), abs(jnp.diag(unmix))[:, None]
    low, high = (own + (widths * (end[:, BLOCK:] - centres))[..., None] for end in (median.low, median.high))
    least = jnp.where(low <= reader.edges[:, :1, None], -FAR, reader.drawn(low))
    most = jnp.where(high >= reader.edges[:, -1:, None], FAR, reader.drawn(high))
    scores = reader.meanings(reader.drawn(lax.collapse(own, 1)))[0]

    contexts = jax.vmap(lambda event: reader.context(block, rates, event), out_axes=-2)(jnp.arange(own.shape[1]))
    inputs = reader.inputs(jax.tree.map(lambda leaf: lax.collapse(leaf, leaf.ndim - 2), contexts))
    mixture = reference.forward(reader.network.layers, inputs, scores)
    ratios = reference.log_prob(mixture, lax.collapse(least, 1), lax.collapse(most, 1)).reshape(own.shape)
    ratios -= jnp.maximum(log_mass(wide.low, wide.high)[:, BLOCK:, None], -12)
    ratios = jnp.logaddexp(ratios + np.log1p(-_INDEPENDENT).item(), np.log(_INDEPENDENT).item())
    return block, ratios.sum(axis=0) + jnp.linalg.slogdet(unmix / widths)[1]


def even_normals(draws: int, width: int) -> Float[Array, "draws width"]:
    """The same evenly spread normal numbers serve every time, so a result is a smooth function of the model."""
    rising = scipy.special.ndtri((np.arange(draws) + 0.5) / draws)
    return jnp.asarray(np.random.default_rng(0).permuted(np.tile(rising[:, None], width), axis=0))
