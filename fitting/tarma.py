"""Fit a transformed ARMA model to a trace's marginals and correlations."""

from jtraffic.fitting.bank import fit_bank, tables
from jtraffic.fitting.job import Job
from jtraffic.models.base import Model


def fit(job: Job) -> Model:
    return fit_bank(job, tables(job.trace.values.T))
