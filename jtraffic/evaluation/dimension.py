"""What-if: the link rate, the buffer or the number of servers that meets a target for delay or loss."""

from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Key

from jtraffic.engine.generate import generate
from jtraffic.engine.parameters import count, require
from jtraffic.evaluation.arrivals import gap_and_work
from jtraffic.evaluation.servers import MAX_SERVERS, Service, most_at_once, serve, service_weights
from jtraffic.models.base import Model
from jtraffic.stats.buffer import buffer_loss
from jtraffic.stats.delay import fifo_delay

_TOLERANCE = 0.002


class Estimate(NamedTuple):
    """What the median stream needs, and the range that holds the needs of nine streams in ten."""

    median: float
    low: float
    high: float


def link_rate(
    model: Model,
    key: Key[Array, ""],
    *,
    delay: float | None = None,
    quantile: float | None = 0.99,
    loss: float | None = None,
    buffer: float | None = None,
    servers: int = 1,
    service: Service | None = None,
    streams: int = 64,
    length: int = 100_000,
) -> Estimate:
    """The least rate of a link, or of each of several servers, that meets a target for delay or for loss.

    Args:
        model: The traffic.
        key: Draws the streams.
        delay: The target for the seconds in the system, waiting and service.
        quantile: The share of events that must meet `delay`. None aims at the mean.
        loss: The other target: the share of events dropped.
        buffer: With `loss`, the room for work in the system, in units of size.
        servers: How many take events from the one queue, first come first served.
        service: Each event's work in seconds, as in `server_count`, in place of its size. The rate is then a speed.
        streams: How many streams to try.
        length: Events in each.

    Returns:
        Units of size a second. Without sizes the unit is an event.

    Raises:
        InputError: If the target is missing, out of reach, or met by any rate.

    Example:
        >>> import jax, jtraffic as jt
        >>> need = jt.link_rate(jt.load("vr"), jax.random.key(0), delay=0.02, streams=4, length=2000)
        >>> 20e6 < 8 * need.median < 60e6
        True
    """
    require((delay is None) != (loss is None), "give one target: delay, or loss with buffer")
    require((loss is None) == (buffer is None), "a loss target needs a buffer, and a delay target takes none")
    _check(delay=delay, buffer=buffer, quantile=quantile, loss=loss)
    servers = count("servers", servers, 1, MAX_SERVERS)
    gap, work = _traffic(model, key, streams, length, service)
    load = work.sum(axis=1) / gap.sum(axis=1) / servers
    if loss is not None:
        never = np.max(np.mean(work > buffer, axis=1)) > loss
        require(not never, f"over {loss:g} of the events are larger than the buffer of {buffer:g}, so no rate will do")
        return _least(lambda rate: _dropped(gap, work, rate, buffer, servers) <= loss, load)

    def meets(rate: np.ndarray) -> np.ndarray:
        if servers > 1:
            return _figures(serve(gap, work / rate[:, None], servers)[0], quantile) <= delay
        return _figures((fifo_delay(*row) for row in zip(gap, work / rate[:, None], strict=True)), quantile) <= delay

    return _least(meets, np.maximum(load, work.mean(axis=1) / delay))


def buffer_size(
    model: Model,
    key: Key[Array, ""],
    *,
    rate: float,
    loss: float,
    servers: int = 1,
    service: Service | None = None,
    streams: int = 64,
    length: int = 100_000,
) -> Estimate:
    """The least buffer at which a link, or several servers, drop at most a share of the events.

    Args:
        model: The traffic.
        key: Draws the streams.
        rate: Units of size a second that each server works off; with `service`, its speed.
        loss: The share of events that may be dropped.
        servers: How many take events from the one queue.
        service: Each event's work in seconds, as in `server_count`, in place of its size.
        streams: How many streams to try.
        length: Events in each.

    Returns:
        The room for work in the system, in units of size; with `service`, in seconds.

    Raises:
        InputError: If the servers cannot keep up, or the streams are too short to lose anything.
    """
    _check(rate=rate, loss=loss)
    servers = count("servers", servers, 1, MAX_SERVERS)
    gap, work = _traffic(model, key, streams, length, service)
    load = work.sum() / gap.sum() / servers
    require(rate > load * (1 - loss), f"the rate {rate:g} is below the mean load {load:.4g}, so no buffer will do")
    rates = np.full(streams, rate)
    return _least(lambda room: _dropped(gap, work, rates, room, servers) <= loss, 8 * servers * work.mean(axis=1))


def server_count(
    model: Model,
    key: Key[Array, ""],
    *,
    delay: float,
    quantile: float | None = 0.99,
    service: Service | None = None,
    rate: float | None = None,
    streams: int = 64,
    length: int = 100_000,
) -> Estimate:
    """The fewest servers that meet a target for delay, when each takes one event at a time from a common queue.

    Args:
        model: The traffic.
        key: Draws the streams.
        delay: The target for the seconds in the system, waiting and service.
        quantile: The share of events that must meet it. None aims at the mean.
        service: Each event's seconds at a server, as a linear function of the channels: a formula such as
            "0.05 + 0.0002*input + output/50", or a dictionary of factors by channel, with "constant" for the rest.
            `input` and `output` stand for the channels of tokens.
        rate: Units of size a second that each server works off; with `service`, its speed.
        streams: How many streams to try.
        length: Events in each.

    Returns:
        Whole numbers of servers, each enough to keep up with its stream's mean load.

    Raises:
        InputError: If service alone takes longer than the target.

    Example:
        >>> import jax, jtraffic as jt
        >>> model = jt.mmpp(rates=[10, 10], switching=[[0, 1], [1, 0]])
        >>> jt.server_count(model, jax.random.key(0), delay=1.0, quantile=None, service="0.45", length=5000).median
        5
    """
    require(delay is not None, "give the target: delay, in seconds")
    require(service is not None or rate is not None, "say how fast a server is: give service, or rate")
    _check(delay=delay, quantile=quantile, rate=rate)
    gap, work = _traffic(model, key, streams, length, service)
    seconds = work / (rate or 1)
    alone = _figures(seconds, quantile).max()
    figure = "on average" if quantile is None else f"at the quantile {quantile:g}"
    require(alone <= delay, f"service alone takes {alone:.4g} s {figure}, so no number of servers meets {delay:g} s")
    low = np.floor(seconds.sum(axis=1) / gap.sum(axis=1)).astype(int)
    high = np.maximum(most_at_once(gap, seconds), low + 1)
    require(low.max() < MAX_SERVERS, f"the load is {low.max():,} servers, over the limit of {MAX_SERVERS:,}")
    require(length >= 10 * high.max(), f"up to {high.max():,} servers are busy: make length ten times that or more")
    while (high - low > 1).any():
        trial = np.minimum((low + high + 1) // 2, 2 * low + 2)  # wide trials are slow
        require(trial.max() <= 2 * MAX_SERVERS, f"the target takes over {MAX_SERVERS:,} servers, which is the limit")
        met = (_figures(serve(gap, seconds, trial)[0], quantile) <= delay) | (trial == high)
        low, high = np.where(met, low, trial), np.where(met, trial, high)
    return Estimate(*np.quantile(high, [0.5, 0.05, 0.95], method="higher").tolist())


def _figures(delays: Iterable[Any], quantile: float | None) -> Float[np.ndarray, " streams"]:
    return np.array([row.mean(dtype=float) if quantile is None else np.quantile(row, quantile) for row in delays])


def _dropped(gap: np.ndarray, work: np.ndarray, rate: np.ndarray, buffer: Any, servers: int) -> np.ndarray:
    if servers == 1:
        return np.asarray(buffer_loss(jnp.asarray(gap), jnp.asarray(work), rate=rate, buffer=buffer).events)
    return serve(gap, work / rate[:, None], servers, buffer / rate * (1 + 1e-6))[1].mean(axis=1)


def _check(**given: Any) -> None:
    for name, value in given.items():
        top = 1 if name in ("loss", "quantile") else np.inf
        valid = value is None or (isinstance(value, Real) and 0 < float(value) < top)
        require(valid, f"{name} must be {'between 0 and 1' if top == 1 else 'a positive number'}, not {value!r}")


def _traffic(
    model: Model, key: Array, streams: int, length: int, service: Service | None
) -> tuple[np.ndarray, np.ndarray]:
    linear = None if service is None else service_weights(model, service)
    values = np.asarray(generate(model, key, streams=streams, length=length))
    gap, work = gap_and_work(model.channels, np.moveaxis(values, 2, 0))
    if linear is not None:
        work = values @ linear[0].astype(values.dtype) + linear[1]
    require(min(gap.min(), work.min()) >= 0, "the model gives negative gaps or sizes, which no queue can take")
    require(gap.any(axis=1).all() and work.any(axis=1).all(), "a stream has no time or no work: make length larger")
    return gap, work


def _least(
    meets: Callable[[np.ndarray], Bool[np.ndarray, " streams"]], guess: Float[np.ndarray, " streams"]
) -> Estimate:
    """Bracket each stream's answer by factors of four from the guess, and then halve the bracket in logarithms."""
    low, high, trial = np.zeros(len(guess)), np.full(len(guess), np.inf), guess.astype(np.float64)
    for _ in range(40):
        met = meets(trial)
        low, high = np.where(met, low, trial), np.where(met, trial, high)
        if np.all(high < low * (1 + _TOLERANCE)):
            break
        trial = np.where(low == 0, high / 4, np.where(np.isinf(high), 4 * low, np.sqrt(low * np.minimum(high, 1e300))))
    require(np.isfinite(high).all(), "no rate meets this target: events that arrive together overflow the buffer")
    require(low.any(), "every trial meets this target, as the streams are too short to test it: make length larger")
    return Estimate(*np.quantile(high, [0.5, 0.05, 0.95]).tolist())
