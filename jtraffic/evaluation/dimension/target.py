"""A target for delay or loss, and the least that each of several streams needs to meet it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jtraffic.engine.parameters import count, require
from jtraffic.evaluation.arrivals import Batch, gap_and_work
from jtraffic.evaluation.dimension.servers import MAX_SERVERS, Events, Service, most_at_once, serve, service_weights
from jtraffic.messages import ON_COMMAND_LINE, for_caller
from jtraffic.models.base import Model
from jtraffic.naming.spans import seconds_in
from jtraffic.naming.vocabulary import work_channel
from jtraffic.stats.queues import buffer_loss, fifo_delay
from jtraffic.trace import Trace

_TOLERANCE = 0.002
PERCENTILES = {"mean": None, "p50": 0.5, "p90": 0.9, "p99": 0.99, "p99.9": 0.999}

Needs = Float[np.ndarray, " streams"]


@dataclass(frozen=True)
class Target:
    """What is asked for, and what must be met. The other fields are the arguments of `link_rate` and its siblings."""

    finds: Literal["rate", "buffer", "servers", "delay"]
    delay: float | None = None
    quantile: float | None = 0.99
    loss: float | None = None
    buffer: float | None = None
    rate: float | None = None
    servers: int = 1
    service: Service | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "delay", seconds_in(self.delay))
        for name in ("delay", "buffer", "quantile", "loss", "rate"):
            value, top = getattr(self, name), 1 if name in ("loss", "quantile") else np.inf
            valid = value is None or (isinstance(value, Real) and 0 < float(value) < top)
            require(valid, f"{name} must be {'between 0 and 1' if top == 1 else 'a positive number'}, not {value!r}")
        object.__setattr__(self, "servers", count("servers", self.servers, 1, MAX_SERVERS))

    @classmethod
    def implied_by(cls, *, servers: int | None = None, **given: Any) -> Self:
        """The target that finds whatever the arguments leave open, as on the command line."""
        names = "delay", "loss", "buffer", "rate", "service"
        delay, loss, buffer, rate, timed = (given.get(name) is not None for name in names)
        by_delay = delay and not loss and not buffer and (not rate or servers is None)
        by_loss = loss and not delay and (buffer != rate or (timed and not buffer))
        speed = "--service-rate" if ON_COMMAND_LINE.get() else "--rate"  # in Python the keyword is `rate`
        advice = f"give --delay, or --loss with --buffer, or --loss with {speed}; --delay takes {speed} or --servers"
        require(by_delay or by_loss, for_caller(f"{advice}, not both"))
        if delay and servers is None and (timed or rate):
            return cls("servers", **given)
        return cls("buffer" if loss and not buffer else "rate", servers=1 if servers is None else servers, **given)

    def __str__(self) -> str:
        if self.delay is None:
            given = f" with a buffer of {self.buffer:g}" if self.buffer else f" at a rate of {self.rate or 1:g}"
            return f"a loss of {self.loss:g}{given}"
        if self.quantile is None:
            return f"a mean delay of {self.delay:g} s"
        return f"{100 * self.quantile:g}% within {self.delay:g} s"

    @property
    def rare_share(self) -> float | None:
        """The share of events that may miss the target."""
        return self.loss if self.delay is None else None if self.quantile is None else 1 - self.quantile

    def counts_events(self, source: Model | Trace) -> bool:
        """Whether each row would be served as one event. A link, which only adds up work, takes a series as it is."""
        is_link = self.finds in ("rate", "buffer") and self.servers == 1 and self.service is None
        return not (is_link and work_channel(source.channels))

    def traffic(self, source: Model | Trace, values: Batch, counts: Any = None) -> tuple[Events, Events]:
        """The gaps and the work of values that have the source's channels. Past its count a stream has no work."""
        gap, work = gap_and_work(source.channels, np.moveaxis(values, 2, 0))
        if self.service is not None:
            weights, constant = service_weights(source, self.service)
            work = values @ weights.astype(values.dtype) + constant
        if counts is not None and counts.min() < work.shape[1]:
            work = np.where(np.arange(work.shape[1]) < counts[:, None], work, 0)
        require(min(gap.min(), work.min()) >= 0, "the traffic has negative gaps or sizes, which no queue can take")
        require(gap.any() and work.any(), "the traffic takes no time or brings no work, so no queue can be tried")
        return gap, work

    def needs(self, gap: Events, work: Events, counts: Any = None) -> Needs:
        """Each stream's need, from an empty queue. It is infinite if nothing will do, and 0 if anything will.

        Only the first `counts` events of each stream count. Delays come in a row for each of the `PERCENTILES`, after
        one for the target's own quantile.
        """
        counts = np.full(len(gap), gap.shape[1]) if counts is None else counts
        loss = (self.loss or 0) * (counts / gap.shape[1])
        if self.finds == "delay":
            delays = serve(gap, work / (self.rate or 1), self.servers)[0]
            shares = self.quantile, *PERCENTILES.values()
            return np.stack([replace(self, quantile=share).figures(delays, counts) for share in shares])
        if self.finds == "servers":
            return self._fewest_servers(gap, work / (self.rate or 1), counts)
        if self.finds == "buffer":
            rates, guess = np.full(len(gap), self.rate or 1), np.full(len(gap), 8.0 * self.servers * work.mean())
            return _least(lambda room: self._dropped(gap, work, rates, room) <= loss, guess)
        load = np.full(len(gap), work.sum(dtype=float) / gap.sum(dtype=float) / self.servers)
        if self.delay is None:
            return _least(lambda rate: self._dropped(gap, work, rate, self.buffer) <= loss, load)

        def meets(rate: np.ndarray) -> np.ndarray:
            if self.servers > 1:
                return self.figures(serve(gap, work / rate[:, None], self.servers)[0], counts) <= self.delay
            return self.figures(map(fifo_delay, gap, work / rate[:, None]), counts) <= self.delay

        return _least(meets, np.maximum(load, work.mean(axis=1) / self.delay))

    def why_out_of_reach(self, work: Events) -> str:
        """The reason why the usual stream's need is infinite."""
        if self.finds == "servers":
            alone = np.median(self.figures(work / (self.rate or 1)))
            figure = "on average" if self.quantile is None else f"at the quantile {self.quantile:g}"
            return f"service alone takes {alone:.4g} s {figure}, so no number of servers meets {self.delay:g} s"
        if self.buffer and self.loss and np.mean(work > self.buffer) > self.loss:
            return f"over {self.loss:g} of the events are larger than the buffer of {self.buffer:g}, so no rate will do"
        return "no rate meets this target: events that arrive together overflow the buffer"

    def why_some_miss(self) -> str:
        """The reason why a few streams or windows have an infinite need, although the usual one has a finite need."""
        if self.finds == "servers":
            return f"in those, service alone takes over {self.delay:g} s, however many servers there are"
        return "in those, too many events are larger than the buffer, or arrive together and overflow it"

    def figures(self, delays: Iterable[Any], counts: Any = None) -> Needs:
        """Each stream's quantile of delay, or its mean."""
        share = self.quantile
        rows = delays if counts is None else (row[: kept or 1] for row, kept in zip(delays, counts, strict=True))
        return np.array([row.mean(dtype=float) if share is None else np.quantile(row, share) for row in rows])

    def _dropped(self, gap: Events, work: Events, rate: np.ndarray, buffer: Any) -> np.ndarray:
        if self.servers == 1:
            return np.asarray(buffer_loss(jnp.asarray(gap), jnp.asarray(work), rate=rate, buffer=buffer).events)
        return serve(gap, work / rate[:, None], self.servers, buffer / rate * (1 + 1e-6))[1].mean(axis=1)

    def _fewest_servers(self, gap: Events, seconds: Events, counts: Any) -> Needs:
        """The answer lies above the mean number of busy servers, and at or under the most that are ever busy."""
        possible, most = self.figures(seconds, counts) <= self.delay, most_at_once(gap, seconds)
        low = np.minimum(seconds.sum(axis=1) / np.maximum(gap.sum(axis=1), 1e-30), most).astype(int)
        high = np.where(possible, np.maximum(most, low + 1), low + 1)
        require(low.max() < MAX_SERVERS, f"the load is {low.max():,} servers, over the limit of {MAX_SERVERS:,}")
        while (high - low > 1).any():
            trial = np.minimum((low + high + 1) // 2, 2 * low + 2)  # wide trials are slow
            too_many = f"the target takes over {MAX_SERVERS:,} servers, which is the limit"
            require(trial.max() <= 2 * MAX_SERVERS, too_many)
            met = (self.figures(serve(gap, seconds, trial)[0], counts) <= self.delay) | (trial == high)
            low, high = np.where(met, low, trial), np.where(met, trial, high)
        return np.where(possible, high, np.inf)


def _least(meets: Callable[[np.ndarray], Bool[np.ndarray, " streams"]], guess: Needs) -> Needs:
    """Bracket each stream's answer by factors of four from the guess, and then halve the bracket in logarithms."""
    low, high, trial = np.zeros(len(guess)), np.full(len(guess), np.inf), guess.astype(np.float64)
    for _ in range(40):
        met = meets(trial)
        low, high = np.where(met, low, trial), np.where(met, trial, high)
        # A stream whose bracket is still open after so long a search has no answer.
        settled = (high < low * (1 + _TOLERANCE)) | (high < 1e-9 * guess) | (low > 1e9 * guess)
        if settled.all():
            break
        middle = np.where(low == 0, high / 4, np.where(np.isinf(high), 4 * low, np.sqrt(low * np.minimum(high, 1e99))))
        trial = np.where(settled, trial, middle)
    return np.where(low == 0, 0, high)
