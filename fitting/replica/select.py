"""The replica: the simplest model that a queue, a correlation and a classifier cannot tell from this very trace."""

import numpy as np

from jtraffic.fitting.default.candidates import Candidate, Remainder
from jtraffic.fitting.default.linear.gaussian import fit_gaussian
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.season import Season
from jtraffic.fitting.default.select import fit_linear, fit_under_transforms, unless_slow_season_is_worse
from jtraffic.fitting.default.tables import trace_tables
from jtraffic.fitting.job import Job
from jtraffic.fitting.replica.linear_tests import could_be_gaussian, varies_slowly
from jtraffic.fitting.replica.settings import REPLICA, LinearTestSettings, ReplicaSettings
from jtraffic.fitting.replica.textured import fit_textured
from jtraffic.models.base import Model
from jtraffic.trace import Trace


def fit(job: Job) -> Model:
    return fit_with(job, REPLICA)


def fit_with(job: Job, settings: ReplicaSettings) -> Model:
    return fit_under_transforms(job, lambda rest: _linear_or_textured(rest, settings), trace_tables, settings.shared)


def _linear_or_textured(rest: Remainder, settings: ReplicaSettings) -> Candidate:
    """A linear model if it meets the aims, and else the better of that and an envelope with a texture."""
    job, shared = rest.job, settings.shared
    tables = trace_tables(job.trace, shared)
    data, linear = Quantities.of(job.trace, tables, shared), None
    if not data.channels:
        return rest.restore(fit_gaussian(job, tables, shared))
    season = data.find_season([len(recording) for recording in job.recordings], shared)
    if season.period == 1 and could_be_gaussian(job.trace, job.seed, settings):
        linear = rest.restore(fit_gaussian(job, tables, shared))
    elif data.settled_by(season, shared)[list(data.totals)].any():  # a network would slip, and a table never
        linear = rest.restore(fit_linear(job, tables, shared))
    if linear is not None and _meets_aims(linear, job.trace, settings.linear):
        return linear

    def with_season(season: Season) -> Candidate:
        return rest.restore(fit_textured(job, tables, data, season, settings))

    textured = unless_slow_season_is_worse(season, with_season)
    return textured if linear is None or textured.badness < linear.badness else linear


def _meets_aims(linear: Candidate, trace: Trace, settings: LinearTestSettings) -> bool:
    """Without slow variation, a small miss in a queue is the trace's own chance, which an envelope would only store."""
    found = linear.assessment
    small = found.queue_is_chance and found.queue_errors[0] < settings.delay_factor
    queue, others = np.split(linear.misses, [2])
    return bool(others.max() <= 1 and (queue.max() <= 1 or (small and not varies_slowly(trace, settings))))
