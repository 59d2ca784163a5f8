"""What every family of models offers."""

import abc
import copy
import html
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jtraffic.engine.parameters import is_traced, parts_of, require
from jtraffic.engine.process import Process
from jtraffic.filtering.events import Events
from jtraffic.messages import escaped
from jtraffic.models.origin import Origin
from jtraffic.trace import Trace


class Model(Process):
    """A traffic source: a stationary process whose columns are named channels. It is a pytree of float arrays.

    Get one from `jt.fit`, `jt.load` or a family's function such as `jt.tarma`, and draw from it with `jt.generate`.

    Attributes:
        channels: The names of the columns.

    Example:
        >>> import jtraffic as jt
        >>> jt.tarma(ar=[0.9], polynomial=[1.0, 0.5])
        <jtraffic model of value: transformed Gaussian: ARMA(1, 0); marginals: Polynomial>
    """

    # Equinox counts any entry of `__dict__` towards the pytree's structure, and does not look in slots.
    __slots__ = ("_origin",)

    channels: eqx.AbstractVar[tuple[str, ...]]

    @property
    def labels(self) -> Mapping[str, tuple[str, ...]]:
        """For each text channel, the names that its values index."""
        return {}

    @property
    def reading(self) -> Mapping[str, Any]:
        """How the model's trace was read, which `read_trace(path, like=model)` repeats.

        It survives saving, pickling and copying. It is no part of the pytree, so models of different files still stack
        and share compiled programs, and a model that a JAX transformation returns has none.
        """
        return origin_of(self).reading

    @abc.abstractmethod
    def mean(self) -> Float[Array, " channels"]:
        """Of each channel, in its own unit."""

    @abc.abstractmethod
    def variance(self) -> Float[Array, " channels"]:
        """Of each channel, in the square of its unit."""

    @abc.abstractmethod
    def summary(self) -> str:
        """The model's structure and size, in one line for people."""

    def why_no_filter(self, density: bool) -> str | None:
        """Why it gives no forecast, or if `density` no likelihood. With no reason, the next three methods work."""
        served = "it takes default fits, ARMA filters and pole banks under any laws, and Markov arrivals"
        return f"{served}, and this has the part {type(self).__name__}"

    def prior(self) -> Any:
        """The belief before any event: a pytree of arrays, whose shapes no event changes."""
        raise NotImplementedError

    def observe(self, belief: Any, events: Events) -> tuple[Any, Float[Array, " rows"]]:
        """The belief after these events, and the log density of each given those before it. Users call `jt.observe`."""
        raise NotImplementedError

    def given(self, belief: Any) -> "Model":
        """The model whose streams go on from the belief."""
        raise NotImplementedError

    def inputs_of(self, trace: Trace) -> Any:
        """The `Events.inputs` that a trace holds for this model, if it takes any."""
        return None

    def check(self) -> None:
        named = isinstance(self.channels, tuple) and all(isinstance(name, str) for name in self.channels)
        require(named and 0 < len(self.channels) == len(set(self.channels)), "channels must be distinct names")

    def __getstate__(self) -> tuple[dict[str, Any], Origin]:
        return self.__dict__, origin_of(self)

    def __setstate__(self, state: tuple[dict[str, Any], Origin]) -> None:
        fields, origin = state
        self.__dict__.update(fields)
        object.__setattr__(self, "_origin", origin)

    def __repr__(self) -> str:
        """One line. A pytree that only looks like a model, such as a mask or a stack, shows its fields."""
        if (summary := _sound_summary(self)) is None:
            return eqx.tree_pformat(self)
        return escaped(f"<jtraffic model of {', '.join(self.channels)}: {summary}>")

    def _repr_html_(self) -> str | None:
        """The summary, and each channel's mean and standard deviation. None makes a notebook show the text."""
        if (summary := _sound_summary(self)) is None:
            return None
        rows = ["<tr><th>channel</th><th>mean</th><th>standard deviation</th></tr>"]
        for name, mean, variance in zip(self.channels, *np.asarray([self.mean(), self.variance()]), strict=True):
            cells = f"<td>{mean:.4g}</td><td>{variance**0.5:.4g}</td>"
            if names := self.labels.get(name):
                cells = f'<td colspan="2">{html.escape(", ".join(names[:8]))}{", …" if len(names) > 8 else ""}</td>'
            rows.append(f"<tr><th>{html.escape(name)}</th>{cells}</tr>")
        return f"<p><b>jtraffic model</b>: {html.escape(summary)}</p><table>{''.join(rows)}</table>"


def _sound_summary(model: Model) -> str | None:
    if is_traced(model) or not all(map(eqx.is_inexact_array, jax.tree.leaves(model))):
        return None
    try:
        for part in parts_of(model):
            part.check()
        return model.summary()
    except Exception:  # fields that are missing or have another axis can fail in any way
        return None


def origin_of(model: Model) -> Origin:
    return getattr(model, "_origin", None) or Origin()


def with_origin(model: Model, origin: Origin) -> Model:
    """A copy of the model that remembers its trace, outside the pytree's structure."""
    if origin != origin_of(model):
        model = copy.copy(model)
        object.__setattr__(model, "_origin", origin)
    return model
