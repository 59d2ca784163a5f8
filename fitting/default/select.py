"""What the default and the replica share: remove the transforms, fit an inner model, and restore them."""

from collections.abc import Callable

import numpy as np

from jtraffic.engine.parameters import require
from jtraffic.fitting.arma.bank import fit_bank
from jtraffic.fitting.default.candidates import Candidate, Remainder, unless_much_worse
from jtraffic.fitting.default.linear.gaussian import fit_gaussian
from jtraffic.fitting.default.linear.patterns import find_repetition
from jtraffic.fitting.default.linear.periodic import periodic_outline
from jtraffic.fitting.default.linear.short import fit_short
from jtraffic.fitting.default.season import Season
from jtraffic.fitting.default.settings import Settings
from jtraffic.fitting.default.transforms.base import Transform
from jtraffic.fitting.default.transforms.clock_cycle import find_clock_cycle
from jtraffic.fitting.default.transforms.rules import Rules
from jtraffic.fitting.job import Job
from jtraffic.latent.textured.texture import BLOCK
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model
from jtraffic.models.wrappers.cyclic import Cyclic
from jtraffic.trace import Trace


def fit_under_transforms(
    job: Job,
    fit_inner: Callable[[Remainder], Candidate],
    tables_of: Callable[[Trace, Settings], tuple[Table, ...]],
    settings: Settings,
    clock: Transform | None = None,
) -> Model:
    """Let `fit_inner` model what the transforms leave. A short or constant trace gets a linear model instead.

    `tables_of` gives that model's laws. A `clock` is removed first, in place of any cycle that could be found.
    """
    if job.init is not None:
        given, needed = job.init.channels, job.trace.channels
        require(given == needed, f"init has the channels {given}, and the trace {needed}")
    rest = Remainder(job, settings) if clock is None else Remainder(job, settings).without(clock)
    rest = rest.without(Rules.of(rest.job.trace, settings))
    if len(job.trace) < settings.selection.least_events or not np.ptp(job.trace.values, axis=0).any():
        return rest.restore(fit_linear(rest.job, tables_of(rest.job.trace, settings), settings)).model
    cycle = None if clock or not job.allows(Cyclic) else find_clock_cycle(max(job.recordings, key=len), settings)
    if cycle is None:
        return fit_inner(rest).model
    return unless_much_worse(fit_inner(rest.without(cycle)), lambda: fit_inner(rest)).model


def fit_linear(job: Job, tables: tuple[Table, ...], settings: Settings) -> Model:
    """Transformed ARMA, with a table for each kind of event in place of `tables` if kinds repeat."""
    if repetition := find_repetition(job.recordings, settings):
        return fit_bank(*periodic_outline(job, repetition, settings), progress=job.stage("correlations"))
    return (fit_short if len(job.trace) < settings.selection.least_events else fit_gaussian)(job, tables, settings)


def unless_slow_season_is_worse(season: Season, fit_with: Callable[[Season], Candidate]) -> Candidate:
    """An envelope can carry a season that is longer than a block too, though not in step."""
    seasonal = fit_with(season)
    return seasonal if season.period <= BLOCK else unless_much_worse(seasonal, lambda: fit_with(season.flat()))
