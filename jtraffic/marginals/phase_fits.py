"""Three ways to the elementary series of an acyclic phase-type law: from a sample, from moments, from a matrix.

A series is a sum of Erlang stages, each given as (phases, mean of one phase). One with no stage is an atom at zero.
"""

import graphlib
from collections import Counter, defaultdict

import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Float

from jtraffic.engine.parameters import require
from jtraffic.errors import InputError

Series = tuple[tuple[int, float], ...]
Mixture = list[tuple[float, Series]]

MAX_SERIES = 256
_BINS = 1024
_ROUNDS = 400


def by_em(sample: Float[np.ndarray, " events"], series: int, phases: int) -> Mixture:
    """A hyper-Erlang law of greatest likelihood (Thümmler, Buchholz and Telek), from several starts.

    The sample is gathered into narrow bins first. The M-step also deals out the phases, in place of a search over them.
    """
    positive = sample[sample > 0]
    zero: Mixture = [(1 - len(positive) / len(sample), ())] if len(positive) < len(sample) else []
    if not len(positive):
        return zero
    logs = np.log(positive)
    bins = ((logs - logs.min()) * (_BINS / max(np.ptp(logs), 1e-9))).astype(int)
    counts, sums, log_sums = (np.bincount(bins, weights) for weights in (None, positive, logs))
    filled = counts > 0
    shares, values, logs = counts[filled] / len(positive), *(x[filled] / counts[filled] for x in (sums, log_sums))
    fits = []
    for evenness in (1.0, 0.5, 0.0):  # from groups of equal share to groups of equal ratio
        rank = np.cumsum(shares**evenness) - shares**evenness / 2
        groups = (rank / np.sum(shares**evenness) * min(series, phases)).astype(int)
        fits.append(_climb(shares, values, logs, 1.0 * (groups == np.unique(groups)[:, None]), phases))
    _, weights, shapes, means = max(fits, key=lambda fit: fit[0])
    found = zip(weights * len(positive) / len(sample), shapes.tolist(), means / shapes, strict=True)
    return zero + [(weight, ((shape, mean),)) for weight, shape, mean in found]


def _climb(
    shares: np.ndarray, values: np.ndarray, logs: np.ndarray, belonging: np.ndarray, phases: int
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    k = np.arange(1, phases + 1)
    rewards = np.diff(k * np.log(k) - k - scipy.special.gammaln(k))
    likelihood = -np.inf
    for _ in range(_ROUNDS):
        belonging = belonging[belonging @ shares > 1e-12] * shares
        weights = belonging.sum(axis=1)
        means = belonging @ values / weights
        # The likelihood is concave in each series' phases, so the largest gains, taken in turn, are the best deal.
        gains = weights[:, None] * (rewards - (np.log(means) - belonging @ logs / weights)[:, None])
        useful = np.flatnonzero(gains > 0)
        dealt = useful[np.argsort(-gains.ravel()[useful])[: phases - len(weights)]]
        shapes = 1 + np.bincount(dealt // max(phases - 1, 1), minlength=len(weights))
        constant = np.log(weights) + shapes * np.log(shapes / means) - scipy.special.gammaln(shapes)
        density = constant[:, None] + np.outer(shapes - 1, logs) - np.outer(shapes / means, values)
        total = np.logaddexp.reduce(density, axis=0)
        belonging, before, likelihood = np.exp(density - total), likelihood, float(shares @ total)
        if likelihood - before < 1e-7:
            break
    return likelihood, weights, shapes, means


def by_moments(moments: Float[np.ndarray, " count"], most: int) -> Mixture:
    """Erlang series of one order, the least that gives the moments exactly (Johnson and Taaffe, for any count).

    With k phases, moments[n-1] / (k·(k+1)···(k+n-1)) is the nth moment of the mean of a phase. A law on a few points
    with given moments is a Gauss quadrature rule.
    """
    powers = np.arange(len(moments) + 1)
    scaled = np.append(1, moments) / moments[0] ** powers
    for phases in range(1, most + 1):
        wanted = scaled * float(phases) ** powers / scipy.special.poch(phases, powers)
        for points in range(1, len(moments) // 2 + 2):
            try:
                nodes, weights = _quadrature(wanted, points)
            except np.linalg.LinAlgError:
                break
            if min(*nodes, *weights) > 1e-14 and np.allclose(weights @ nodes[:, None] ** powers, wanted, rtol=1e-6):
                return [(w, ((phases, x * moments[0] / phases),)) for w, x in zip(weights, nodes, strict=True)]
    raise InputError(
        f"no phase-type law with up to {most} phases in a series has the moments {moments.tolist()}; they are "
        "E[Z], E[Z²] and so on, not central moments, so the second must be over the square of the first"
    )


def _quadrature(moments: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    index = np.add.outer(np.arange(points), np.arange(points))
    plain, shifted = moments[index], np.append(moments, 0)[index + 1]
    if 2 * points > len(moments):  # one moment is left open: put it as far over its least value as a gamma law does
        least = shifted[-1, :-1] @ np.linalg.solve(shifted[:-1, :-1], shifted[-1, :-1])
        shifted[-1, -1] = least + np.linalg.cholesky(plain)[-1, -1] ** 2 * moments[-1] / moments[-2]
    nodes, vectors = scipy.linalg.eigh(shifted, plain)
    return nodes, (moments[:points] @ vectors) ** 2


def by_paths(start: Float[np.ndarray, " n"], generator: Float[np.ndarray, "n n"]) -> Mixture:
    """Every path from a start to absorption (Cumani's elementary series). Paths through equal rates are merged."""
    rates, moves = -np.diag(generator), generator - np.diag(np.diag(generator))
    exits = -generator.sum(axis=1)
    require(start.min() >= 0 and start.sum() < 1 + 1e-6, f"pi must hold probabilities that sum to 1 or less: {start}")
    valid = rates.min() > 0 and moves.min() >= 0 and np.all(exits > -1e-6 * rates)
    require(valid, "D0 needs a negative diagonal, no negative rate off it, and no row that sums to over 0")
    onward = {state: np.flatnonzero(row).tolist() for state, row in enumerate(moves)}
    try:
        order = list(graphlib.TopologicalSorter(onward).static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"D0 has a cycle through the states {sorted(set(error.args[1]))}, and only acyclic laws split into series; "
            "match its moments with PhaseType.from_moments instead"
        ) from None
    paths: dict[int, dict[tuple[float, ...], float]] = {}

    def gather(chances: np.ndarray, stop: float, own: tuple[float, ...]) -> dict[tuple[float, ...], float]:
        found = defaultdict(float, {own: stop} if stop > 1e-9 else {})
        for state in np.flatnonzero(chances).tolist():
            for path, chance in paths[state].items():
                found[tuple(sorted(path + own))] += chances[state] * chance
        advice = f"D0 has over {MAX_SERIES} different paths; give the law in its bidiagonal (canonical) form"
        require(len(found) <= MAX_SERIES, advice)
        return found

    for state in order:
        paths[state] = gather(moves[state] / rates[state], exits[state] / rates[state], (rates[state],))
    return [
        (chance, tuple((phases, 1 / rate) for rate, phases in Counter(path).items()))
        for path, chance in gather(start, 1 - start.sum(), ()).items()
    ]
