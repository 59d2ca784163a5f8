"""The numeric channels that depend on the session, as they grow from step to step or go by its state."""

import numpy as np

from jtraffic.fitting.entities.steps import Channels, Steps, fit_laws
from jtraffic.models.entities.users.parts import Amount
from jtraffic.naming.tokens import find_channels

_GROWING, _HOLDING = 0.9, 0.75  # the shares of steps at which a channel must not fall, and must hold another too
_UNBOUNDED = 1e15
_LEAST_CORRELATION = 0.1  # of ranks
_EARLIEST = 0.01  # the share of steps that may come before the wait for the last is over
_LEAST_EXPLAINED = 0.05  # of the variance of a channel's ranks, for groups to get laws of their own


def fit_drawn(
    steps: Steps, kinds: np.ndarray, numbers: Channels, pauses: np.ndarray | None, hashed: bool
) -> tuple[list[Amount], np.ndarray]:
    """The amounts that sessions draw for themselves, and the seconds that each step has to wait for the last.

    A `hashed` prompt is known to grow.
    """
    tokens, later, carried = find_channels(list(numbers)), steps.numbers > 0, dict[str, tuple[str, ...]]()

    def added(name: str, sources: tuple[str, ...]) -> np.ndarray:
        return numbers[name] - sum(steps.before(numbers[source]) for source in sources)

    def goes_with(name: str, other: str) -> bool:
        """Whether a channel's growth has to do with the other's last value, and is not merely larger."""
        growth, last = (shares_below(x[later]) - 0.5 for x in (added(name, (name,)), steps.before(numbers[other])))
        return bool(12 * np.mean(growth * last) > _LEAST_CORRELATION)

    for name in numbers if later.any() else ():
        others = [other for other in numbers if other != name and other not in carried and goes_with(name, other)]
        options = [(name,), *((name, other) for other in others)]
        holds = [np.mean(added(name, own)[later] >= 0) for own in options]
        options = [own for own, share in zip(options, holds, strict=True) if share >= _HOLDING and holds[0] >= _GROWING]
        # A value that is nearly always the same never falls either, but it is no property of the session.
        is_common = np.mean(numbers[name][later] >= np.random.default_rng(0).permutation(numbers[name])[later]) > 0.8
        if options and not is_common and not any(name in own for own in carried.values()):
            carried[name] = min(options, key=lambda own: np.median(abs(added(name, own)[later])))
    if hashed and tokens:
        carried.setdefault(tokens[0], tokens[:1])
    names = [*dict.fromkeys(x for own in carried.values() for x in own[1:]), *carried]
    if tokens and tokens[1] not in names:
        names.insert(0, tokens[1])
    waits = dict.fromkeys(names, 0.0)
    if pauses is not None and tokens and (answered := steps.before(numbers[tokens[1]]) > 0).any():
        paces = pauses[answered] / steps.before(numbers[tokens[1]])[answered]
        waits[tokens[1]] = float(f"{np.quantile(paces, _EARLIEST):.3g}")
    amounts = []
    for name, wait in waits.items():
        growth = added(name, sources := carried.get(name, ()))
        # Only a channel that can fall is held to its greatest value. Another would stop growing there.
        limits = float(numbers[name].min()), float(_UNBOUNDED if sources and growth.min() >= 0 else numbers[name].max())
        amounts.append(Amount(name, fit_laws(growth, 2 * kinds + later), carried=sources, limits=limits, wait=wait))
    return amounts, sum((wait * steps.before(numbers[name]) for name, wait in waits.items()), np.zeros(len(later)))


def fit_ranked(name: str, values: np.ndarray, kinds: np.ndarray, states: np.ndarray) -> Amount | None:
    """Laws by kind or by state, whichever says more about the channel, or None if the inner model has said enough."""
    ranks = shares_below(values)

    def explained(groups: np.ndarray) -> float:
        counts = np.bincount(groups)
        between = np.sum(np.bincount(groups, ranks - ranks.mean()) ** 2 / np.maximum(counts, 1))
        return float(between / max(ranks.var(), 1e-12) - np.count_nonzero(counts)) / len(ranks)

    by_state = explained(states) > explained(kinds)
    if explained(groups := states if by_state else kinds) < _LEAST_EXPLAINED:
        return None
    return Amount(name, fit_laws(values, groups), fit_laws(values), by_state)


def shares_below(values: np.ndarray) -> np.ndarray:
    """Each value's rank from 0 to 1. Equal values share theirs."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[codes] / len(values)
