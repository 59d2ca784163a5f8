"""Choose a model's structure and size for a trace, and fit it."""

from jtraffic.fitting.bank import fit_bank, tables
from jtraffic.fitting.job import Job
from jtraffic.models.base import Model


def fit(job: Job) -> Model:
    return fit_bank(job, tables(job.trace.values.T))
