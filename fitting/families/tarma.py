"""Fit a transformed ARMA model to a trace's marginals and correlations."""

from typing import Any

import numpy as np

from jtraffic.engine.parameters import require
from jtraffic.fitting.arma.bank import fit_bank
from jtraffic.fitting.arma.filters import Recipe, fit_latent
from jtraffic.fitting.default.linear.patterns import find_repetition
from jtraffic.fitting.default.linear.periodic import inherit, periodic_outline
from jtraffic.fitting.default.tables import ticked_tables
from jtraffic.fitting.job import Job
from jtraffic.marginals.base import Marginal
from jtraffic.marginals.polynomial import Polynomial
from jtraffic.models.base import Model
from jtraffic.models.periodic import Periodic


def fit(
    job: Job,
    *,
    degree: int | None = None,
    tail: float | None = None,
    order: tuple[int, int] | None = None,
    method: str | None = None,
    mixing: str | None = None,
    cross_lags: int | None = None,
    max_lag: int | None = None,
) -> Model:
    """Tables over a pole bank. `degree` gives polynomials; `order`, `method` or `mixing` a filter for each channel.

    With no options, kinds of event that repeat, such as frame types, get a table each over one background process.
    """
    require(tail is None or degree is not None, "tail weighs the points of a polynomial, so it needs a degree")
    recipe, trace = Recipe(order, method, mixing, cross_lags, max_lag), job.trace
    earlier = [kind for kind in getattr(job.init, "marginals", ()) if isinstance(kind, Polynomial)]
    if degree is None and earlier:
        degree = len(earlier[0].coefficients) - 1
    plain = recipe.is_blank and degree is None and (job.init is None or isinstance(job.init, Periodic))
    if plain and (repetition := find_repetition(job.recordings)):
        model: Any
        model, loss = periodic_outline(job, repetition, one_background=True)
        model = model if job.init is None else inherit(model, job.init)
        return fit_bank(model, loss, real_poles=True, progress=job.stage("correlations"))
    marginals: list[Marginal] = list(ticked_tables(trace))
    for column, name in enumerate(trace.channels):
        if degree is not None and name not in trace.labels and np.ptp(trace[name]):
            marginals[column] = Polynomial.from_quantiles(trace[name], degree=degree, tail=tail)
    return fit_latent(job, marginals, Recipe(mixing="bank") if recipe.is_blank and job.init is None else recipe)
