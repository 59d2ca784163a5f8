"""Cut a stream into runs, so that the texture's recursion is parallel in time as well as over streams."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.control.lanes import over_lanes
from jtraffic.engine.xla.fusion import stored
from jtraffic.engine.xla.lookup import take
from jtraffic.latent.textured.kernel.filling import Demand, fill
from jtraffic.latent.textured.reference import BLOCK
from jtraffic.latent.textured.texture import Tables, cell_of

RUN = 16 * BLOCK
"""Events that the texture makes in one recursion, after a block of warming up."""


def drawn_runs(
    tables: Tables,
    totals: tuple[int, ...],
    rates: Float[Array, "quantities blocks+2"],
    season: Int[Array, "quantities steps+block"] | None,
    uniform: Float[Array, "steps+block channels"],
) -> Int[Array, "channels steps"]:
    """The texture's scores for whole runs. The arguments start a block early, and `rates` ends a block late."""
    runs, span, channels = len(uniform) // RUN, RUN // BLOCK, uniform.shape[1]

    def by_run(blocks: Array) -> Array:
        """Give each run a lane, and start it with the last block of the run before, as a warm-up.

        That block is drawn again with the same noise, so it ends much as it did there.
        """
        own = blocks[1:].reshape(runs, span, *blocks.shape[1:])
        return jnp.moveaxis(jnp.concatenate([blocks[:-1:span, None], own], axis=1), 0, -1)

    bits = (uniform.astype(jnp.float32) * 2.0**24).astype(jnp.int32).reshape(-1, BLOCK, channels)
    seasons = None if season is None else by_run(season.T.reshape(-1, BLOCK, len(season)))
    demand = Demand(by_run(rates.T[:-1]), by_run(rates.T[1:]), seasons, by_run(bits))
    scores = over_lanes(functools.partial(fill, totals=totals), tables, demand)
    return scores[1:].transpose(2, 3, 0, 1).reshape(channels, -1)


def gaussians(
    edges: Float[Array, "rows cells+1"],
    drawn: Int[Array, "channels steps"],
    dither: Float[Array, "channels steps"],
    rows: Int[Array, "channels steps"] | None = None,
) -> Float[Array, "channels steps"]:
    """Standard Gaussians from drawn scores. `dither`, from 0 to 1, spreads them evenly over their cell's share.

    Each channel reads its own row of the edges, unless `rows` names one for each score.
    """
    shares = lax.erf(edges * 0.5**0.5).ravel()
    firsts = (np.arange(len(edges), dtype=np.int32)[:, None] if rows is None else rows) * edges.shape[1]
    place = stored(lambda drawn: cell_of(drawn, edges.shape[1] - 1) + firsts, drawn)
    low, high = stored(lambda shares, place: (take(shares, place), take(shares[1:], place)), shares, place)
    return 2**0.5 * lax.erf_inv(jnp.clip(low + (high - low) * dither, 2.0**-24 - 1, 1 - 2.0**-24))
