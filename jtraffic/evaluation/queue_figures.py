"""The figures by which a queue tells two streams apart: the mean and quantiles of delay, at several loads."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jtraffic.engine.parameters import einsum
from jtraffic.stats.queues import fifo_delay

FLOOR = 0.01
"""Added to each delay, as a share of the mean service time, so that an event with no work has a logarithm."""

_IN_CACHE = 2**14  # events that are worked on at once
_HALVINGS = 11
_KERNEL = 0.1  # delays within about this log ratio of a quantile carry its gradient

Events = Float[np.ndarray, " events"]
Figures = Float[np.ndarray, "loads 1+levels"]


def stride_for(events: int, looks: int) -> int:
    """A prime stride meets every place of a periodic pattern, unless the period is a multiple of it."""
    if events < 4 * looks:
        return 1
    return next(n for n in itertools.count(max(events // looks, 7)) if all(n % k for k in range(2, n)))


def trace_figures(gap: Events, work: Events, loads: np.ndarray, levels: np.ndarray, stride: int) -> Figures:
    """Logarithms of the mean and the quantiles of every `stride`-th delay: their median over the first one taken.

    Gap and work are in units of their means in the trace.
    """
    runs = len(gap) // stride
    delays = ((fifo_delay(gap, work * load) + FLOOR * load)[: runs * stride].reshape(runs, stride).T for load in loads)
    return np.array([np.median(_summarise(delay, levels), axis=0) for delay in delays])


def stream_figures(
    gap: Events, work: Events, loads: np.ndarray, levels: np.ndarray, stride: int, unit: float = 1.0
) -> Figures:
    """The same for the last event of each run of `stride`, which takes far fewer passes. The mean work is `unit`."""
    end = len(gap) // stride * stride
    gap, work = (values[:end].reshape(-1, stride) for values in (gap, work))
    alone, net = np.empty((2, len(loads), len(gap)))
    for first in range(0, len(gap), rows := max(_IN_CACHE // stride, 1)):
        runs = slice(first, first + rows)
        passed, brought = (np.cumsum(values[runs, ::-1], axis=1, dtype=np.float64) for values in (gap, work))
        within = passed - gap[runs, ::-1]
        alone[:, runs] = [(load * brought - within).max(axis=1) for load in loads]
        net[:, runs] = loads[:, None] * brought[:, -1] - passed[:, -1]
    return _summarise(_across_runs(alone, net) + FLOOR * unit * loads[:, None], levels)


def _across_runs(alone: Any, net: Any) -> Any:
    """The delay of the last event of each run of events.

    `alone` is that delay if the run finds the queue empty, and `net` is the run's work less its time. To the queue, the
    run is then one event that needs `alone`, after a gap of `alone - net`.
    """
    return fifo_delay(alone - net, alone)


def _summarise(delays: Float[np.ndarray, "... looks"], levels: np.ndarray) -> Float[np.ndarray, "... 1+levels"]:
    return np.log(np.stack([delays.mean(axis=-1), *np.quantile(delays, levels, axis=-1, method="inverted_cdf")], -1))


def smooth_figures(
    gap: Float[Array, "streams events"], work: Float[Array, "streams events"], loads: Array, levels: Array, stride: int
) -> Float[Array, "streams loads 1+levels"]:
    """`stream_figures` in JAX, with a gradient."""
    delays = _spaced_delays(gap, work, loads, stride) + FLOOR * loads[:, None]
    return jnp.concatenate([jnp.log(delays.mean(axis=-1, keepdims=True)), _quantiles(jnp.log(delays), levels)], axis=-1)


def _spaced_delays(gap: Array, work: Array, loads: Array, stride: int) -> Float[Array, "streams loads looks"]:
    """The delay of the last event of each run of `stride`: the most net work since any earlier event."""
    streams, runs = len(gap), gap.shape[1] // stride
    gap, work = (values[:, : runs * stride].reshape(streams * runs, stride) for values in (gap, work))
    brought = einsum("je,re->jr", np.triu(np.ones((stride, stride), gap.dtype)), work)
    passed = einsum("je,re->jr", np.triu(np.ones((stride, stride), gap.dtype), 1), gap)
    alone = _largest_net_work(brought, passed, loads).reshape(-1, streams, runs)
    net = (loads[:, None] * brought[0] - passed[0] - gap[:, 0]).reshape(alone.shape)
    return _across_runs(alone, net).swapaxes(0, 1)


def _largest_net_work(brought: Float[Array, "stride runs"], passed: Float[Array, "stride runs"], loads: Array) -> Array:
    """The most of load·brought - passed over a run, for each load. Its place is found first, with no gradient."""

    def compare(best: tuple[Array, Array], row: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], None]:
        net = loads[:, None] * row[0] - row[1]
        return (jnp.maximum(best[0], net), jnp.where(net > best[0], row[2], best[1])), None

    shape, rows = (len(loads), brought.shape[1]), (brought, passed, jnp.arange(len(brought), dtype=jnp.int32))
    nothing = jnp.full(shape, -1, brought.dtype), jnp.zeros(shape, jnp.int32)
    (_, place), _ = lax.scan(compare, nothing, lax.stop_gradient(rows))
    brought, passed = (jnp.take_along_axis(part, place, axis=0, mode="promise_in_bounds") for part in rows[:2])
    return loads[:, None] * brought - passed


def _quantiles(values: Float[Array, "... looks"], levels: Array) -> Float[Array, "... levels"]:
    """By bisection, as sorting is slow in XLA. The gradient is the mean of those of the values near the quantile."""
    fixed = lax.stop_gradient(values)[..., None, :]

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, reach = bracket
        below = jnp.mean((fixed <= middle[..., None]).astype(values.dtype), axis=-1)
        return middle + jnp.where(below < levels, reach, -reach) / 2, reach / 2

    low, high = fixed.min(axis=-1), fixed.max(axis=-1)
    middle = jnp.broadcast_to((low + high) / 2, (*values.shape[:-1], len(levels)))
    found, _ = lax.fori_loop(0, _HALVINGS, halve, (middle, (high - low) / 2))
    nearness = (1 + ((fixed - found[..., None]) / _KERNEL) ** 2) ** -3
    return found + einsum("...qk,...k->...q", nearness, values - fixed[..., 0, :]) / nearness.sum(axis=-1)
