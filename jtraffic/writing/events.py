"""What a format with a file for each stream is given: the stream's events, and the settings of the export."""

import functools
import ipaddress
import numbers
import operator
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import IO

import jax
import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.engine import small
from jtraffic.engine.request import key_words
from jtraffic.errors import InputError, refusing, require
from jtraffic.naming import tokens
from jtraffic.trace import SOURCE
from jtraffic.writing.disk import from_polars
from jtraffic.writing.pieces import pieces
from jtraffic.writing.request import Request

_PROBE_EVENTS = 2**16


@dataclass(frozen=True)
class Events:
    """Consecutive events of one stream. `times` are nanoseconds since the stream began."""

    stream: int
    times: np.ndarray
    channels: Mapping[str, np.ndarray]
    labels: Mapping[str, tuple[str, ...]]
    keys: Mapping[str, np.ndarray]  # by role, such as `object` or `session`

    def column(self, channel: str, labels: Sequence[str] | None = None) -> pl.Series:
        """A channel's numbers, or its labels, or what stands in the place of each label."""
        values, labels = self.channels[channel], labels or self.labels.get(channel)
        return pl.Series(channel, values) if labels is None else pl.Series(channel, labels).gather(values.astype(int))

    @property
    def source_count(self) -> int:
        return len(self.labels.get(SOURCE, [""]))

    @property
    def sources(self) -> np.ndarray:
        """The number of each event's source, which is 0 unless the model is a mix."""
        return self.channels[SOURCE].astype(int) if SOURCE in self.labels else np.zeros(len(self.times), int)


def events_of(request: Request) -> Iterator[Events]:
    """Stream after stream. Each has at least one batch, which may be empty."""
    names, labels = request.model.channels, request.model.labels
    for piece in pieces(request, timed=True):
        assert piece.times is not None
        starts = np.cumsum(piece.counts) - piece.counts
        for row, length in enumerate(piece.counts.tolist()):
            channels = dict(zip(names, piece.values[row, :length].T, strict=True))
            keys = {role: values[starts[row] :][:length] for role, values in piece.keys.items()}
            yield Events(piece.first + row, piece.times[row, :length], channels, labels, keys)


def write_lines(file: IO[bytes], separator: str = " ", **columns: np.ndarray | pl.Series) -> None:
    """Columns as lines of plain text, with no header and no quotes."""
    plain = {"include_header": False, "float_scientific": False, "quote_style": "never"}
    from_polars(file, pl.DataFrame(columns).write_csv, separator=separator, **plain)


def whole_number(name: str, value: int, low: int, high: int) -> int:
    with refusing(TypeError, f"{name} is {value!r}; give a whole number"):
        number = operator.index(value)
    require(low <= number <= high, f"{name} is {number:,}; give a number from {low:,} to {high:,}")
    return number


class Settings:
    """The options of `export` that a format reads, and what the format reports back."""

    def __init__(
        self, request: Request, mtu: int | None, destination: str, packet_size: int | None, prefix_reuse: float | None
    ) -> None:
        self.request, self.model = request, request.model
        self.mtu = None if mtu is None else whole_number("--mtu", mtu, 128, 65_535)
        self.packet_size = None if packet_size is None else whole_number("--packet-size", packet_size, 1, 2**24)
        if packet_size is not None and "size" in self.model.channels:
            raise InputError("--packet-size is for a model without sizes, but this one has them; leave it out")
        address, _, port = destination.partition(":")
        with refusing(ValueError, f"--destination is {destination!r}; give an IPv4 ADDRESS:PORT, as in 127.0.0.1:5000"):
            self.address, self.port = ipaddress.IPv4Address(address), int(port)
        whole_number("the port of --destination", self.port, 1, 65_535)
        if not (prefix_reuse is None or (isinstance(prefix_reuse, numbers.Real) and 0 <= prefix_reuse < 1)):
            raise InputError(f"--prefix-reuse is {prefix_reuse!r}; give a share of the blocks, from 0 to under 1")
        self.prefix_reuse, self.changes = prefix_reuse, request.changes
        self.totals = Counter[str]()  # whatever a format counts for its `replay`
        self.largest = 0  # packet, request or offset, for the same purpose

    def ticks(self, times: np.ndarray, nanoseconds: int) -> np.ndarray:
        """Times in a coarser unit. Under a schedule they are rounded down, so that none passes a row."""
        return (times + (0 if self.request.scheduled else nanoseconds // 2)) // nanoseconds

    def whole(self, values: np.ndarray, name: str, smallest: int = 0) -> np.ndarray:
        if not (fine := (values >= 0) & (values.astype(np.float64) <= limits.EVENT_BYTES)).all():
            raise InputError(
                f"the model gave a {name} of {values[~fine][0]:g}, but this format takes 0 to {limits.EVENT_BYTES:,}; "
                "write .npz, or change the model's marginal"
            )
        rounded = np.rint(values).astype(np.int64)
        self.changes[f"with a {name} below {smallest}: raised to it"] += int((rounded < smallest).sum())
        return np.maximum(rounded, smallest)

    def token_counts(self, events: Events) -> tuple[np.ndarray, np.ndarray]:
        """Each request's input and output tokens."""
        names = tokens.token_channels(self.model.channels, self.model.labels, "this format")
        prompts, answers = (self.whole(events.channels[name], "token count", 1) for name in names)
        self.largest = max(self.largest, int((prompts + answers).max(initial=0)))
        return prompts, answers

    def random(self, stream: int, use: int) -> np.random.Generator:
        """Random numbers for what a format adds to a stream. They follow from the key."""
        return np.random.default_rng([*np.asarray(key_words(self.request.key)).tolist(), stream, use])

    @functools.cached_property
    def largest_sizes(self) -> np.ndarray:
        """For each source, the largest size in one fixed stream, so that all exports of a model agree on it."""
        channels, labels = self.model.channels, self.model.labels
        largest = np.full(len(labels.get(SOURCE, [""])), float(self.packet_size or 0))
        if "size" in channels:
            values = small.draw(self.model, jax.random.key(0), streams=1, length=_PROBE_EVENTS)[0]
            sources = values[:, channels.index(SOURCE)] if SOURCE in labels else np.zeros(len(values))
            np.maximum.at(largest, sources.astype(int), values[:, channels.index("size")])
        return largest
