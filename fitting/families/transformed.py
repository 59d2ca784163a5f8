"""Fit TARMA, ARTA and CAPP. Each chooses its own kind of marginal, and all find the latent process alike."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jtraffic.engine.parameters import require
from jtraffic.errors import InputError
from jtraffic.fitting.arma.bank import fit_bank, tables
from jtraffic.fitting.arma.filters import Recipe, fit_latent
from jtraffic.fitting.default.repetition import find_repetition, periodic_outline
from jtraffic.fitting.default.tables import ticked_tables
from jtraffic.fitting.job import Job
from jtraffic.marginals import law
from jtraffic.marginals.base import Marginal
from jtraffic.marginals.johnson import Johnson
from jtraffic.marginals.phase_type import PhaseType
from jtraffic.marginals.polynomial import Polynomial
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model
from jtraffic.models.periodic import Periodic

_FITTED_POINTS = 20_000  # of a channel, to which SciPy fits a law
_CAPP_LAG = 100


def fit_tarma(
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
    is_blank = recipe == Recipe()
    is_plain = is_blank and degree is None and (job.init is None or isinstance(job.init, Periodic))
    if is_plain and (repetition := find_repetition(job.recordings)):
        model, loss = periodic_outline(job, repetition, one_background=True)
        job.check_channels_of_init()
        if isinstance(job.init, Periodic) and job.init.latent.width == model.latent.width:
            model = dataclasses.replace(model, latent=job.init.latent)
        elif job.init is not None:
            warnings.warn("the trace has another structure than init, so the fit starts afresh", stacklevel=3)
        return fit_bank(model, loss, real_poles=True, progress=job.stage("correlations"))
    marginals: list[Marginal] = list(ticked_tables(trace))
    if degree is not None:
        for name in job.varying:
            marginals[trace.channels.index(name)] = Polynomial.from_quantiles(trace[name], degree=degree, tail=tail)
    return fit_latent(job, marginals, Recipe(mixing="bank") if is_blank and job.init is None else recipe)


def fit_arta(
    job: Job,
    *,
    marginal: Any = None,
    order: tuple[int, int] | None = None,
    method: str | None = None,
    mixing: str | None = None,
    cross_lags: int | None = None,
    max_lag: int | None = None,
    moments: Any = None,
) -> Model:
    """`marginal` is "empirical", "johnson", the name of a continuous SciPy law to fit, or a distribution to use.

    It holds for every channel of numbers that varies. A mapping gives one for each of some channels. The
    default is "empirical", or "johnson" where `init` has that.
    """
    recipe, trace, varying = Recipe(order, method, mixing, cross_lags, max_lag, moments), job.trace, job.varying
    if marginal is None:
        earlier = zip(job.init.channels, getattr(job.init, "marginals", ()), strict=False) if job.init else ()
        marginal = {name: "johnson" for name, kind in earlier if isinstance(kind, Johnson) and name in varying}
    chosen = marginal if isinstance(marginal, Mapping) else dict.fromkeys(varying, marginal)
    marginals: list[Marginal] = list(ticked_tables(trace))
    for name, choice in chosen.items():
        require(name in varying, f"a marginal can be chosen for {', '.join(varying)}, but not for {name!r}")
        if not (isinstance(choice, str) and choice == "empirical"):
            marginals[trace.channels.index(name)] = _chosen(choice, trace[name], law.knots_each(len(chosen)))
    return fit_latent(job, marginals, recipe)


def _chosen(choice: Any, sample: np.ndarray, knots: int) -> Marginal:
    if not isinstance(choice, str):
        return law.marginal(choice, knots=knots)
    if choice == "johnson":
        return Johnson.from_sample(sample)
    import scipy.stats

    family = vars(scipy.stats).get(choice)
    advice = f'marginal is {choice!r}; give "empirical", "johnson", or a continuous law of scipy.stats such as "gamma"'
    require(isinstance(family, scipy.stats.rv_continuous), advice)
    points = min(len(sample), _FITTED_POINTS)
    thinned = np.sort(sample)[((np.arange(points) + 0.5) * len(sample) / points).astype(int)]
    from_zero = family.a == 0 and family.b == np.inf and sample.min() > 0  # type: ignore[union-attr]
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            frozen = family(*family.fit(thinned, **({"floc": 0} if from_zero else {})))  # type: ignore[misc, union-attr]
    except (ValueError, RuntimeError) as error:
        raise InputError(f"SciPy cannot fit the law {choice!r} to this trace ({error}); try another") from None
    table = law.marginal(frozen, knots=knots)
    return dataclasses.replace(table, signed=False) if isinstance(table, Table) and sample.min() >= 0 else table


def fit_capp(
    job: Job,
    *,
    series: int = 16,
    phases: int = 1024,
    order: tuple[int, int] | None = None,
    method: str | None = None,
    mixing: str | None = None,
    cross_lags: int | None = None,
    max_lag: int | None = None,
    moments: Any = None,
) -> Model:
    """`moments` lists the (k, l, h) that the gaps' filter is fitted to; by default it is (1, 1, h) out to lag 100.

    A channel that no phase-type law can hold, because it is text, constant or ever negative, gets a table.
    """
    if max_lag is None and moments is None and mixing != "bank":
        max_lag = _CAPP_LAG
    recipe, trace = Recipe(order, method, mixing, cross_lags, max_lag, moments), job.trace
    report = job.stage("phase-type laws")
    marginals: list[Marginal] = list(tables(list(trace.values.T)))
    for column, name in enumerate(trace.channels):
        if name not in trace.labels and np.ptp(trace[name]) and trace[name].min() >= 0:
            marginals[column] = PhaseType.from_sample(trace[name], series=series, phases=phases)
        report((column + 1) / len(marginals))
    return fit_latent(job, marginals, recipe)
