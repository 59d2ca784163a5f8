"""What the next-event network would see before events of a trace, in blocks at every offset."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.signal
from jaxtyping import Array, Bool, Float, Int

from jtraffic.engine.xla.compiling import Program, hasty_options
from jtraffic.latent.textured import texture
from jtraffic.latent.textured.kernel.inputs import HIGH, TREND, block_inputs, event_inputs
from jtraffic.latent.textured.kernel.network import SIGMA
from jtraffic.latent.textured.texture import BLOCK, MEAN, USUAL

# A stream never meets its totals exactly, so what remains of them gets noise of this many differences between events.
# On the burstiest of the sixteen public traces, 0.2 to 0.6 did about equally well.
_SLACK = 0.4
_MOST_EXTRA = 100  # times that a rare block is seen over a usual one
_EXTRA_SHARE = 0.25  # of the usual examples, at most
_PIECE = 2**11
_PIECES = 512  # a longer trace is seen through this many pieces


def seen_events(events: int, rng: np.random.Generator) -> Int[np.ndarray, " seen"]:
    if events <= _PIECE * _PIECES:
        return np.arange(events)
    return (np.linspace(0, events - _PIECE, _PIECES).astype(int)[:, None] + np.arange(_PIECE)).ravel()


def chosen_examples(
    values: Float[np.ndarray, "totals events"], count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Events, and how many are left in the block of each. Blocks with rare totals are seen more often.

    They sway a queue and ordinary correlations most. The network sees the totals, so this does not bias it.
    """
    sums = scipy.ndimage.uniform_filter1d(values.astype(np.float64), BLOCK, mode="wrap", origin=BLOCK // 2 - 1)
    rarity = (sums - sums.mean(axis=1, keepdims=True)) / (sums.std(axis=1, keepdims=True) + 1e-9)
    extra = np.minimum(np.maximum(rarity - 2, 0) ** 2 * 4, _MOST_EXTRA).sum(axis=0)
    weights = 1 + extra * min(1, _EXTRA_SHARE / (extra.mean() + 1e-9))
    last, left = rng.choice(len(weights), count, p=weights / weights.sum()), rng.integers(1, BLOCK + 1, count)
    return (last + 1 - left) % len(weights), left


def chosen_lags(scores: Float[np.ndarray, "channels events"], near: int, far: int) -> Int[np.ndarray, " lags"]:
    """The nearest lags, and then those that best explain what these and the block's mean leave."""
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


def example_inputs(
    amounts: Float[np.ndarray, "quantities events"],
    season: Float[np.ndarray, "quantities events"],
    seasonal: bool,
    settled: Bool[np.ndarray, " channels"],
    scores: Float[np.ndarray, "channels events"],
    at: Int[np.ndarray, " examples"],
    left: Int[np.ndarray, " examples"],
    lags: np.ndarray,
    values: np.ndarray,
    rng: np.random.Generator,
) -> Float[np.ndarray, "inputs examples"]:
    """What the network sees before the events `at`, with `left` events to go in their blocks. The trace is a ring."""
    events, totals = amounts.shape[1], len(values)
    # A channel that the season settles could as well be read off its own past, and then one slip would never heal. So
    # the network is shown that past, and what remains of the channel's ranks, as noise.
    scores = np.where(settled[:, None], rng.permuted(scores, axis=1), scores)
    ring = np.arange(-2 * BLOCK, events + 2 * BLOCK) % events
    amounts, season, scores = amounts[:, ring], np.round(season[:, ring] * USUAL), np.round(scores[:, ring] * SIGMA)
    sums, weights = (np.cumsum(np.pad(x, ((0, 0), (1, 0))), axis=1, dtype=np.float64) for x in (amounts, season))
    at = at + 2 * BLOCK
    end = at + left

    def between(running: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return running.take(last, axis=1) - running.take(first, axis=1)

    def rates(first: np.ndarray) -> np.ndarray:
        return (USUAL * between(sums, first, first + BLOCK) / between(weights, first, first + BLOCK)).astype(np.float32)

    def typical() -> np.ndarray:
        one, two, three = (amounts.take(at + rng.integers(-BLOCK, BLOCK, len(at)), axis=1) for _ in range(3))
        return np.clip(one, np.minimum(two, three), np.maximum(two, three))

    remaining = between(sums, at, end) + _SLACK * (typical() - typical()) * rng.exponential(size=len(at))
    remaining[totals:] += settled[:, None] * rng.normal(0, 2 * MEAN, len(at))
    average, steps = scipy.signal.lfilter([1], [1, 0.5**TREND - 1], scores), np.arange(len(ring))
    ages = np.minimum(steps - np.maximum.accumulate(np.where(scores > HIGH, steps, 0), axis=1), BLOCK)
    trend = np.concatenate([average.take(at - 1, axis=1), ages.take(at - 1, axis=1)])
    past = np.concatenate([scores.take(at - lag, axis=1) for lag in lags])
    ranks = np.concatenate([season[totals:].take(at - back, axis=1) for back in (0, 1)])
    whole = jax.tree.map(
        np.int32, (values, past, trend, remaining, left, (between(weights, at, end), ranks) if seasonal else None)
    )
    return np.asarray(_as_seen(rates(end - BLOCK), rates(end), *whole), np.float32)


@functools.partial(Program, options=hasty_options)
def _as_seen(rates: Array, following: Array, values: Array, past: Array, trend: Array, *rest: Array) -> Array:
    event = event_inputs(texture.cells_by_value(values), past, trend, rates, *rest)  # type: ignore[arg-type]
    return jnp.concatenate([*block_inputs(rates, following, len(values)), *event])


def input_scaling(inputs: Float[np.ndarray, "inputs examples"]) -> Float[np.ndarray, "4 inputs"]:
    low, high = inputs.min(axis=1), inputs.max(axis=1)
    spread = np.maximum(inputs.std(axis=1, dtype=np.float64), (high - low) / 24 + 1)
    gains = [float(f"{gain:.3g}") for gain in SIGMA / spread]
    return np.stack([low, high, np.round(inputs.mean(axis=1, dtype=np.float64)), gains]).astype(np.float32)
