"""Each error of a model, set beside the errors of its own streams, which show what chance can do."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jtraffic.engine.sizes import ceil_div
from jtraffic.evaluation import order
from jtraffic.evaluation.stream_measures import UTILISATIONS, Measured, Yardstick
from jtraffic.evaluation.verdict import Finding, by_chance, factor, reach
from jtraffic.stats.dependence import misplaced

_DETECTION_TRIALS = 8
_LEAST_ON_A_SIDE = 8  # streams
_SLOW_PARTS = (16, 64, 256)
# The limits `fair`, `poor`, `near` and `far` of a finding, as factors.
_TYPICAL_DELAY, _WORST_DELAY = (1.15, 1.5, 2, np.inf), (2, 4, 4, 1000)


def _delay_misses(real: Measured, made: Sequence[Measured]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The median stream's log delays less those of the trace and of each stream; then their typical and worst sizes."""
    logs = np.log([each.delays for each in (real, *made) if each.delays is not None])
    misses = np.median(logs[1:], axis=0) - logs
    return misses, abs(misses).mean(axis=(1, 2)), abs(misses).max(axis=(1, 2))


def queue_is_chance(real: Measured, made: Sequence[Measured]) -> bool:
    """Whether some stream, however rare, could miss the median one's delays as far as the trace does."""
    return real.delays is None or all(errors[0] <= reach(errors[1:]) for errors in _delay_misses(real, made)[1:])


def queue_findings(real: Measured, made: Sequence[Measured]) -> Iterator[Finding]:
    if real.delays is None:
        return
    misses, typical, worst = _delay_misses(real, made)
    load, figure = np.unravel_index(abs(misses[0]).argmax(), misses[0].shape)
    text = f"the median stream's delay is typically off by a factor of {factor(typical[0])}"
    if worst[0] >= 0.005:
        name, side = ("mean", "99th percentile")[figure], "long" if misses[0, load, figure] > 0 else "short"
        text += f", and most at {UTILISATIONS[load]:.0%} load, where the {name} is {factor(worst[0])} times too {side}"
    for name, errors, limits in (("typical", typical, _TYPICAL_DELAY), ("worst", worst, _WORST_DELAY)):
        fair, poor, near, far = np.log(limits)
        title = f"the {name} factor of delay"
        yield Finding("queue", text, errors[0], fair, poor, by_chance(errors[1:]), title, "factor", near, far)


def law_findings(yardstick: Yardstick, real: Measured, made: Sequence[Measured]) -> Iterator[Finding]:
    trace, means = yardstick.trace, np.array([each.means for each in (real, *made)])
    for name, column in zip(trace.channels, means.T, strict=True):
        if name not in trace.labels:
            off = (np.median(column[1:]) - column) / (abs(trace[name]).mean() or 1)
            text = f"in the median stream, the mean of {name} is off by {off[0]:+.1%}"
            yield Finding("laws", text, abs(off[0]), 0.05, 0.1, _on_its_side(off), f"the mean of {name}", "share", 0.25)
    for name, distances in zip(yardstick.varying, law_distances(real, made, np.median), strict=True):
        text = f"the distribution of {name} is off by {distances[0]:.3f} (Kolmogorov-Smirnov)"
        yield Finding("laws", text, distances[0], 0.03, 0.1, by_chance(distances[1:]), f"the distribution of {name}")
    for rule, share in zip(yardstick.rules, np.mean([each.broken for each in made], axis=0), strict=True):
        text = f"{share:.1%} of events break {rule}, which every row of the trace keeps"
        yield Finding("laws", text, share, 0.002, 0.05, 5 / len(trace), f"the rule {rule}", "share")
    if yardstick.grid.pairs:
        yield _dependence_finding(yardstick.grid.pairs, real, made)


def _on_its_side(misses: np.ndarray) -> float:
    """What chance gives on the side of the trace's miss, which is the first.

    Means are skewed, and a rare stream far above the others must not excuse a trace that lies below them all.
    """
    own = misses[1:][misses[1:] * misses[0] > 0]
    return by_chance(abs(own if len(own) >= _LEAST_ON_A_SIDE else misses[1:]))


def _dependence_finding(pairs: Sequence[tuple[str, str]], real: Measured, made: Sequence[Measured]) -> Finding:
    """The pair of channels with most events in the wrong cells, beyond those that a typical stream has there."""
    errors = np.array([misplaced(np.array(tables)) for tables in zip(*(x.joint for x in (real, *made)), strict=True)])
    excess = errors - np.median(errors[:, 1:], axis=1, keepdims=True)
    (first, second), error = pairs[excess[:, 0].argmax()], max(float(excess[:, 0].max()), 0)
    text = f"in {error:.0%} of events, {first} does not go with {second} as in the trace"
    chance = by_chance(abs(excess[:, 1:]).max(axis=0))
    return Finding("laws", text, error, 0.1, 0.3, chance, f"the dependence of {first} and {second}", "share")


def law_distances(real: Measured, made: Sequence[Measured], centre: Callable[..., np.ndarray]) -> Iterator[np.ndarray]:
    """For each channel, of the trace and then of each stream, from the `centre` of the streams' laws."""
    for shares in map(np.array, zip(*(each.shares for each in (real, *made)), strict=True)):
        yield abs(shares - centre(shares[1:], axis=0)).max(axis=1)


def order_findings(names: Sequence[str], real: Measured, made: Sequence[Measured]) -> Iterator[Finding]:
    """Of ranks, and then of values, which a few large ones can sway."""
    if not names:
        return
    for field, kind, limit in (("of_ranks", "rank correlation", 0.12), ("of_values", "correlation", 0.2)):
        found = np.array([getattr(each, field) for each in (real, *made)])
        usual = np.median(found[1:], axis=0)
        errors = abs(found - usual).reshape(len(found), -1)
        at = lag, later, earlier = np.unravel_index(errors[0].argmax(), usual.shape)
        pair = names[later] if later == earlier else f"{names[earlier]} with {names[later]}"
        own, worst = found[0][at], errors.max(axis=1)
        text = f"the {kind} of {pair} at lag {order.LAGS[lag]} is {usual[at]:.2f}, where the trace has {own:.2f}"
        yield Finding("order", text, worst[0], limit, 2 * limit, by_chance(worst[1:]), f"the worst {kind}")


def slow_findings(yardstick: Yardstick, real: Measured, made: Sequence[Measured]) -> Iterator[Finding]:
    """How far the load moves from one span of events to the next, which correlations near 0 can hide."""
    profiles, events = np.array([each.profile for each in (real, *made)]), len(yardstick.trace)
    counts = [count for count in _SLOW_PARTS if count <= profiles.shape[1]]
    for place, column in enumerate(yardstick.load_columns if counts else ()):
        name, moves = yardstick.trace.channels[column], []
        level = abs(profiles[..., place]).mean(axis=1) + 1e-30
        for count in counts:
            parts = profiles[:, : profiles.shape[1] // count * count, place].reshape(len(profiles), count, -1).mean(2)
            moves.append(abs(np.diff(parts)).mean(axis=1) / level + 0.002)  # smaller moves matter to no queue
        at, miss, chance = _furthest(np.log(moves).T)
        moved = f"the mean of {name} moves {np.exp(abs(miss)):.2f} times too {'much' if miss > 0 else 'little'}"
        text = f"from one span of {events // counts[at]:,} events to the next, {moved}"
        yield Finding("order", text, abs(miss), np.log(1.5), np.log(2.5), chance, f"slow variation in {name}", "factor")


def recording_findings(yardstick: Yardstick, real: Measured, made: Sequence[Measured]) -> Iterator[Finding]:
    """Each of several recordings on its own, since a short one that the model misses is lost in the figures of all."""
    figures, numbers = np.array([each.recordings for each in (real, *made)]), list(yardstick.recordings)
    for place, column in enumerate(yardstick.load_columns if numbers else ()):
        name = yardstick.trace.channels[column]
        means, correlations = figures[:, :, 0, place], figures[:, :, 1, place]
        if means.min() >= 0:
            at, miss, chance = _furthest(np.log(means + 1e-3 * means.mean()))
            off = f"{np.exp(abs(miss)):.2f} times too {'large' if miss > 0 else 'small'}"
            text = f"for recording {numbers[at]}, the streams' mean of {name} is {off}"
            title = f"one recording's mean of {name}"
            yield Finding("recordings", text, abs(miss), np.log(1.15), np.log(1.5), chance, title, "factor")
        at, miss, chance = _furthest(correlations)
        text = f"for recording {numbers[at]}, the streams' correlation of {name} at lag 1 is off by {miss:+.2f}"
        yield Finding("recordings", text, abs(miss), 0.12, 0.24, chance, f"one recording's order of {name}")


def _furthest(figures: np.ndarray) -> tuple[int, float, float]:
    """The column in which the trace, in row 0, lies furthest from the streams for their spread.

    With it come the median stream's excess over the trace there, and the excess that chance gives in some column.
    """
    misses, spread = np.median(figures[1:], axis=0) - figures, figures[1:].std(axis=0) + 1e-3
    scores = abs(misses) / spread
    at = int(scores[0].argmax())
    return at, float(misses[0, at]), by_chance(scores[1:].max(axis=1)) * float(spread[at])


def detection_finding(real: Measured, made: Sequence[Measured], allow_for_chance: bool) -> Finding:
    """The error is the AUC less a coin's. Chance takes several classifiers, so it is found only if it matters."""
    rng, fair, poor = np.random.default_rng(0), 0.2, 0.35

    def over_a_coin(one: Measured) -> float:
        others = [each.windows[: ceil_div(2 * len(one.windows), len(made))] for each in made if each is not one]
        return order.detection(one.windows, np.concatenate(others), rng) - 0.5

    error, chance = over_a_coin(real), 0.0
    if error > fair and allow_for_chance:
        chance = min(by_chance(np.array([over_a_coin(each) for each in made[:_DETECTION_TRIALS]])), 0.5)
    told = f"a classifier tells {order.WINDOW} generated events from {order.WINDOW} real ones"
    text = f"{told} with an AUC of {error + 0.5:.2f} (0.5 is a coin's)"
    return Finding("detection", text, error, fair, poor, chance, "the classifier's AUC", "auc")
