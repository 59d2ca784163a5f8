"""The default fit: a model of the source, under the transforms that the trace calls for."""

from jtraffic.fitting.default.candidates import Candidate, Remainder
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.select import fit_linear, fit_under_transforms, unless_slow_season_is_worse
from jtraffic.fitting.default.source.laws import source_tables
from jtraffic.fitting.default.source.model import fit_source
from jtraffic.fitting.default.source.settings import SOURCE
from jtraffic.fitting.job import Job
from jtraffic.models.base import Model


def fit(job: Job) -> Model:
    return fit_under_transforms(job, _fit_inner, source_tables, SOURCE.aims)


def _fit_inner(rest: Remainder) -> Candidate:
    job, tables = rest.job, source_tables(rest.job.trace)
    data = Quantities.of(job.trace, tables, constant_too=True)
    season = data.find_season([len(recording) for recording in job.recordings])
    if data.settled_by(season)[list(data.totals)].any():  # a network would slip now and then, and a table never
        linear = rest.restore(fit_linear(job, tables))
        if linear.misses.max() <= 1:
            return linear
    return unless_slow_season_is_worse(season, lambda season: rest.restore(fit_source(job, tables, data, season)))
