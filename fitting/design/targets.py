"""A user's targets for a model without a trace: read, checked, and held against what the marginals can reach."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jtraffic.engine.parameters import count, numbers, require
from jtraffic.errors import InputError
from jtraffic.fitting.arma.correlation_map import CorrelationMap
from jtraffic.fitting.losses.moments import JointMomentLoss
from jtraffic.marginals.base import Marginal

MAX_CROSS_LAG = 64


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


def read_acf(acf: Any, channels: Sequence[str]) -> dict[int, Correlations]:
    given = _by_channel("acf", acf, channels)
    return {column: Correlations(column, column, *_by_lag("acf", given[column], 1, 1, 2**30)) for column in given}


def read_xcf(xcf: Any, channels: Sequence[str]) -> list[Correlations]:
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


def read_moments(moments: Any, channels: Sequence[str]) -> dict[int, JointMomentLoss]:
    given = _by_channel("moments", moments, channels)
    return {column: JointMomentLoss.from_targets(given[column], channel=channels[column]) for column in given}


def latent_correlations(target: Correlations, marginals: Sequence[Marginal], channels: Sequence[str]) -> np.ndarray:
    """What the Gaussians need for the target, which is refused if no correlation of theirs gives it."""
    through = CorrelationMap.of_correlation(marginals[target.later], marginals[target.earlier])
    low, high = through.reach()
    for index in np.flatnonzero((target.values < low - 1e-4) | (target.values > high + 1e-4)).tolist():
        raise InputError(
            f"{target.name(channels, index)} cannot be {target.values[index]:.4g}: "
            f"with these marginals the reachable range is {low:.4g} to {high:.4g}"
        )
    return through.invert(target.values)


def latent_for_moments(loss: JointMomentLoss, marginal: Marginal, tolerance: float) -> dict[int, float]:
    """By lag, the Gaussian's correlation for the moment of lowest order. A moment out of reach is refused."""
    found, unit = {}, float(loss.unit)
    targets = sorted(zip(loss.orders, np.asarray(loss.target).tolist(), strict=True), reverse=True)
    for (k, m, lag), value in targets:
        through = CorrelationMap.of_moment(marginal, *((k, m) if lag else (k + m, 0)), unit)
        (low, high), scale = through.reach(), unit ** (k + m)
        require(
            low - tolerance * abs(value) <= value <= high + tolerance * abs(value),
            f"the moment {(k, m, lag)} of {loss.channel!r} cannot be {value * scale:.5g}: "
            f"with this marginal the reachable range is {low * scale:.5g} to {high * scale:.5g}",
        )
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
