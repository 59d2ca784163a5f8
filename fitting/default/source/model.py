"""The default fit: a model of the source, under the transforms that the trace calls for.

That model has tables, an envelope that a bank of poles drives, and a texture. The host reduces the trace to a
`Problem`. `solve` fits it in pure JAX. The host then calibrates the result.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from jtraffic.engine.parallel.threads import submit
from jtraffic.engine.parameters import parts_of
from jtraffic.engine.xla.compiling import Program
from jtraffic.fitting.default import season as seasons
from jtraffic.fitting.default.cells import meanings
from jtraffic.fitting.default.network import Shape, Training, blank_network, lesson, train, train_with_progress
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.select import (
    Candidate,
    Remainder,
    fit_linear,
    fit_under_transforms,
    unless_slow_season_is_worse,
)
from jtraffic.fitting.default.settings import DEFAULTS, Settings
from jtraffic.fitting.default.source.blocks import Blocks
from jtraffic.fitting.default.source.calibration import Calibrated, FittedEnvelope, calibrated, compile_ahead
from jtraffic.fitting.default.source.descent import SEEN, Summary, Weights, fit_weights
from jtraffic.fitting.default.source.laws import guessed_level, pooled, source_tables
from jtraffic.fitting.default.source.summary import summarise
from jtraffic.fitting.default.transforms.wall_clock import find_clock
from jtraffic.fitting.job import Job
from jtraffic.latent.banked.level import LEVELS
from jtraffic.latent.banked.opening import BANDS, Opening
from jtraffic.latent.banked.process import BankTextured
from jtraffic.latent.banked.season import NUMBERS, Season
from jtraffic.latent.textured.reference import REACH, Layers
from jtraffic.latent.textured.texture import Texture
from jtraffic.marginals.padded import PaddedTable
from jtraffic.models.base import Model
from jtraffic.models.transformed import TransformedGaussian

Solution = tuple[Weights, Layers]


class Problem(NamedTuple):
    """Arrays whose shapes depend only on a trace's channels, and on whether it has a season."""

    summary: Summary
    training: Training


def solve(problem: Problem, totals: tuple[int, ...], settings: Settings) -> Solution:
    return fit_weights(problem.summary, totals, settings.source.descent), train(problem.training, settings.texture)


shared_solver: ContextVar[Callable[[Problem, tuple[int, ...], Settings], Solution] | None] = ContextVar(
    "shared_solver", default=None
)
"""`fit_many` sets this to a `solve` that waits for the problems of other fits."""

_fit_weights = Program(fit_weights, (1, 2), level="brisk", one_core=True)


def fit_source(
    job: Job, tables: tuple[PaddedTable, ...], data: Quantities, season: seasons.Season, settings: Settings
) -> TransformedGaussian:
    """`data` holds every channel, constant ones too, so that the model's shapes depend only on its channels."""
    rng, channels, own = np.random.default_rng(job.seed), len(data.channels), settings.source
    season, factors = season.in_rows(NUMBERS)
    stored_season = Season(factors, len(factors), season.period) if season.period > 1 else None
    blocks = Blocks.of(data, season, [len(recording) for recording in job.recordings], own, rng)
    shape = Shape.of(channels, settings.texture)
    meaning = meanings(data, np.tile(np.linspace(-REACH, REACH, shape.cells + 1), (channels, 1)))

    level = guessed_level(blocks, data, own.level, max(len(blocks.rates) - job.remembers, 1))
    columns = np.argsort(data.channels).tolist()
    laws = [
        pooled(table, np.asarray(level.to_pooled)[at], values.mean()) if at in data.totals else table
        for table, at, values in zip(tables, columns, data.values.T, strict=True)
    ]

    def model(found: Calibrated) -> TransformedGaussian:
        linear: Any = found.slopes, found.residual, np.zeros_like(found.residual), np.zeros_like(found.slopes)
        opening = None if data.queued[0] is None else Opening(found.chances, 0)
        latent = BankTextured(found.envelope.part(), found.texture, stored_season, *linear, columns, level, opening)
        return TransformedGaussian(latent, laws, job.trace.channels)

    # A fit on its own runs the two halves of `solve` side by side, while the texture's programs are compiled.
    solver, summary = shared_solver.get(), summarise(blocks, data, np.any(level.shifts, axis=1), own.descent, rng)
    if solver is None:
        descent = submit(_fit_weights, summary, data.totals, own.descent)
        blank = Texture(**blank_network(data, season, shape), **meaning, totals=data.totals)
        compiled, no_slopes = compile_ahead(blank, season), np.zeros((channels, len(data.amounts)))
        white = FittedEnvelope.of(blocks, np.tile(np.eye(len(data.amounts)), (SEEN, 1, 1)) / SEEN**0.5)
        job.show_draft(model(Calibrated(white, blank, no_slopes, np.eye(channels), np.zeros((BANDS, LEVELS)))))
    progress = job.stage("order")
    init = next(parts_of(job.init, Texture), None)
    taught = lesson(data, season, meaning["values"], shape, init, settings, np.random.default_rng([job.seed, 1]))
    if solver is None:
        layers, weights = train_with_progress(taught.training, settings.texture, progress), descent.result()
        compiled.result()
    else:
        weights, layers = solver(Problem(summary, taught.training), data.totals, settings)

    progress, envelope = job.stage("laws"), FittedEnvelope.of(blocks, np.asarray(weights, np.float64))
    trained = Texture(**taught.fields(layers), **meaning, totals=data.totals)
    found = calibrated(trained, envelope, level, data, season, own, rng)
    progress(1.0)
    return model(found)


def fit(job: Job) -> Model:
    return fit_with(job, DEFAULTS)


def fit_with(job: Job, settings: Settings) -> Model:
    return fit_under_transforms(job, _fit_inner, source_tables, settings, find_clock(job, settings))


def _fit_inner(rest: Remainder) -> Candidate:
    job, settings = rest.job, rest.settings
    tables = source_tables(job.trace, settings)
    data = Quantities.of(job.trace, tables, settings, constant_too=True)
    season = data.find_season([len(recording) for recording in job.recordings], settings)
    season = season if job.allows(Season) else season.flat()
    if data.settled_by(season, settings)[list(data.totals)].any():  # a network would slip, and a table never
        linear = rest.restore(fit_linear(job, tables, settings))
        if linear.misses.max() <= 1:
            return linear
    return unless_slow_season_is_worse(season, lambda own: rest.restore(fit_source(job, tables, data, own, settings)))
