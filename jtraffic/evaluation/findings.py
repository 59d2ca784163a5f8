"""Each error of a model, set beside the errors of its own streams, which show what chance can do."""

from collections.abc import Iterator, Sequence

import numpy as np

from jtraffic.evaluation import order
from jtraffic.evaluation.stream_measures import UTILISATIONS, Measured, Yardstick
from jtraffic.evaluation.verdict import Finding, by_chance
from jtraffic.stats.pairing import within_bands

_DETECTION_TRIALS = 8


def queue_findings(real: Measured, made: Sequence[Measured]) -> Iterator[Finding]:
    if real.delays is None:
        return
    logs = np.log([each.delays for each in (real, *made) if each.delays is not None])
    misses = np.median(logs[1:], axis=0) - logs
    typical, worst = abs(misses).mean(axis=(1, 2)), abs(misses).max(axis=(1, 2))
    load, figure = np.unravel_index(abs(misses[0]).argmax(), misses[0].shape)
    text = f"delay is typically off by a factor of {np.exp(typical[0]):.2f}"
    if worst[0] >= 0.005:
        text += (
            f", and most at {UTILISATIONS[load]:.0%} load, where the {('mean', '99th percentile')[figure]} is "
            f"{np.exp(worst[0]):.2f} times too {'long' if misses[0, load, figure] > 0 else 'short'}"
        )
    yield Finding("queue", text, typical[0], np.log(1.15), np.log(1.5), by_chance(typical[1:]))
    yield Finding("queue", text, worst[0], np.log(2), np.log(4), by_chance(worst[1:]))


def law_findings(yardstick: Yardstick, real: Measured, made: Sequence[Measured]) -> Iterator[Finding]:
    trace, means = yardstick.trace, np.array([each.means for each in (real, *made)])
    for name, column in zip(trace.channels, means.T, strict=True):
        if name not in trace.labels:
            off = (column[1:].mean() - column) / (abs(trace[name]).mean() or 1)
            text = f"the mean of {name} is off by {off[0]:+.1%}"
            yield Finding("laws", text, abs(off[0]), 0.05, 0.1, by_chance(abs(off[1:])))
    for name, distances in zip(yardstick.varying, law_distances(real, made), strict=True):
        text = f"the distribution of {name} is off by {distances[0]:.3f} (Kolmogorov-Smirnov)"
        yield Finding("laws", text, distances[0], 0.03, 0.1, by_chance(distances[1:]))
    for rule, share in zip(yardstick.rules, np.mean([each.broken for each in made], axis=0), strict=True):
        text = f"{share:.1%} of events break {rule}, which every row of the trace keeps"
        yield Finding("laws", text, share, 0.002, 0.05, 5 / len(trace))
    for index, pairing in enumerate(yardstick.pairings):
        shares = np.array([each.pairs[index] for each in (real, *made)])
        usual, bands = shares[1:].mean(axis=0), shares.sum(axis=2, keepdims=True)
        moved = abs(shares - bands * within_bands(usual)).sum(axis=(1, 2)) / 2
        text = f"in {moved[0]:.0%} of events, {pairing.text} does not go with {pairing.channel} as in the trace"
        yield Finding("laws", text, float(moved[0]), 0.1, 0.3, by_chance(moved[1:]))


def law_distances(real: Measured, made: Sequence[Measured]) -> Iterator[np.ndarray]:
    """For each channel, of the trace and then of each stream, from all streams together."""
    for shares in map(np.array, zip(*(each.shares for each in (real, *made)), strict=True)):
        yield abs(shares - shares[1:].mean(axis=0)).max(axis=1)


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
        text = (
            f"the {kind} of {pair} at lag {order.LAGS[lag]} is {usual[at]:.2f}, where the trace has {found[0][at]:.2f}"
        )
        yield Finding("order", text, errors[0].max(), limit, 2 * limit, by_chance(errors[1:].max(axis=1)))


def detection_finding(real: Measured, made: Sequence[Measured], allow_for_chance: bool) -> Finding:
    """The error is the AUC less a coin's. Chance takes several classifiers, so it is found only if it matters."""
    rng, fair, poor = np.random.default_rng(0), 0.2, 0.35

    def over_a_coin(one: Measured) -> float:
        others = [each.windows[: -(-2 * len(one.windows) // len(made))] for each in made if each is not one]
        return order.detection(one.windows, np.concatenate(others), rng) - 0.5

    error, chance = over_a_coin(real), 0.0
    if error > fair and allow_for_chance:
        chance = by_chance(np.array([over_a_coin(each) for each in made[:_DETECTION_TRIALS]]))
    text = (
        f"a classifier tells {order.WINDOW} generated events from {order.WINDOW} real ones with an AUC of "
        f"{error + 0.5:.2f} (0.5 is a coin's)"
    )
    return Finding("detection", text, error, fair, poor, chance)
