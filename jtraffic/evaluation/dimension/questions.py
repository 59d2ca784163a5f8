"""What-if: the link rate, the buffer or the number of servers that meets a target for delay or loss."""

from jaxtyping import Array, Key

from jtraffic.engine.parameters import require
from jtraffic.evaluation.dimension.estimate import Estimate
from jtraffic.evaluation.dimension.horizon import estimate
from jtraffic.evaluation.dimension.servers import Service
from jtraffic.evaluation.dimension.target import Target
from jtraffic.models.base import Model
from jtraffic.naming.spans import Span
from jtraffic.trace import Trace


def link_rate(
    model: Model | Trace,
    key: Key[Array, ""] | None = None,
    *,
    delay: float | None = None,
    quantile: float | None = 0.99,
    loss: float | None = None,
    buffer: float | None = None,
    servers: int = 1,
    service: Service | None = None,
    streams: int | None = None,
    length: int | None = None,
    duration: Span | None = None,
) -> Estimate:
    """The least rate of a link, or of each of several servers, that meets a target for delay or for loss.

    Args:
        model: The traffic: a model, or a trace whose own need is wanted.
        key: Draws a model's streams.
        delay: The target for the seconds in the system, waiting and service.
        quantile: The share of events that must meet `delay`. None aims at the mean.
        loss: The other target: the share of events dropped.
        buffer: With `loss`, the room for work in the system, in units of size.
        servers: How many take events from the one queue, first come first served.
        service: Each event's work in seconds, as in `server_count`, in place of its size. The rate is then a speed.
        streams: How many streams to try: 64, or down to 20 over a horizon of millions of events.
        length: The horizon, in events. By default it is the length of the trace, or 100,000 for a model that remembers
            none. A trace is cut into windows of this length.
        duration: The horizon in time, such as "30d". On the calendar it is by default a week.

    Returns:
        An `Estimate` in units of size a second. Without sizes the unit is an event.

    Raises:
        InputError: If the target is missing, out of reach, or met by any rate.

    Example:
        >>> import jax, jtraffic as jt
        >>> need = jt.link_rate(jt.load("vr-4"), jax.random.key(0), delay=0.02, streams=4, length=2000)
        >>> 20e6 < 8 * need.median < 60e6
        True
    """
    require((delay is None) != (loss is None), "give one target: delay, or loss with buffer")
    require((loss is None) == (buffer is None), "a loss target needs a buffer, and a delay target takes none")
    target = Target("rate", delay, quantile, loss, buffer, servers=servers, service=service)
    return estimate(target, model, key, streams, length, duration)


def buffer_size(
    model: Model | Trace,
    key: Key[Array, ""] | None = None,
    *,
    rate: float,
    loss: float,
    servers: int = 1,
    service: Service | None = None,
    streams: int | None = None,
    length: int | None = None,
    duration: Span | None = None,
) -> Estimate:
    """The least buffer at which a link, or several servers, drop at most a share of the events.

    Args:
        model: The traffic: a model, or a trace whose own need is wanted.
        key: Draws a model's streams.
        rate: Units of size a second that each server works off; with `service`, its speed.
        loss: The share of events that may be dropped.
        servers: How many take events from the one queue.
        service: Each event's work in seconds, as in `server_count`, in place of its size.
        streams: How many streams to try: 64, or down to 20 over a horizon of millions of events.
        length: The horizon, in events. By default it is the length of the trace, or 100,000 for a model that remembers
            none. A trace is cut into windows of this length.
        duration: The horizon in time, such as "30d". On the calendar it is by default a week.

    Returns:
        An `Estimate` of the room for work in the system, in units of size; with `service`, in seconds.

    Raises:
        InputError: If the servers cannot keep up, or the streams are too short to lose anything.
    """
    require(rate is not None and loss is not None, "give the rate and the target for loss")
    target = Target("buffer", loss=loss, rate=rate, servers=servers, service=service)
    return estimate(target, model, key, streams, length, duration)


def server_count(
    model: Model | Trace,
    key: Key[Array, ""] | None = None,
    *,
    delay: float,
    quantile: float | None = 0.99,
    service: Service | None = None,
    rate: float | None = None,
    streams: int | None = None,
    length: int | None = None,
    duration: Span | None = None,
) -> Estimate:
    """The fewest servers that meet a target for delay, when each takes one event at a time from a common queue.

    Args:
        model: The traffic: a model, or a trace whose own need is wanted.
        key: Draws a model's streams.
        delay: The target for the seconds in the system, waiting and service.
        quantile: The share of events that must meet it. None aims at the mean.
        service: Each event's seconds at a server, as a linear function of the channels: a formula such as
            "0.05 + 0.0002*input + output/50", or a dictionary of factors by channel, with "constant" for the rest.
            `input` and `output` stand for the channels of tokens.
        rate: Units of size a second that each server works off; with `service`, its speed.
        streams: How many streams to try: 64, or down to 20 over a horizon of millions of events.
        length: The horizon, in events. By default it is the length of the trace, or 100,000 for a model that remembers
            none. A trace is cut into windows of this length.
        duration: The horizon in time, such as "30d". On the calendar it is by default a week.

    Returns:
        An `Estimate` in whole numbers of servers, each enough to keep up with its stream's mean load.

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
    target = Target("servers", delay, quantile, rate=rate, service=service)
    return estimate(target, model, key, streams, length, duration)


def queue_delay(
    model: Model | Trace,
    key: Key[Array, ""] | None = None,
    *,
    servers: int = 1,
    service: Service | None = None,
    rate: float | None = None,
    quantile: float | None = 0.99,
    streams: int | None = None,
    length: int | None = None,
    duration: Span | None = None,
) -> Estimate:
    """The seconds in the system, waiting and service, with so many servers.

    Args:
        model, key: The traffic, and what draws its streams, as in `link_rate`.
        servers: How many take events from the one queue, first come first served.
        service, rate: The work of an event, as in `server_count`.
        quantile: The share of events that the delay holds for. None gives the mean.
        streams, length, duration: How many streams to try, and their horizon, as in `link_rate`.

    Returns:
        An `Estimate` of the delay's `quantile`. Its `percentiles` has the mean, and "p50" to "p99.9".

    Example:
        >>> import jax, jtraffic as jt
        >>> delay = jt.queue_delay(jt.poisson(1), jax.random.key(0), service="0.5", length=5000)
        >>> round(delay.percentiles["mean"].median, 2)
        0.75
    """
    require(service is not None or rate is not None, "say how fast a server is: give service, or rate")
    target = Target("delay", quantile=quantile, rate=rate, servers=servers, service=service)
    return estimate(target, model, key, streams, length, duration)
