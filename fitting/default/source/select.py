"""The default fit: a model of the source, under the transforms that the trace calls for."""

from jtraffic.fitting.default.candidates import Candidate, Remainder
from jtraffic.fitting.default.quantities import Quantities
from jtraffic.fitting.default.select import fit_linear, fit_under_transforms, unless_slow_season_is_worse
from jtraffic.fitting.default.settings import DEFAULTS, Settings
from jtraffic.fitting.default.source.laws import source_tables
from jtraffic.fitting.default.source.model import fit_source
from jtraffic.fitting.default.transforms.wall_clock import find_clock
from jtraffic.fitting.job import Job
from jtraffic.latent.banked.season import Season
from jtraffic.models.base import Model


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
