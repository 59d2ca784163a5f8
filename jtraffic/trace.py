"""A recorded trace: one row per event, one column per channel."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float64

from jtraffic.errors import InputError


@dataclass(frozen=True, eq=False)
class Trace:
    """Events in the order they happened.

    The channel `gap` is seconds since the previous event, and `size` is the work that an event brings to a queue.
    A text channel, such as a frame type, holds indices into `labels[name]`. `notes` says how a file was understood.
    """

    channels: tuple[str, ...]
    values: Float64[np.ndarray, "events channels"]
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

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

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, channel: str) -> Float64[np.ndarray, " events"]:
        if channel not in self.channels:
            raise InputError(f"the trace has no channel {channel!r}; it has {', '.join(self.channels)}")
        return self.values[:, self.channels.index(channel)]


def _refuse(bad: np.ndarray, channel: str, fault: str) -> None:
    if bad.any():
        raise InputError(
            f"channel {channel!r} is {fault} at event {bad.argmax() + 1} ({bad.sum()} in all); "
            "remove those rows or leave the column out"
        )
