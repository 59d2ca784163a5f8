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
"""Events that the texture makes in one recursion, after it has warmed up."""


def drawn_runs(
    tables: Tables,
    totals: tuple[int, ...],
    rates: Float[Array, "quantities warm_up+blocks+1"],
    season: Int[Array, "quantities warm_up*block+steps"] | None,
    uniform: Float[Array, "warm_up*block+steps channels"],
    is_replica: bool = False,
) -> Int[Array, "channels block+steps"]:
    """The texture's scores for whole runs, after the last block of the first run's warm-up.

    Each run has a lane of its own. It warms up on the last blocks of the run before, with the same noise, so those end
    much as they did there. The arguments start so many blocks early, and `rates` ends a block late.
    """
    runs, warm_up, channels = len(uniform) // RUN, len(uniform) % RUN // BLOCK, uniform.shape[1]

    def by_run(blocks: Array) -> Array:
        earlier, own = (part.reshape(runs, -1, *blocks.shape[1:]) for part in (blocks[:-warm_up], blocks[warm_up:]))
        return jnp.moveaxis(jnp.concatenate([earlier[:, :warm_up], own], axis=1), 0, -1)

    bits = (uniform.astype(jnp.float32) * 2.0**24).astype(jnp.int32).reshape(-1, BLOCK, channels)
    seasons = None if season is None else by_run(season.T.reshape(-1, BLOCK, len(season)))
    demand = Demand(by_run(rates.T[:-1]), by_run(rates.T[1:]), seasons, by_run(bits))
    scores = over_lanes(functools.partial(fill, totals=totals, is_replica=is_replica), tables, demand)
    own = scores[warm_up:].transpose(2, 3, 0, 1).reshape(channels, -1)
    return jnp.concatenate([scores[warm_up - 1, :, :, 0].T, own], axis=1)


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
