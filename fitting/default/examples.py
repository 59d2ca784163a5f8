"""Make training examples for the texture: events of a trace, with what the network would see before each."""

import jax
import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float, Int
from numpy.random import Generator

from jtraffic.fitting.default.settings import TextureSettings
from jtraffic.latent.textured.kernel.network import SIGMA
from jtraffic.latent.textured.reference import BLOCK, HIGH_SCORE, MEAN, TREND_EVENTS, Context
from jtraffic.stats.correlation import autoregression

Rows = Float[np.ndarray, "rows events"]


def seen_events(events: int, most: int) -> Int[np.ndarray, " seen"]:
    """The events that training draws on: all of them, or evenly spaced pieces of a long trace."""
    length, pieces = 2 * int(most**0.5), int(most**0.5) // 2
    if events <= length * pieces:
        return np.arange(events)
    return (np.linspace(0, events - length, pieces).astype(int)[:, None] + np.arange(length)).ravel()


def chosen_examples(values: Rows, count: int, settings: TextureSettings, rng: Generator) -> tuple[np.ndarray, ...]:
    """Choose events at random, and for each the number of events left in its block. Blocks start at any offset.

    Blocks with unusually large totals are chosen more often, since they sway a queue and ordinary correlations most.
    The network sees the totals, so this does not bias it.
    """
    sums = scipy.ndimage.uniform_filter1d(values.astype(np.float64), BLOCK, mode="wrap", origin=BLOCK // 2 - 1)
    rarity = (sums - sums.mean(axis=1, keepdims=True)) / (sums.std(axis=1, keepdims=True) + 1e-9)
    extra = np.minimum(np.maximum(rarity - 2, 0) ** 2 * 4, settings.most_extra_weight).sum(axis=0)
    weights = 1 + extra * min(1, settings.extra_share / (extra.mean() + 1e-9))
    last, left = rng.choice(len(weights), count, p=weights / weights.sum()), rng.integers(1, BLOCK + 1, count)
    return (last + 1 - left) % len(weights), left


def chosen_lags(scores: Rows, near: int, far: int) -> Int[np.ndarray, " lags"]:
    """Choose the `near` nearest lags, and then `far` more, one by one, by forward selection in a linear regression."""
    head = scores[:, : 2**14] - scores.mean(axis=1, keepdims=True)
    head = head / (head.std(axis=1, keepdims=True) + 1e-9)
    lagged = [head[:, BLOCK - lag : head.shape[1] - lag] for lag in range(BLOCK + 1)]
    lags = list(range(1, near + 1))
    for _ in range(far):
        known = np.concatenate([np.mean(lagged[1:], axis=0), *(lagged[lag] for lag in lags)])
        slopes = np.linalg.solve(known @ known.T + 1e-3 * np.eye(len(known)), known @ lagged[0].T)
        rest = lagged[0] - slopes.T @ known
        gains = {lag: np.sum((rest @ lagged[lag].T) ** 2) for lag in range(1, BLOCK + 1) if lag not in lags}
        lags.append(max(gains, key=gains.__getitem__))
    return np.array(lags)


def example_contexts(
    amounts: Float[np.ndarray, "quantities events"],
    season: Float[np.ndarray, "quantities events"] | None,
    settled: Bool[np.ndarray, " channels"],
    scores: Float[np.ndarray, "channels events"],
    at: Int[np.ndarray, " examples"],
    left: Int[np.ndarray, " examples"],
    lags: Int[np.ndarray, " lags"],
    total_noise: float,
    rng: Generator,
) -> Context:
    """What is known before the events `at`, with `left` events to go in their blocks. The trace wraps round at its end.

    `season` has each event's factors, and `settled` marks the channels that the season all but determines.
    `total_noise` is the setting of that name.
    """
    events, totals = amounts.shape[1], len(amounts) - len(scores)
    # A settled channel could as well be read off its own past, and then one wrong draw would never heal. So the network
    # is shown that past, and what remains of the channel's ranks, as noise.
    scores = np.where(settled[:, None], rng.permuted(scores, axis=1), scores)
    wrapped = np.arange(-2 * BLOCK, events + 2 * BLOCK) % events
    amounts, scores = amounts[:, wrapped], np.round(scores[:, wrapped] * SIGMA) / SIGMA  # as a texture stores them
    factors = np.ones_like(amounts) if season is None else season[:, wrapped]
    sums, weights = (np.cumsum(np.pad(x, ((0, 0), (1, 0))), axis=1, dtype=np.float64) for x in (amounts, factors))
    at = at + 2 * BLOCK
    end = at + left

    def between(running: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return running.take(last, axis=1) - running.take(first, axis=1)

    def rates(first: np.ndarray) -> np.ndarray:
        return between(sums, first, first + BLOCK) / between(weights, first, first + BLOCK)

    def typical_amounts() -> np.ndarray:
        """The median of three events nearby, which a spike does not move."""
        one, two, three = (amounts.take(at + rng.integers(-BLOCK, BLOCK, len(at)), axis=1) for _ in range(3))
        return np.clip(one, np.minimum(two, three), np.maximum(two, three))

    noise = total_noise * (typical_amounts() - typical_amounts()) * rng.exponential(size=len(at))
    noise[totals:] += settled[:, None] * rng.normal(0, 2 * MEAN, len(at))
    steps = np.arange(len(wrapped))
    latest_high = np.maximum.accumulate(np.where(scores > HIGH_SCORE, steps, 0), axis=1)
    rank_factors = factors[:0] if season is None else factors[totals:]
    context = Context(
        rates=rates(end - BLOCK),
        next_rates=rates(end),
        past=np.stack([scores.take(at - lag, axis=1) for lag in lags]),
        trend=autoregression(scores, 1 - 1 / TREND_EVENTS).take(at - 1, axis=1),
        age=np.minimum(steps - latest_high, BLOCK).take(at - 1, axis=1),
        remaining=between(sums, at, end) + noise,
        events_left=left,
        season_left=between(weights, at, end),
        season=np.concatenate([rank_factors.take(at - back, axis=1) for back in (0, 1)]),
    )
    return jax.tree.map(np.float32, context)
