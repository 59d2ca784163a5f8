"""The default's process in plain floats, step by step as its page in the manual has it.

Streams come from `process.py`, which computes the same in whole numbers and is tested against this. The two use other
random numbers, so they agree in law.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Key

from jtraffic.engine.parameters import einsum
from jtraffic.latent.banked.curves import rates_at
from jtraffic.latent.banked.level import LEVELS
from jtraffic.latent.banked.poles import FAST, POLES, WARM_UP, float_steps
from jtraffic.latent.banked.process import BankTextured
from jtraffic.latent.textured import reference_blocks
from jtraffic.latent.textured.kernel.conversion import float_network
from jtraffic.latent.textured.reference import BLOCK, cell_of
from jtraffic.latent.textured.texture import USUAL


def generate(
    latent: BankTextured, key: Key[Array, ""], streams: int, blocks: int
) -> Float[Array, "streams events columns"]:
    """The Gaussians of a process as it was fitted, with no `coupling` and no `emphasis`."""
    envelope, texture, drawn_blocks = latent.envelope, latent.texture, WARM_UP + blocks
    loadings, (channels, cells) = envelope.loadings(), texture.scores.shape
    of_poles, of_season, of_texture, of_dither = jax.random.split(key, 4)

    # The poles give each block its scores, and the curves its rates.
    normals = jax.random.normal(of_poles, (streams, 1 + drawn_blocks, POLES, loadings.shape[1]))
    states = jax.vmap(float_steps, (None, 0, 0))(envelope.pole_rates(), normals[:, 0], normals[:, 1:])
    parts = einsum("pik,sbpk->pibs", loadings, states)
    fast = parts[:FAST].sum(axis=0) / jnp.sqrt(jnp.sum(loadings[:FAST] ** 2, axis=(0, 2)))[:, None, None]
    rates = rates_at(envelope.curves, texture.totals, parts.sum(axis=0), fast)
    rates = rates.at[: len(texture.totals)].multiply(envelope.gains.value[:, None, None])

    # The texture fills the blocks.
    factors = None
    if latent.season is not None:
        season = latent.season.prepare()
        first = jax.random.randint(of_season, (1, streams), 0, season.period)
        phases = jnp.arange(drawn_blocks * BLOCK)[:, None] + first
        factors = jnp.moveaxis(season.at(phases.reshape(-1, BLOCK, streams)), 0, 2) / USUAL
    network, by_block = float_network(texture), rates.swapaxes(0, 1)
    drawn = reference_blocks.fill(of_texture, network, texture.totals, by_block, factors, carries_debt=False)
    cell = cell_of(drawn[WARM_UP:], cells)

    # Each draw becomes a Gaussian between the edges that its cell has at the stream's level.
    edges, levels = texture.edges.value[:, None] / 1000, jnp.zeros_like(cell)
    if latent.level is not None:
        edges = latent.level.edges(edges[:, 0])
        levels += (LEVELS * ndtr(states[:, WARM_UP:-1, -1, :channels])).astype(int).transpose(1, 2, 0)[:, None]
    low, high = (ndtr(edges[jnp.arange(channels)[None, None, :, None], levels, cell + side]) for side in (0, 1))
    gaussians = ndtri(jax.random.uniform(of_dither, cell.shape, minval=low, maxval=high).clip(2.0**-24, 1 - 2.0**-24))
    return gaussians.reshape(-1, channels, streams).transpose(2, 0, 1)[..., jnp.array(latent.columns)]
