"""The separable fit under given marginals: an ARMA filter for each channel, and then the mixing matrix."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import equinox as eqx
import numpy as np

from jtraffic.engine.parameters import count, require
from jtraffic.errors import InputError
from jtraffic.fitting.arma import classical
from jtraffic.fitting.arma.bank import fit_bank, starting_model
from jtraffic.fitting.arma.correlation_map import CorrelationMap, Mapped
from jtraffic.fitting.descent import minimise
from jtraffic.fitting.job import Job
from jtraffic.fitting.losses.closed_forms import CorrelationLoss, JointMomentLoss
from jtraffic.latent import mixing
from jtraffic.latent.arma import MAX_ORDER, Arma
from jtraffic.latent.mixed import Mixed
from jtraffic.marginals.base import Marginal
from jtraffic.marginals.phase_type import PhaseType
from jtraffic.models.transformed import TransformedGaussian
from jtraffic.stats.correlation import pooled_correlation

Tree = TypeVar("Tree")

METHODS = ("gradient", "invert", "likelihood")
MIXINGS = (*mixing.METHODS, "bank")
ORDER = (5, 5)
_WHITENING_LAGS = 4096

_evaluate = eqx.filter_jit(lambda loss, model: loss(model, None))


@dataclass(frozen=True)
class Recipe:
    """How to find the latent process. None stands for an option that the user left alone."""

    order: tuple[int, int] | None = None
    method: str | None = None
    mixing: str | None = None
    cross_lags: int | None = None
    max_lag: int | None = None
    moments: Any = None

    def __post_init__(self) -> None:
        if self.order is not None:
            object.__setattr__(self, "order", checked_order(self.order))
        require(self.method in (None, *METHODS), f"method is {self.method!r}; choose from {', '.join(METHODS)}")
        require(self.mixing in (None, *MIXINGS), f"mixing is {self.mixing!r}; choose from {', '.join(MIXINGS)}")
        alone = self.mixing != "bank" or all(x is None for x in (self.order, self.method, self.max_lag, self.moments))
        require(alone, 'the pole bank has no order, method, max_lag or moments: leave those out, or use mixing="lag0"')
        require(self.moments is None or self.method in (None, "gradient"), 'moments need method="gradient"')
        if self.max_lag is not None:
            count("max_lag", self.max_lag, 2)
        if self.cross_lags is not None:
            count("cross_lags", self.cross_lags, 0, mixing.MAX_LAGS)
            require(self.mixing in ("cholesky", "direct"), 'cross_lags needs mixing="cholesky" or "direct"')


def checked_order(order: Any) -> tuple[int, int]:
    require(isinstance(order, tuple | list) and len(order) == 2, f"order must be a pair (p, q), not {order!r}")
    return count("the order p", order[0], 0, 64), count("the order q", order[1], 0, 64)


def fit_latent(job: Job, marginals: Sequence[Marginal], recipe: Recipe) -> TransformedGaussian:
    """The model with these marginals whose latent process is found by the recipe, or refitted from `job.init`."""
    channels = job.trace.channels
    if job.init is not None:
        model = _refit(job, marginals, recipe)
    elif recipe.mixing == "bank":
        start, loss = starting_model(job, marginals), CorrelationLoss.from_trace(job.recordings)
        model = fit_bank(start, loss, real_poles=True, steps=800, progress=job.stage("correlations"))
    else:
        p, q = recipe.order or ORDER
        fits = len(channels) * max(p, q + 1) <= MAX_ORDER
        require(fits, f"{len(channels)} filters of order ({p}, {q}) have over {MAX_ORDER} states: lower the order")
        pair = recipe.mixing != "direct" or len(channels) <= 2
        require(pair, f'the direct mixing takes 2 channels, not {len(channels)}: use "cholesky"')
        report, filters = job.stage("filters"), []
        for column, marginal in enumerate(marginals):
            filters.append(_fit_filter(job, column, marginal, recipe))
            report((column + 1) / len(channels))
        latent = filters[0] if len(filters) == 1 else _mix(job, marginals, filters, recipe)
        model = TransformedGaussian(latent, marginals, channels)
    for name, fitted, values in zip(channels, np.asarray(model.mean()), job.trace.values.T, strict=True):
        if abs(fitted - values.mean()) > 0.05 * abs(values).mean():
            advice = f"the marginal of {name!r} has the mean {fitted:.4g} and the trace {values.mean():.4g}"
            warnings.warn(f"{advice}: the default, a table, would follow it better", stacklevel=4)
    return model


def best_descent(starts: Sequence[Tree], loss: Any, free: Callable[[Tree], Any], *, steps: int = 600) -> Tree:
    """Descend from each start, and go on more finely from the best. No start is lost to a worse descent."""
    leader = least_loss(loss, [*starts, *(minimise(start, loss, free=free, steps=steps) for start in starts)])
    return least_loss(loss, [leader, minimise(leader, loss, free=free, steps=steps, rate=0.01)])


def least_loss(loss: Any, models: Sequence[Tree]) -> Tree:
    return min(models, key=lambda model: np.nan_to_num(float(_evaluate(loss, model)), nan=np.inf))


def _fit_filter(job: Job, column: int, marginal: Marginal, recipe: Recipe) -> Arma:
    (p, q), name, values = recipe.order or ORDER, job.trace.channels[column], job.trace.values[:, column]
    series = [recording.values[:, column, None] for recording in job.recordings]
    if not np.ptp(values) or p == q == 0:
        return Arma.from_coefficients(np.zeros(p), np.zeros(q))
    if recipe.method == "likelihood":
        return classical.from_likelihood([part[:, 0] for part in series], p, q)
    through = CorrelationMap.of_correlation(marginal, marginal, [_spread(marginal, values)] * 2)
    reach = min(max(map(len, series)) // 10, recipe.max_lag or 2**40)
    acf = through.invert(pooled_correlation(series, min(classical.LONG_ORDER, max(reach, p + q)))[:, 0, 0])
    inverted = classical.from_correlations(np.r_[1, acf[1:]], p, q)
    if recipe.method == "invert":
        return inverted
    starts = [inverted]
    if recipe.max_lag is None:  # the likelihood sees every lag, and would leave memory that no target checks
        starts.append(classical.from_likelihood([part[:, 0] for part in series], p, q))
    if recipe.moments is not None and name == _moment_channel(job):
        loss = JointMomentLoss.from_trace(job.recordings, recipe.moments, channel=name)
        models = [TransformedGaussian(start, (marginal,), (name,)) for start in starts]
        return best_descent(models, loss, lambda model: model.latent, steps=300).latent  # type: ignore[return-value]
    mapped = [Mapped(start, through) for start in (*starts, classical.with_long_memory(p, q, reach / 3))]
    return best_descent(mapped, _out_to(recipe.max_lag, series), lambda model: model.latent).latent  # type: ignore[return-value]


def _spread(marginal: Marginal, values: np.ndarray) -> float | None:
    """The trace's standard deviation for a phase-type law, and else None.

    A CAPP aims at E[Z[t]·Z[t+h]], not at the correlation. The two differ where its law misses the trace's variance.
    """
    return float(values.std()) if isinstance(marginal, PhaseType) else None


def _out_to(max_lag: int | None, series: Sequence[np.ndarray]) -> CorrelationLoss:
    whole = CorrelationLoss.from_series(series)
    bins = sum(max_lag is None or lags[0] <= max_lag for lags in whole.lags)
    return CorrelationLoss(whole.lags[:bins], whole.target[:bins], whole.weights[:bins])


def _moment_channel(job: Job) -> str:
    """The gaps if they vary, and else the first channel of numbers that does."""
    return "gap" if "gap" in job.varying else (job.varying or job.trace.channels)[0]


def _mix(job: Job, marginals: Sequence[Marginal], filters: Sequence[Arma], recipe: Recipe) -> Mixed:
    method, lags = recipe.mixing or "lag0", 10 if recipe.cross_lags is None else recipe.cross_lags
    series = [recording.values for recording in job.recordings]
    reach = 0 if method == "lag0" else max(lags, min(_WHITENING_LAGS, max(map(len, series)) // 10))
    target = pooled_correlation(series, reach)
    spreads = [_spread(marginal, values) for marginal, values in zip(marginals, job.trace.values.T, strict=True)]
    for i, j in itertools.combinations(range(len(filters)), 2):
        through = CorrelationMap.of_correlation(marginals[i], marginals[j], (spreads[i], spreads[j]))
        target[:, [i, j], [j, i]] = through.invert(target[:, [i, j], [j, i]])
    # Filters that respond at once overlap most, and so pass on most of the cross-correlation.
    filters = [classical.minimum_phase(one) for one in filters]
    return Mixed.from_correlation(filters, np.clip(target, -1, 1), method=method, lags=lags)


def _refit(job: Job, marginals: Sequence[Marginal], recipe: Recipe) -> TransformedGaussian:
    if not isinstance(job.init, TransformedGaussian):
        raise InputError("init must be a TARMA, ARTA or CAPP model for this family")
    job.check_channels_of_init()
    kept = all(option is None for option in (recipe.order, recipe.method, recipe.mixing))
    require(kept, "init sets the latent process, so leave out order, method and mixing")
    loss: Any = _out_to(recipe.max_lag, [recording.values for recording in job.recordings])
    if recipe.moments is not None:
        loss = JointMomentLoss.from_trace(job.recordings, recipe.moments, channel=_moment_channel(job))
    model = TransformedGaussian(job.init.latent, marginals, job.trace.channels)
    return minimise(model, loss, free=lambda model: model.latent, steps=300, rate=0.02, progress=job.stage("refit"))
