"""Make a model from marginals and target correlations or moments, with no trace."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jtraffic.engine.parameters import count, numbers, require
from jtraffic.engine.promotion import standard_promotion
from jtraffic.errors import InputError
from jtraffic.fitting.arma import classical
from jtraffic.fitting.arma.correlation_map import CorrelationMap
from jtraffic.fitting.arma.filters import ORDER, best_descent, checked_order
from jtraffic.fitting.losses.closed_forms import CorrelationLoss, JointMomentLoss
from jtraffic.latent.arma import Arma
from jtraffic.latent.mixed import Mixed
from jtraffic.marginals import law, scipy_laws
from jtraffic.marginals.base import Marginal
from jtraffic.marginals.phase_type import PhaseType
from jtraffic.models.base import Model
from jtraffic.models.transformed import TransformedGaussian

MAX_CROSS_LAG = 64
FREE = "phase-type"
_EXACT_ORDER = 16
_FITTED_LAGS = 128
_MET = 1e-3


class Correlations(NamedTuple):
    """Corr(Z_later[t + lag], Z_earlier[t]) at some lags."""

    later: int
    earlier: int
    lags: np.ndarray
    values: np.ndarray

    def name(self, channels: Sequence[str], index: int) -> str:
        if self.later == self.earlier:
            return f"the autocorrelation of {channels[self.later]!r} at lag {self.lags[index]}"
        return f"the correlation of {channels[self.later]!r} and {channels[self.earlier]!r} at lag {self.lags[index]}"


@standard_promotion
def design(
    marginals: Any,
    *,
    acf: Any = None,
    xcf: Any = None,
    moments: Any = None,
    order: tuple[int, int] | None = None,
    tolerance: float = 0.02,
) -> TransformedGaussian:
    """A model with the given laws, whose values (not its Gaussians) have the given correlations or joint moments.

    With one channel or one pair, the names can be left out. A channel or a pair with no target is uncorrelated.

    Args:
        marginals: For each channel a SciPy distribution, a sample or a marginal; or "phase-type", for a law that is
            fitted to the moments too.
        acf: For a channel, its autocorrelations at lags 1, 2, ... or {lag: value}.
        xcf: For a pair (a, b), a number or {lag: Corr(a[t + lag], b[t])}.
        moments: For a channel, {(k, l, h): E[Z[t]^k · Z[t+h]^l]}.
        order: The (p, q) of each ARMA filter. By default it is chosen.
        tolerance: The largest miss to accept: absolute for correlations, and relative for moments.

    Returns:
        The model.

    Raises:
        InputError: With the reachable range if the marginals rule out a target, and with the nearest figure if the best
            model misses by over `tolerance`.
    """
    given = dict(marginals) if isinstance(marginals, Mapping) else {"value": marginals}
    channels = tuple(given)
    require(0 < len(channels) <= 16 and all(isinstance(name, str) for name in channels), "name 1 to 16 channels")
    require(isinstance(tolerance, int | float) and tolerance > 0, f"tolerance must be positive, not {tolerance!r}")
    order = None if order is None else checked_order(order)
    acf, moments = _by_channel("acf", acf, channels), _by_channel("moments", moments, channels)
    own = {at: Correlations(at, at, *_by_lag("acf", targets, 1, 1, 2**30)) for at, targets in acf.items()}
    joint = {at: JointMomentLoss.from_targets(targets, channel=channels[at]) for at, targets in moments.items()}
    cross, named = _read_xcf(xcf, channels), list(enumerate(channels))
    free = [at for at, name in named if isinstance(given[name], str) and given[name] == FREE]
    require(set(free) <= set(joint), f'a "{FREE}" marginal is fitted to moments, so give some for its channel')
    knots = law.knots_each(len(given))
    laws = [_starting_law(joint[at]) if at in free else law.marginal(given[name], knots=knots) for at, name in named]
    for column in {*own, *joint, *(column for target in cross for column in target[:2])}:
        _require_variance(given[channels[column]], channels[column])
    parts = [_alone(name, laws[at], own.get(at), joint.get(at), at in free, order, tolerance) for at, name in named]
    model, correlations = parts[0], [*own.values(), *cross]
    if len(channels) > 1:
        model = _mixed(parts, cross, channels)
        correlations += _silences(len(channels), {*own, *joint}, cross)
        if cross and _worst_miss(model, correlations, [])[0] > _MET:
            loss = sum(joint.values(), _correlation_loss(correlations, len(channels)))
            model = best_descent([model], loss, lambda model: model.latent)
    miss, account = _worst_miss(model, correlations, list(joint.values()))
    advice = "the targets conflict or need a higher order; a larger tolerance accepts this model"
    require(miss <= tolerance, f"{account}: {advice}")
    return model


def _read_xcf(xcf: Any, channels: Sequence[str]) -> list[Correlations]:
    if xcf is None:
        return []
    if not (isinstance(xcf, Mapping) and all(isinstance(key, tuple) for key in xcf)):
        require(len(channels) == 2, 'xcf must name its pairs of channels, as in {("gap", "size"): -0.4}')
        xcf = {tuple(channels): xcf}
    for pair in xcf:
        valid = len(pair) == len(set(pair) & set(channels)) == 2
        require(valid, f"xcf names {pair!r}; expected two different channels of {', '.join(channels)}")
        require(pair[::-1] not in xcf, f"xcf names {pair!r} both ways round; use negative lags for the other way")
    by_lag = {pair: _by_lag("xcf", given, 0, -MAX_CROSS_LAG, MAX_CROSS_LAG) for pair, given in xcf.items()}
    return [Correlations(channels.index(pair[0]), channels.index(pair[1]), *by_lag[pair]) for pair in xcf]


def _latent_correlations(target: Correlations, marginals: Sequence[Marginal], channels: Sequence[str]) -> np.ndarray:
    """What the Gaussians need for the target, which is refused if no correlation of theirs gives it."""
    through = CorrelationMap.of_correlation(marginals[target.later], marginals[target.earlier])
    low, high = through.reach()
    for index in np.flatnonzero((target.values < low - 1e-4) | (target.values > high + 1e-4)).tolist():
        refused = f"{target.name(channels, index)} cannot be {target.values[index]:.4g}"
        raise InputError(f"{refused}: with these marginals the reachable range is {low:.4g} to {high:.4g}")
    return through.invert(target.values)


def _latent_for_moments(loss: JointMomentLoss, marginal: Marginal, tolerance: float) -> dict[int, float]:
    """By lag, the Gaussian's correlation for the moment of lowest order. A moment out of reach is refused."""
    found, unit = {}, float(loss.unit)
    targets = sorted(zip(loss.orders, np.asarray(loss.target).tolist(), strict=True), reverse=True)
    for (k, m, lag), value in targets:
        through = CorrelationMap.of_moment(marginal, *((k, m) if lag else (k + m, 0)), unit)
        (low, high), scale = through.reach(), unit ** (k + m)
        refused = f"the moment {(k, m, lag)} of {loss.channel!r} cannot be {value * scale:.5g}"
        reach = f"with this marginal the reachable range is {low * scale:.5g} to {high * scale:.5g}"
        require(low - tolerance * abs(value) <= value <= high + tolerance * abs(value), f"{refused}: {reach}")
        if lag and k and m:
            found[lag] = float(through.invert(value))
    return found


def _by_channel(name: str, given: Any, channels: Sequence[str]) -> dict[int, Any]:
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and all(isinstance(key, str) for key in given)):
        require(len(channels) == 1, f"with several channels, {name} must map a channel's name to its targets")
        return {0: given}
    for channel in given:
        require(channel in channels, f"{name} names {channel!r}, but the channels are {', '.join(channels)}")
    return {channels.index(channel): targets for channel, targets in given.items()}


def _by_lag(name: str, given: Any, first: int, least: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """From a mapping of lags to values, or from one or more values that start at the lag `first`."""
    values = np.asarray(numbers(name, list(given.values()) if isinstance(given, Mapping) else given))
    require(len(values), f"{name} has an empty list of targets")
    starts_at_one = first and not isinstance(given, Mapping | Real) and values[0] == 1
    require(not starts_at_one, f"{name} starts at lag 1: leave out the 1 at lag 0")
    keys = given if isinstance(given, Mapping) else range(first, first + len(values))
    lags = np.array([count(f"a lag in {name}", lag, least, most) for lag in keys])
    return np.sort(lags), values[np.argsort(lags)]


def _alone(
    name: str,
    marginal: Marginal,
    acf: Correlations | None,
    moments: JointMomentLoss | None,
    free: bool,
    order: tuple[int, int] | None,
    tolerance: float,
) -> TransformedGaussian:
    """The model of one channel. With `free` its law is fitted too."""

    def model_of(latent: Arma) -> TransformedGaussian:
        return TransformedGaussian(latent, (marginal,), (name,))

    latent, acf = {0: 1.0}, acf and acf._replace(later=0, earlier=0)
    if moments is not None:
        latent |= _latent_for_moments(moments, marginal, np.inf if free else tolerance)
    if acf is not None:
        latent |= dict(zip(acf.lags.tolist(), _latent_correlations(acf, [marginal], [name]), strict=True))
    lags = sorted(latent)
    if len(lags) == 1 and not free:
        return model_of(Arma.from_coefficients())
    filled = np.interp(np.arange(min(lags[-1], classical.LONG_ORDER) + 1), lags, [latent[lag] for lag in lags])
    correlations, joint = [acf] if acf else [], [moments] if moments else []
    if order is None and lags[-1] <= _EXACT_ORDER and not free:
        exact = model_of(classical.from_correlations(filled, lags[-1], 0))
        if _worst_miss(exact, correlations, joint)[0] < _MET:
            return exact
    p, q = order or (ORDER if len(lags) > 1 else (0, 0))
    starts = [model_of(classical.from_correlations(filled, p, q)), model_of(classical.with_long_memory(p, q, lags[-1]))]
    loss = sum(joint, _correlation_loss(correlations, 1)) if acf else moments
    if free:
        return best_descent(starts, loss, lambda model: (model.latent, model.marginals), steps=1000)
    return best_descent(starts, loss, lambda model: model.latent)


def _mixed(parts: list[TransformedGaussian], cross: list[Correlations], channels: Sequence[str]) -> TransformedGaussian:
    """Exact for targets at lag 0 that the filters leave within reach. For the others it is a start."""
    laws, filters = [part.marginals[0] for part in parts], [part.latent for part in parts]
    reach = max((abs(target.lags).max() for target in cross), default=0)
    latent = np.zeros((reach + 1, len(parts), len(parts)))
    for target in cross:
        for lag, value in zip(target.lags, _latent_correlations(target, laws, channels), strict=True):
            if lag >= 0:
                latent[lag, target.later, target.earlier] = value
            if lag <= 0:
                latent[-lag, target.earlier, target.later] = value
    with warnings.catch_warnings(action="ignore"):  # what is still out of reach after the descent is reported
        start = Mixed.from_correlation(filters, latent[0])  # type: ignore[arg-type]
    taps = np.concatenate([start.taps, latent[1:]])
    return TransformedGaussian(Mixed(start.angles, start.ladder, taps), laws, channels)


def _silences(width: int, correlated: set[int], cross: Sequence[Correlations]) -> list[Correlations]:
    """Targets of zero for the channels and pairs that have none, and for the other near lags of two white channels."""
    lags = np.arange(1, max((abs(target.lags).max() for target in cross), default=0) + _EXACT_ORDER)
    named = [{target.later, target.earlier} for target in cross]
    pairs = [(i, j) for i in range(width) for j in range(i) if {i, j} not in named]
    alone = [Correlations(i, i, lags, 0.0 * lags) for i in range(width) if i not in correlated]
    for target in cross:
        others = np.setdiff1d(np.arange(-lags[-1], lags[-1] + 1), target.lags)
        if not correlated & {target.later, target.earlier}:
            alone.append(target._replace(lags=others, values=0.0 * others))
    return alone + [Correlations(i, j, np.zeros(1, int), np.zeros(1)) for i, j in pairs]


def _correlation_loss(targets: Sequence[Correlations], width: int) -> CorrelationLoss:
    """Each channel or pair counts alike. A long list of lags is thinned to equal ratios."""
    kept = [np.unique(np.geomspace(1, len(target.lags), _FITTED_LAGS).round().astype(int)) - 1 for target in targets]
    lags = np.unique(np.concatenate([target.lags[rows] for target, rows in zip(targets, kept, strict=True)]))
    values, weights = np.zeros((2, len(lags), width, width))
    for target, rows in zip(targets, kept, strict=True):
        place = np.searchsorted(lags, target.lags[rows]), target.later, target.earlier
        values[place], weights[place] = target.values[rows], 1 / len(rows)
    return CorrelationLoss(tuple((lag,) for lag in lags.tolist()), values, weights)


def _worst_miss(model: Model, correlations: list[Correlations], moments: list[JointMomentLoss]) -> tuple[float, str]:
    misses = [(0.0, "")]
    if correlations:
        lags = np.unique(np.concatenate([target.lags for target in correlations]))
        table = np.asarray(model.correlation(lags))
    for target in correlations:
        found = table[np.searchsorted(lags, target.lags), target.later, target.earlier]
        n = int(np.argmax(abs(found - target.values)))
        name, wanted = target.name(model.channels, n), target.values[n]
        misses.append((abs(found[n] - wanted), f"{name} should be {wanted:.4g}, and the nearest is {found[n]:.4g}"))
    for loss in moments:
        errors = np.asarray(loss.errors(model))
        n = int(np.argmax(abs(errors)))
        misses.append((abs(errors[n]), f"the moment {loss.orders[n]} of {loss.channel!r} is off by {errors[n]:+.1%}"))
    return max(misses, key=lambda miss: np.nan_to_num(miss[0], nan=np.inf))


def _starting_law(moments: JointMomentLoss) -> PhaseType:
    """Five Erlang series of five phases, a little more variable than an exponential law, near the moments' scale."""
    chances, means = np.array([0.3, 0.3, 0.28, 0.1, 0.02]), np.array([0.1, 0.4, 1.1, 3, 8])
    return PhaseType(np.log(chances), np.log(means * float(moments.unit) / 5)[:, None], ((5,),) * 5)


def _require_variance(distribution: Any, channel: str) -> None:
    if scipy_laws.is_law(distribution):
        variance = distribution.var() if hasattr(distribution, "var") else distribution.variance()
        advice = "bound the law, or give the correlations of its Gaussian to jt.arta"
        require(np.isfinite(variance), f"the law of {channel!r} has no finite variance, so no correlation: {advice}")
