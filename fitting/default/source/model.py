"""The default fit: a model of the source, under the transforms that the trace calls for.

That model has tables, an envelope that a bank of poles drives, and a texture. The host reduces the trace to a
`Problem`. `solve` fits it in pure JAX. The host then calibrates the result.
"""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jtraffic.engine.parallel.threads import submit
from jtraffic.engine.xla.compiling import Program
from jtraffic.fitting.default import select
from jtraffic.fitting.default.network import Shape, Training, blank_texture, lesson, train, train_with_progress
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.settings import DEFAULTS, Settings
from jtraffic.fitting.default.source.blocks import Blocks
from jtraffic.fitting.default.source.calibration import FittedEnvelope, calibrated, compile_ahead
from jtraffic.fitting.default.source.descent import SEEN, Summary, Weights, fit_weights
from jtraffic.fitting.default.source.laws import guessed_level, pooled, source_tables
from jtraffic.fitting.default.source.summary import summarise
from jtraffic.fitting.default.transforms.wall_clock import find_clock
from jtraffic.fitting.job import Job
from jtraffic.latent.banked.level import LEVELS, Level
from jtraffic.latent.banked.opening import BANDS, Opening
from jtraffic.latent.banked.process import BankTextured
from jtraffic.latent.banked.season import Season
from jtraffic.latent.textured.reference import Layers
from jtraffic.latent.textured.texture import Texture
from jtraffic.models.base import Model
from jtraffic.models.transformed import TransformedGaussian

Solution = tuple[Weights, Layers]


class Problem(NamedTuple):
    """Arrays whose shapes depend only on a trace's channels, and on whether it has a season."""

    summary: Summary
    training: Training


def solve(problem: Problem, totals: tuple[int, ...], settings: Settings) -> Solution:
    return fit_weights(problem.summary, totals, settings.source.descent), train(problem.training, settings.texture)


Solver = Callable[[Problem, tuple[int, ...], Settings], Solution]
shared_solver: ContextVar[Solver | None] = ContextVar("shared_solver", default=None)
"""`fit_many` sets this to a `solve` that waits for the problems of other fits."""

_fit_weights = Program(fit_weights, (1, 2), level="brisk", one_core=True)


def fit(job: Job, settings: Settings = DEFAULTS) -> Model:
    return select.fit_under_transforms(job, _fit_inner, source_tables, settings, find_clock(job, settings))


def _fit_inner(rest: select.Remainder) -> select.Candidate:
    """Constant channels are kept, so that the model's shapes depend only on its channels."""
    job, settings = rest.job, rest.settings
    tables = source_tables(job.trace, settings)
    data = Quantities.of(job, tables, settings, constant_too=True, seasonal=job.allows(Season))
    # On a trace that repeats exactly, the classifier has only its own noise to go by.
    is_exact = np.array_equal(job.trace.values[data.season.period :], job.trace.values[: -data.season.period])
    if (linear := select.linear_if_settled(rest, data)) and (is_exact or linear.misses.max() <= 1):
        return linear
    return select.unless_slow_season_is_worse(data, lambda data: rest.restore(_fit_source(job, data, settings)))


def _fit_source(job: Job, data: Quantities, settings: Settings) -> TransformedGaussian:
    rng, own, shape = np.random.default_rng(job.seed), settings.source, Shape.of(len(data.laws), settings.texture)
    season, factors = data.season.in_rows()
    data = data._replace(season=season)
    blocks = Blocks.of(data, job.lengths, own, rng)
    level = guessed_level(blocks.rates, data, own.level, max(len(blocks.rates) - job.remembers, 1))
    summary = summarise(blocks, data, np.any(level.shifts, axis=1), own.descent, rng)
    draft = _draft(blocks, data, blank_texture(data, shape), factors, level)
    laws = [
        pooled(table, np.asarray(level.to_pooled)[at], values.mean()) if at in data.totals else table
        for table, at, values in zip(data.tables, draft.columns, data.values.T, strict=True)
    ]

    if solver := shared_solver.get():
        taught = lesson(job, data, shape, settings, np.random.default_rng([job.seed, 1]))
        weights, layers = solver(Problem(summary, taught.training), data.totals, settings)
    else:  # the two halves of `solve` run side by side, while the texture's programs are compiled
        descent, compiled = submit(_fit_weights, summary, data.totals, own.descent), compile_ahead(draft.texture, data)
        job.show_draft(TransformedGaussian(draft, laws, job.trace.channels))
        progress, taught = job.stage("order"), lesson(job, data, shape, settings, np.random.default_rng([job.seed, 1]))
        layers, weights = train_with_progress(taught.training, settings.texture, progress), descent.result()
        compiled.result()

    progress, envelope = job.stage("laws"), FittedEnvelope.of(blocks, np.asarray(weights, np.float64))
    latent = calibrated(replace(draft, texture=taught.texture(layers)), envelope, data, own, rng)
    progress(1.0)
    return TransformedGaussian(latent, laws, job.trace.channels)


def _draft(blocks: Blocks, data: Quantities, blank: Texture, factors: np.ndarray, level: Level) -> BankTextured:
    """A process of the final shapes, whose poles all weigh alike."""
    envelope = FittedEnvelope.of(blocks, np.tile(np.eye(len(data.amounts)), (SEEN, 1, 1)) / SEEN**0.5).part()
    season = Season(factors, len(factors), data.season.period) if data.season.period > 1 else None
    slopes, residual = np.zeros((len(data.laws), len(data.amounts))), np.eye(len(data.laws))
    opening = None if data.queued[0] is None else Opening(np.zeros((BANDS, LEVELS)), 0)
    columns = np.argsort(data.channels).tolist()
    return BankTextured(envelope, blank, season, slopes, residual, 0 * residual, slopes, columns, level, opening)
