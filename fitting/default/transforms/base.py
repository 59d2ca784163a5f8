"""The protocol of a transform, and how transforms compose."""

from dataclasses import dataclass
from typing import Protocol

from jtraffic.models.base import Model
from jtraffic.trace import Trace


class Transform(Protocol):
    """Structure that an inner model need not learn, because it is put back afterwards.

    If a model is true to `remove(trace)`, then `restore(model)` is true to the trace.
    """

    def remove(self, trace: Trace) -> Trace:
        """One recording without the structure."""

    def restore(self, model: Model) -> Model:
        """A model whose streams have the structure again."""


@dataclass(frozen=True)
class Chain:
    """Transforms as one. They are removed from first to last, and restored from last to first."""

    transforms: tuple[Transform, ...] = ()

    def then(self, transform: Transform) -> "Chain":
        return Chain((*self.transforms, transform))

    def remove(self, trace: Trace) -> Trace:
        for transform in self.transforms:
            trace = transform.remove(trace)
        return trace

    def restore(self, model: Model) -> Model:
        for transform in reversed(self.transforms):
            model = transform.restore(model)
        return model
