"""The closed-form fit: tables from the data, then a pole bank that gives the trace's correlations through them."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from jtraffic.engine.parameters import Part, parts_of
from jtraffic.fitting.job import Job, Report
from jtraffic.fitting.losses.base import Term
from jtraffic.latent.linear import Linear
from jtraffic.latent.mixed import Mixed
from jtraffic.latent.pole_bank import PoleBank
from jtraffic.marginals.base import Marginal
from jtraffic.marginals.table import Table
from jtraffic.models.transformed import TransformedGaussian

Tree = TypeVar("Tree")
Cycle = tuple[float, float]

DEFAULT_CYCLE = (3.0, 2.0)
"""The period and life that a complex pair starts with, where nothing is known of a cycle."""

MAX_KNOTS = 256
_KNOTS_IN_A_FILE = 2200


def tables(columns: Sequence[np.ndarray] | np.ndarray) -> tuple[Table, ...]:
    """A table for each column, small enough together for a model file."""
    knots = int(np.clip(_KNOTS_IN_A_FILE // len(columns) - 7, 8, MAX_KNOTS))  # a table's own fields take the room of 7
    return tuple(Table.from_sample(column, knots=knots) for column in columns)


def starting_bank(channels: int, events: int, seed: int, cycle: Cycle = DEFAULT_CYCLE, noises: int = 4) -> PoleBank:
    """Poles about a factor of four apart, from an eighth of the trace's length down to under a step."""
    slowest = max(events / 8, 4)
    times = np.geomspace(slowest, 0.4, int(np.clip(np.log(slowest / 0.4) / np.log(4) + 2, 3, 12)))
    noises = min(channels, noises)
    weights = np.random.default_rng(seed).normal(0, 0.03, (channels, noises, 2 + len(times)))
    # In the orthonormal basis, each state's first response has the opposite sign to that of the one before.
    own = 0.15 * (-1.0) ** np.arange(len(times))
    own[-1] *= 6
    weights[np.arange(channels), np.arange(channels) % noises, 2:] += own
    return PoleBank.from_time_scales(times, weights, cycles=[cycle])


def starting_model(job: Job, marginals: Sequence[Marginal], cycle: Cycle = DEFAULT_CYCLE) -> TransformedGaussian:
    """The marginals over a pole bank that is yet to be fitted."""
    bank = starting_bank(len(marginals), len(job.trace), job.seed, cycle)
    return TransformedGaussian(bank, marginals, job.trace.channels)


def fit_bank(start: Tree, loss: Term, *, real_poles: bool = False, steps: int = 500, progress: Report) -> Tree:
    """Fit the dependence between events in `start` to a closed-form loss. No channel's law changes.

    Real poles stay unless `real_poles` is set: they lie close enough for the weights to do the work, and their
    gradient doubles the cost of a step.
    """
    from jtraffic.fitting.descent import minimise  # Optax is slow to import, and most default fits never come here

    def of_part(part: Part) -> list[Any]:
        if isinstance(part, PoleBank) and not real_poles:
            return [part.weights, part.pairs]
        return [part] if isinstance(part, Linear | Mixed) else []

    def dependence(model: Tree) -> list[Any]:
        return [field for part in parts_of(model) for field in of_part(part)]

    return minimise(start, loss, free=dependence, steps=steps, progress=progress)
