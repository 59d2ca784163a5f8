"""What the cells of a texture's drawn scores stand for, and the changes that calibration makes to a texture."""

import dataclasses

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from jtraffic.engine.xla.compiling import Program
from jtraffic.errors import InputError
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.latent.textured.kernel.exactness import EXACT, narrowed
from jtraffic.latent.textured.kernel.network import FINE, SIGMA, WEIGHT
from jtraffic.latent.textured.reference import REACH
from jtraffic.latent.textured.texture import Texture

Edges = Float[np.ndarray, "channels cells+1"]
Cells = Int[np.ndarray, "channels events"]

kernel_tables = Program(Texture.prepare, level="hasty")


def meanings(data: Quantities, edges: Edges) -> dict[str, np.ndarray]:
    """The fields of a texture that follow from the Gaussian scores at the edges of its cells."""
    made = values(data, edges)
    amounts = [data.laws[channel].amounts(made[channel]) for channel in data.totals]
    scores = np.round([SIGMA * law.scores(row) for law, row in zip(data.laws, made, strict=True)])
    return {"scores": scores, "values": np.reshape(amounts, (-1, made.shape[1])), "edges": np.round(1000 * edges)}


def at_temperatures(texture: Texture, temperatures: Float[np.ndarray, " channels"]) -> Texture:
    """Divide each channel's logits by its temperature, and multiply its scales by it. Under 1, draws vary less."""
    output, bias, components = np.array(texture.output), np.array(texture.output_bias), texture.output.shape[1] // 3
    output[:, :components] /= temperatures[:, None, None]
    bias[:, :components] /= temperatures[:, None]
    bias[:, 2 * components :] += WEIGHT * np.log(temperatures)[:, None]
    return dataclasses.replace(texture, output=output.round(), output_bias=bias.round())


def with_exact_sums(texture: Texture) -> Texture:
    """Clip the network's rarest inputs by as little as keeps the kernel's sums exact. Most textures need nothing."""
    if texture.largest_sum() <= EXACT:
        return texture
    for deviations in 24 * 0.95 ** np.arange(62):  # from the furthest that an input lies, down to 1
        if texture.largest_sum(deviations) <= EXACT:
            return dataclasses.replace(texture, scaling=narrowed(np.asarray(texture.scaling), deviations))
    raise InputError("the network's training diverged: fit again with another seed, or with the model tarma")


def of_scores(drawn: Int[np.ndarray, "..."], cells: int) -> Int[np.ndarray, "..."]:
    """The cells in which the kernel's scores fall."""
    return ((drawn + REACH * FINE) * cells // (2 * REACH * FINE)).astype(np.int16)


def edges_of(drawn: Cells, cells: int) -> Edges:
    """The Gaussian scores between which each cell has the share of the draws that fell in it."""
    counts = np.stack([np.bincount(row, minlength=cells) for row in drawn])
    return scipy.special.ndtri(np.pad(np.cumsum(counts, axis=1), ((0, 0), (1, 0))) / drawn.shape[1]).clip(-5.5, 5.5)


def middles(edges: Edges) -> Float[np.ndarray, "channels cells"]:
    """The median Gaussian score of each cell."""
    shares = scipy.special.ndtr(edges.astype(np.float64))
    return scipy.special.ndtri((shares[:, 1:] + shares[:, :-1]) / 2)


def values(data: Quantities, edges: Edges) -> Float[np.ndarray, "channels cells"]:
    """The value that each cell stands for."""
    return np.array([law.value_at(row) for law, row in zip(data.laws, middles(edges), strict=True)])
