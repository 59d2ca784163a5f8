"""An answer to plan with: a need, its range, its horizon, and what the range covers."""

import textwrap
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from jtraffic.evaluation.dimension.target import Needs, Target
from jtraffic.messages import counted, duration
from jtraffic.models.base import Model
from jtraffic.naming import vocabulary
from jtraffic.trace import Trace


class Unit(NamedTuple):
    """What an answer is called and counted in. With `in_bytes` it is a rate of sizes that may be bytes."""

    title: str = "need"
    name: str = ""
    in_bytes: bool = False

    @classmethod
    def of(cls, target: Target, source: Model | Trace) -> Self:
        channel, timed = vocabulary.work_channel(source.channels), target.service is not None
        work = "seconds of service" if timed else f"units of {channel}" if channel else "events"
        if target.finds == "delay":
            figure = "on average" if target.quantile is None else f"at p{100 * target.quantile:g}"
            return cls("delay", f"s {figure}, with {counted(target.servers, 'server')}")
        if target.finds != "rate":
            return cls(target.finds, work if target.finds == "buffer" else "")
        each = f" for each of {target.servers} servers" if target.servers > 1 else ""
        if timed:
            return cls("speed", f"times that of the service formula{each}")
        if "gap" not in source.channels:
            return cls("rate", f"{work} in the time between two events{each}")
        column = str(source.reading.get("size", "size") if channel == "size" else channel)
        in_bytes = vocabulary.is_size(column) or vocabulary.mentions_bytes(column) or column.isdigit()
        return cls("rate", f"{work} a second{each}", in_bytes)


class Range(NamedTuple):
    median: float
    low: float
    high: float

    @staticmethod
    def among(needs: Needs, *, whole: bool) -> "Range":
        """With `whole` the figures are whole numbers, as of servers."""
        figures = np.quantile(np.minimum(needs, 1e300), [0.5, 0.05, 0.95], method="higher" if whole else "linear")
        return Range(*(np.inf if x > 1e200 else int(x) if whole else x for x in figures.tolist()))


class Estimate(Range):
    """What the median stream needs, and the range that holds the needs of nine streams in ten.

    It unpacks as `median, low, high`. Printing it states the horizon, and what the range covers. For a trace, its
    windows take the place of streams.

    Attributes:
        events: The horizon: the number of events in each stream.
        seconds: How long the median stream lasts, or None if the traffic has no gaps.
        needs: The need of each stream, or of each window in order. It is infinite where nothing meets the target.
        bits_per_second: The three figures times eight, if they are rates of sizes that may be bytes, and else None.
        trace_need: Roughly what the model's fitted trace needs, if that seems to lie outside the range, and else None.
        percentiles: For a delay, the three figures of its mean and of each percentile, by names such as "p99".
    """

    events: int = 0
    seconds: float | None = None
    needs: Needs = np.zeros(0)
    unit: Unit = Unit()
    of_trace: bool = False
    trace_need: float | None = None
    percentiles: Mapping[str, Range] = MappingProxyType({})
    notes: tuple[str, ...] = ()  # sentences on the horizon and the range

    @classmethod
    def of(cls, needs: Needs, *, whole: bool, **details: Any) -> Self:
        estimate = cls(*Range.among(needs, whole=whole))
        vars(estimate).update(needs=needs, **details)
        return estimate

    @property
    def bits_per_second(self) -> tuple[float, float, float] | None:
        return Range(8 * self.median, 8 * self.low, 8 * self.high) if self.unit.in_bytes else None

    def __str__(self) -> str:
        spread, members = len(self.needs) != 1, "windows" if self.of_trace else "streams"
        answer = f"{self.unit.title}: {rounded(self.median)} {self.unit.name}".rstrip()
        if spread:
            verb = "have" if self.percentiles else "need"
            answer += f"; nine {members} in ten {verb} from {rounded(self.low)} to {rounded(self.high)}"
        lines = [answer]
        for name, (median, low, high) in self.percentiles.items():
            span = f", from {rounded(low)} to {rounded(high)}" if spread else ""
            lines.append(f"{name:>7}: {rounded(median)} s{span}")
        if self.unit.in_bytes:
            span = f", from {as_bits(self.low)} to {as_bits(self.high)}" if spread else ""
            lines.append(f"That is {as_bits(self.median)}{span}, if sizes are bytes.")
        return "\n".join([*lines, *(textwrap.fill(note, 100) for note in self.notes)])

    def as_json(self) -> dict[str, Any]:
        bits, percentiles = self.bits_per_second, {name: own._asdict() for name, own in self.percentiles.items()}
        return {
            "finds": self.unit.title,
            "unit": self.unit.name,
            **self._asdict(),
            "bits_per_second": bits and dict(zip(self._fields, bits, strict=True)),
            "events": self.events,
            "seconds": self.seconds,
            "needs": self.needs.tolist(),
            "trace_need": self.trace_need,
            **({"percentiles": percentiles} if percentiles else {}),
            "notes": list(self.notes),
        }


def rounded(need: float) -> str:
    return "infinity" if np.isinf(need) else str(need) if isinstance(need, int) else f"{float(f'{need:.4g}'):.12g}"


def as_bits(bytes_a_second: float) -> str:
    if np.isinf(bytes_a_second):
        return "infinity"
    bits = float(f"{8 * bytes_a_second:.3g}")
    power = int(np.clip(np.log10(max(bits, 1)) // 3, 0, 4))
    return f"{bits / 1000**power:g} {('', 'k', 'M', 'G', 'T')[power]}bit/s"


def span_of(events: int, seconds: float | None, step: str = "event") -> str:
    if seconds is None:
        return counted(events, step)
    number, unit = duration(seconds).split()
    return f"{counted(events, step)} (about {float(f'{float(number):.3g}'):g} {unit})"
