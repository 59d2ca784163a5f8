"""Fit an ARTA model: each channel's own law, or a named one, over an ARMA filter."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jtraffic.engine.parameters import require
from jtraffic.errors import InputError
from jtraffic.fitting.arma.filters import Recipe, fit_latent
from jtraffic.fitting.default.tables import ticked_tables
from jtraffic.fitting.job import Job
from jtraffic.marginals import law
from jtraffic.marginals.base import Marginal
from jtraffic.marginals.johnson import Johnson
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model

_FITTED_POINTS = 20_000


def fit(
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
    recipe, trace = Recipe(order, method, mixing, cross_lags, max_lag, moments), job.trace
    varying = [name for name in trace.channels if name not in trace.labels and np.ptp(trace[name])]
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
