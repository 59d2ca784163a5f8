"""The default fit: remove the transforms, fit the simplest inner model that measures well, and restore them."""

from collections.abc import Callable

import numpy as np

from jtraffic.engine.parameters import require
from jtraffic.fitting.arma.bank import fit_bank
from jtraffic.fitting.default.candidates import Candidate, Remainder, unless_much_worse
from jtraffic.fitting.default.linear.gaussian import could_be_gaussian, fit_gaussian, varies_slowly
from jtraffic.fitting.default.linear.patterns import find_repetition
from jtraffic.fitting.default.linear.periodic import periodic_outline
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.season import Season, find_season
from jtraffic.fitting.default.settings import SETTINGS
from jtraffic.fitting.default.tables import trace_tables
from jtraffic.fitting.default.textured import fit_textured
from jtraffic.fitting.default.transforms.clock_cycle import find_clock_cycle
from jtraffic.fitting.default.transforms.rules import Rules
from jtraffic.fitting.job import Job
from jtraffic.latent.textured.texture import BLOCK
from jtraffic.models.base import Model
from jtraffic.trace import Trace


def fit(job: Job) -> Model:
    return fit_under_transforms(job, _linear_or_textured)


def fit_under_transforms(job: Job, fit_inner: Callable[[Remainder], Candidate]) -> Model:
    """Let `fit_inner` model what the transforms leave. A short or constant trace gets a linear model instead."""
    if job.init is not None:
        given, needed = job.init.channels, job.trace.channels
        require(given == needed, f"init has the channels {given}, and the trace {needed}")
    rest = Remainder(job).without(Rules.of(job.trace))
    if len(job.trace) < SETTINGS.selection.least_events or not np.ptp(job.trace.values, axis=0).any():
        return rest.restore(_linear(rest.job)).model
    cycle = find_clock_cycle(max(job.recordings, key=len))
    if cycle is None:
        return fit_inner(rest).model
    return unless_much_worse(fit_inner(rest.without(cycle)), lambda: fit_inner(rest)).model


def _linear(job: Job) -> Model:
    """Transformed ARMA, with a table for each kind of event if kinds repeat."""
    if repetition := find_repetition(job.recordings):
        return fit_bank(*periodic_outline(job, repetition), progress=job.stage("correlations"))
    return fit_gaussian(job, trace_tables(job.trace))


def _linear_or_textured(rest: Remainder) -> Candidate:
    """A linear model if it meets the aims, and else the better of that and an envelope with a texture."""
    job, tables = rest.job, trace_tables(rest.job.trace)
    data, linear = Quantities.of(job.trace, tables), None
    if not data.channels:
        return rest.restore(fit_gaussian(job, tables))
    season = find_season(data.amounts, [len(recording) for recording in job.recordings])
    if season.period == 1 and could_be_gaussian(job.trace, job.seed):
        linear = rest.restore(fit_gaussian(job, tables))
    elif data.settled_by(season)[list(data.totals)].any():  # a network would slip now and then, and a table never
        linear = rest.restore(_linear(job))
    if linear is not None and _meets_aims(linear, job.trace):
        return linear

    def with_season(season: Season) -> Candidate:
        return rest.restore(fit_textured(job, tables, data, season, job.show_draft))

    textured = with_season(season)
    if season.period > BLOCK:  # the envelope can carry so slow a pattern too, though not in step
        textured = unless_much_worse(textured, lambda: with_season(season.flat()))
    return textured if linear is None or textured.badness < linear.badness else linear


def _meets_aims(linear: Candidate, trace: Trace) -> bool:
    """Without slow variation, a small miss in a queue is the trace's own chance, which an envelope would only store."""
    found = linear.assessment
    small = found.queue_is_chance and found.queue_errors[0] < SETTINGS.selection.chance_delay_factor
    queue, others = np.split(linear.misses, [2])
    return bool(others.max() <= 1 and (queue.max() <= 1 or (small and not varies_slowly(trace))))
