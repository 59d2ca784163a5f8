"""What the families that model load per slot are fitted to."""

import dataclasses
import functools
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from jtraffic.engine.parameters import require
from jtraffic.errors import InputError
from jtraffic.evaluation.arrivals import load_channel
from jtraffic.fitting.job import Job
from jtraffic.models.base import Model
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.stats.slots import default_slot, slot_width, to_slots

MIN_SLOTS = 32

Family = TypeVar("Family")


@dataclasses.dataclass(frozen=True)
class SlotLoad:
    """Each recording's load per slot. A trace without times is taken to hold one slot a row."""

    series: tuple[Float[np.ndarray, " _"], ...]
    slot: float | None
    channel: str
    init: Model | None

    @classmethod
    def of(cls, job: Job, slot: float | None) -> "SlotLoad":
        trace, init = job.trace, job.init
        if isinstance(init, Slotted):
            slot, init = init.slot if slot is None else slot, init.model
        slot = None if slot is None else slot_width(slot)
        if "gap" in trace.channels:
            slot, channel = slot or default_slot(trace), "size"
            series = [to_slots(recording, slot=slot)["size"] for recording in job.recordings]
        else:
            channel = load_channel(trace)
            series = [recording[channel] for recording in job.recordings]
        load = cls(tuple(series), slot, channel, init)
        most = max(map(len, series))
        require(most >= MIN_SLOTS, f"the trace fills {most} slots and a fit needs {MIN_SLOTS}: choose a smaller --slot")
        require(np.ptp(load.values) > 0, f"the load is {load.values[0]:g} in every slot, so there is nothing to fit")
        require(slot is None or not load.signed, f"{channel} has negative values, so it is no load: leave out --slot")
        return load

    @functools.cached_property
    def values(self) -> Float[np.ndarray, " slots"]:
        return np.concatenate(self.series)

    @property
    def signed(self) -> bool:
        return bool(self.values.min() < 0)

    def earlier(self, kind: type[Family], family: str) -> Family | None:
        """The model to start from, if one was given."""
        if self.init is not None and not isinstance(self.init, kind):
            raise InputError(f"a fit of {family} starts only from another, not from: {self.init.summary()}")
        return self.init

    def finish(self, model: Model) -> Model:
        """With the trace's name for the load, and its clock."""
        model = dataclasses.replace(model, channels=(self.channel,))  # type: ignore[call-arg]
        model.check()
        return model if self.slot is None else Slotted(model, self.slot)
