"""What every fitter is handed."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jtraffic.engine.parameters import parts_of, require
from jtraffic.latent.textured.texture import Texture
from jtraffic.models.base import Model
from jtraffic.trace import Trace

Progress = Callable[[str, float], None]
"""Told the name of the current stage, and the share of it that is done."""
Report = Callable[[float], None]


@dataclass(frozen=True)
class Job:
    """Checked recordings of one source, with the same channels, and how to fit them."""

    recordings: tuple[Trace, ...]
    init: Model | None = None
    seed: int = 0
    progress: Progress | None = None
    on_draft: Callable[[Model], None] | None = None
    remembers: bool = False  # if so, the last recording is a stream of `init`

    @functools.cached_property
    def trace(self) -> Trace:
        """The recordings end to end."""
        first, *others = self.recordings
        if not others:
            return first
        return Trace(first.channels, np.concatenate([part.values for part in self.recordings]), first.labels)

    @property
    def lengths(self) -> list[int]:
        return [len(recording) for recording in self.recordings]

    @property
    def varying(self) -> list[str]:
        """The channels of numbers that are not constant."""
        return [name for name in self.trace.channels if name not in self.trace.labels and np.ptp(self.trace[name])]

    def check_channels_of_init(self) -> None:
        if self.init is not None:
            given, needed = self.init.channels, self.trace.channels
            require(given == needed, f"init has the channels {given}, and the trace {needed}")

    def allows(self, *kinds: type) -> bool:
        """Whether the model may have a part of one of these kinds. A refit adds no structure to a network."""
        return any(parts_of(self.init, kinds)) or not any(parts_of(self.init, Texture))

    def show_draft(self, draft: Model) -> None:
        """Show the caller an unfinished model that has the shapes of a result."""
        if self.on_draft is not None:
            self.on_draft(draft)

    def stage(self, name: str) -> Report:
        """Announce a stage. The result takes the share of it that is done."""
        report = functools.partial(self.progress or (lambda name, done: None), name)
        report(0.0)
        return report
