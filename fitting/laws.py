"""Keep a model's laws through a descent, or say how far they moved."""

import warnings
from typing import Any, TypeVar

import jax
import numpy as np

from jtraffic.engine.parameters import map_parts, parts_of, require
from jtraffic.latent.base import Latent
from jtraffic.marginals.hermite import MASSES
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model
from jtraffic.models.transformed import TransformedGaussian
from jtraffic.models.wrappers.base import unwrap

Tree = TypeVar("Tree")

FAR = 0.1
"""The Kolmogorov-Smirnov distance from which a law counts as having moved far."""


def without_laws(mask: Tree) -> Tree:
    """A mask of `trainable`, in which only the latent processes of models are still free."""

    def of_model(model: Model) -> Any:
        advice = "keep_laws needs a latent process to train, as a default fit or an ARMA filter has"
        require(list(parts_of(model, Latent)), f"{advice}, and a {type(unwrap(model)).__name__} has none")
        return jax.tree.map(lambda x: isinstance(x, Latent) and x, model, is_leaf=lambda x: isinstance(x, Latent))

    return map_parts(of_model, mask, Model)


def warn_of_moved_laws(before: Any, after: Any) -> None:
    """Warn of each table that has moved far. A table is a law that was measured, where a formula was only chosen."""
    moved = [
        f"{channel} by {distance:.2f}"
        for old, new in zip(parts_of(before, TransformedGaussian), parts_of(after, TransformedGaussian), strict=True)
        for channel, *tables in zip(old.channels, old.marginals, new.marginals, strict=True)
        if isinstance(tables[0], Table) and (distance := _distance(*tables)) > FAR
    ]
    if moved:
        warnings.warn(
            f"the descent moved the law of {' and of '.join(moved)} in Kolmogorov-Smirnov distance; "
            "keep_laws=True trains only the order of events",
            RuntimeWarning,
            stacklevel=4,
        )


def _distance(old: Any, new: Any) -> float:
    if all(map(np.array_equal, jax.tree.leaves(old), jax.tree.leaves(new))):
        return 0.0
    first, second, levels = np.asarray(_quantiles(old)), np.asarray(_quantiles(new)), np.append(0, np.cumsum(MASSES))
    places = np.append(first, second)
    return abs(levels[first.searchsorted(places, "right")] - levels[second.searchsorted(places, "right")]).max()


_quantiles = jax.jit(Table.cell_means)
