"""A recorded trace: one row per event, one column per channel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from jaxtyping import Bool, Float64

from jtraffic.errors import InputError, require
from jtraffic.naming.vocabulary import work_channel

if TYPE_CHECKING:
    import polars as pl

SOURCE, OTHER = "source", "other"  # the channel that says whose an event is, and its label for all the small sources
ONE_EACH = "each row is one event, as given"  # the note of a series whose values are no counts
SERIES_SECONDS = 2 * 86_400  # from which a dated series gets a calendar


@dataclass(frozen=True, eq=False)
class Entities:
    """Who asks for what in a trace.

    Attributes:
        frame: A row for each event, and the columns `object` or `address`, and `session`, as far as they were read.
            Flows also have `protocol`, `port`, `reply`, and hashes of the `client` and the `server`.
        columns: The name that each column of keys had in the file.
    """

    frame: "pl.DataFrame"
    columns: Mapping[str, str]

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, rows: slice | np.ndarray) -> "Entities":
        return Entities(self.frame[rows], self.columns)

    @property
    def has_flows(self) -> bool:
        return "reply" in self.frame.columns

    def keys(self, role: str) -> np.ndarray:
        """Integers that are equal where the column's values are. Addresses stay as they are; each blank is unique."""
        column = self.frame[role]
        if role == "address":
            return column.to_numpy()
        keys = (column.to_physical().hash().to_numpy() >> np.uint64(1)).astype(np.int64)
        return np.where(column.is_null().to_numpy(), -1 - np.arange(len(keys)), keys)


@dataclass(frozen=True, eq=False)
class Trace:
    """Events in the order they happened.

    `trace["gap"]` is a channel, `trace[:1000]` a shorter trace, and `np.asarray(trace)` its values.

    Attributes:
        channels: The names of the columns. `gap` is seconds since the previous event, and `size` is the work that an
            event brings to a queue.
        values: One row for each event.
        labels: For each text channel, such as a frame type, the names that its values index.
        notes: How a file was understood.
        breaks: The rows at which a new recording starts. A fit takes the `pieces` as separate recordings.
        reading: The keywords with which `read_trace` read it, which a model that is fitted to it remembers.
        prompts: For requests to a language model, a frame of their `hash_ids` and perhaps their `session_id`.
        entities: The objects, addresses or sessions of the events, if the trace was read with them.
        start: If the events have dates, the seconds since 1970 in UTC from which the first gap runs.
        zone: The time zone whose clocks the events follow: a name such as "Europe/Vienna", or an offset.
        missing: Which values a series lacks. They hold their channel's median, which a fit on the calendar ignores.

    Raises:
        InputError: The values do not fit the channels, or one is not finite, or a gap or a size is negative.

    Example:
        >>> trace = Trace(("gap", "size"), [[0.5, 100], [0.25, 1500], [1.0, 40]])
        >>> trace[:2]["size"].tolist()
        [100.0, 1500.0]
    """

    channels: tuple[str, ...]
    values: Float64[np.ndarray, "events channels"]
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    breaks: tuple[int, ...] = field(default=(), kw_only=True)
    reading: Mapping[str, Any] = field(default_factory=dict, kw_only=True, repr=False)
    prompts: "pl.DataFrame | None" = field(default=None, kw_only=True, repr=False)
    entities: Entities | None = field(default=None, kw_only=True, repr=False)
    start: float | None = field(default=None, kw_only=True, repr=False)
    zone: str = field(default="UTC", kw_only=True, repr=False)
    missing: Bool[np.ndarray, "events channels"] | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "channels", tuple(self.channels))
        object.__setattr__(self, "values", np.asarray(self.values, np.float64))
        if self.values.ndim != 2 or self.values.shape[1] != len(self.channels):
            raise InputError(f"values have shape {self.values.shape}; expected (events, {len(self.channels)})")
        if len(set(self.channels)) != len(self.channels):
            raise InputError(f"channel names must differ, but they are {', '.join(self.channels)}")
        for name, column in zip(self.channels, self.values.T, strict=True):
            _refuse(~np.isfinite(column), name, "NaN or infinite")
            if name in ("gap", "size"):
                _refuse(column < 0, name, "negative")
        if self.start is not None and not ("gap" in self.channels and abs(self.start) < 2**33):
            raise InputError("start must be seconds since 1970, and the trace needs the channel gap to count from it")

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    @overload
    def __getitem__(self, key: str) -> Float64[np.ndarray, " events"]: ...

    @overload
    def __getitem__(self, key: slice) -> "Trace": ...

    def __getitem__(self, key: str | slice) -> "np.ndarray | Trace":
        if isinstance(key, slice):
            start, stop, step = key.indices(len(self))
            require(step == 1, "a slice of a trace takes no step, as each gap runs from the event before it")
            breaks = tuple(row - start for row in self.breaks if start < row < stop)
            prompts = None if self.prompts is None else self.prompts[key]
            entities = None if self.entities is None else self.entities[key]
            part = replace(self, values=self.values[key], breaks=breaks, prompts=prompts, entities=entities)
            begun = None if self.start is None else self.start + float(self["gap"][:start].sum())
            return replace(part, start=begun, missing=None if self.missing is None else self.missing[key])
        if not isinstance(key, str):
            raise InputError("index a trace with a channel's name or a slice, such as [:1000]; its rows are .values")
        if key not in self.channels:
            raise InputError(f"the trace has no channel {key!r}; it has {', '.join(self.channels)}")
        return self.values[:, self.channels.index(key)]

    def known(self, names: Sequence[str]) -> Float64[np.ndarray, "events names"]:
        """These channels, with NaN where a value is missing."""
        columns = [self.channels.index(name) for name in names]
        return np.where(False if self.missing is None else self.missing[:, columns], np.nan, self.values[:, columns])

    @property
    def times(self) -> Float64[np.ndarray, " events"]:
        """Each event's seconds since 1970, or since the trace began if it has no dates."""
        return (self.start or 0.0) + np.cumsum(self["gap"])

    @property
    def work(self) -> str | None:
        """The channel that loads a queue: `size`, or one that is named as work, such as `input_length`."""
        return work_channel(self.channels)

    @property
    def pieces(self) -> tuple["Trace", ...]:
        """The recordings between the `breaks`."""
        edges = pairwise((0, *self.breaks, len(self)))
        return tuple(self[start:stop] for start, stop in edges) if self.breaks else (self,)


def even_step(gaps: np.ndarray) -> float | None:
    """The seconds between the rows of a series, whose stamps may jitter and some of whose rows may be missing."""
    if len(gaps) < 2 or not (usual := float(np.quantile(gaps, 0.25, method="lower"))) > 0:
        return None
    single = abs(gaps / usual - 1) < 0.25
    steps = gaps / (step := float(gaps[single].mean()))
    if single.mean() < 0.5 or np.mean((abs(steps - np.rint(steps)) < 0.1) & (steps > 0.5)) < 0.95:
        return None
    return next((float(near) for near in (round(step / 60) * 60, round(step)) if abs(near - step) < step / 500), step)


def _refuse(bad: np.ndarray, channel: str, fault: str) -> None:
    if bad.any():
        raise InputError(
            f"channel {channel!r} is {fault} at event {bad.argmax() + 1} ({bad.sum()} in all); "
            "remove those rows or leave the column out"
        )
