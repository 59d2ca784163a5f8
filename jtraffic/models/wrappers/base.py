"""A model built round another."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
from jaxtyping import Array, Float

from jtraffic.engine import simulated
from jtraffic.engine.noise import Noise
from jtraffic.engine.process import Columns, Process, at_whole_lags
from jtraffic.filtering.events import Events, Start
from jtraffic.models.base import Model
from jtraffic.trace import Trace


class Wrapper(Model):
    """Passes everything on to `model`; a subclass overrides what it changes."""

    model: Model

    @property
    def channels(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.model.channels

    @property
    def labels(self) -> Mapping[str, tuple[str, ...]]:
        return self.model.labels

    @property
    def endless(self) -> bool:
        return self.model.endless

    @property
    def granule(self) -> int:
        return self.model.granule

    @property
    def latent(self) -> Any:
        """The inner model's latent process, where it has one."""
        return self.model.latent  # type: ignore[attr-defined]

    def map_cores(self, change: Callable[[Process], Any]) -> Any:
        return dataclasses.replace(self, model=self.model.map_cores(change))

    def fed(self, inputs: Any, length: int) -> Process:
        return dataclasses.replace(self, model=self.model.fed(inputs, length))

    def prepare(self, steps: int) -> Any:
        return self.model.prepare(steps)

    def start(self, plan: Any, noise: Noise) -> Any:
        return self.model.start(plan, noise)

    def advance(self, plan: Any, state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        return self.model.advance(plan, state, noise, steps)

    def mean(self) -> Float[Array, " channels"]:
        return self.model.mean()

    def variance(self) -> Float[Array, " channels"]:
        return self.model.variance()

    def correlation(self, lags: Any) -> Float[Array, "lags channels channels"]:
        return self.model.correlation(lags)

    def summary(self) -> str:
        return self.model.summary()


class Reversible(Wrapper):
    """A wrapper that can be undone on events, so that the inner model's filter serves it."""

    def undo(self, events: Events) -> Events:
        """The inner model's events."""
        return events

    def why_no_filter(self, density: bool) -> str | None:
        return self.model.why_no_filter(density)

    def prior(self) -> Any:
        return self.model.prior()

    def observe(self, belief: Any, events: Events) -> tuple[Any, Float[Array, " rows"]]:
        return self.model.observe(belief, self.undo(events))

    def given(self, belief: Any) -> Model:
        return dataclasses.replace(self, model=self.model.given(belief))

    def inputs_of(self, trace: Trace) -> Any:
        return self.model.inputs_of(trace)


class Annotation(Reversible):
    """A wrapper that leaves the inner model's values as they are, and only says more about them."""


class Measured(Wrapper):
    """A wrapper whose variances and correlations have no closed form, and are measured on streams of a fixed key."""

    @jax.jit
    def variance(self) -> Float[Array, " channels"]:
        return simulated.streams(self).var(axis=(1, 2))

    @at_whole_lags
    def correlation(self, lags: Any) -> Float[Array, "lags channels channels"]:
        return simulated.of_channels(simulated.streams(self), lags)


class Continued(Wrapper):
    """A model whose streams start where a history ended, and so are not stationary. Its figures are the long run's."""

    first: Start | None

    def map_cores(self, change: Callable[[Process], Any]) -> Any:
        """It sets the state of the model within, so the two cannot run apart."""
        return change(self)

    def start(self, plan: Any, noise: Noise) -> Any:
        state = self.model.start(plan, noise.fork(0))
        return state if self.first is None else self.first.draw(state, noise.fork(1))

    def summary(self) -> str:
        return f"{self.model.summary()}; going on from the end of a trace"


def layers(model: Model) -> Iterator[Model]:
    """The model, and each that it wraps, from the outside in."""
    yield model
    if isinstance(model, Wrapper):
        yield from layers(model.model)


def unwrap(model: Model, kind: type[Wrapper] = Wrapper) -> Model:
    """The outermost layer that is no wrapper of this kind. By default that is the model under all its wrappers."""
    return next(layer for layer in layers(model) if not isinstance(layer, kind))
