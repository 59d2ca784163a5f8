"""A model whose channels are moved by inputs, such as a price or a campaign."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Constant, constant, einsum, is_traced, parameter, require
from jtraffic.engine.process import Columns
from jtraffic.errors import InputError
from jtraffic.filtering.events import Events
from jtraffic.models.wrappers.base import Reversible
from jtraffic.trace import Trace


class Driven(Reversible):
    """Each channel times exp(effects · inputs), as a calendar multiplies it by exp(profile). Inputs are standardised.

    With no inputs given, they rest at their means. The model's means, variances and correlations are for that case.

    Attributes:
        units: Not 0 for a channel with negative values, to which the sum is added instead, in this unit.
        whole: For each channel, whether it is rounded at random to whole numbers.
        rows: The inputs of the streams' events. The last row holds from then on.
    """

    effects: Float[Array, "inputs channels"] = parameter()
    centres: Constant = constant()
    spreads: Constant = constant()
    units: Constant = constant()
    names: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    whole: tuple[bool, ...] = eqx.field(static=True, converter=tuple)
    rows: Float[Array, "rows inputs"] | None = None

    def fed(self, inputs: Any, length: int) -> "Driven":
        wanted = f"{', '.join(self.names)}: a dictionary, or an array of shape ({length}, {len(self.names)})"
        require(not isinstance(inputs, Mapping) or set(inputs) == set(self.names), f"inputs must be {wanted}")
        xp: Any = jnp if is_traced(inputs) else np
        try:
            if isinstance(inputs, Mapping):
                inputs = xp.stack([xp.broadcast_to(xp.asarray(inputs[name], float), length) for name in self.names], 1)
            rows = xp.asarray(inputs, float)
        except (TypeError, ValueError):
            raise InputError(f"inputs must be numbers, one or {length} each of {wanted}") from None
        rows = rows[:, None] if rows.ndim == 1 else rows
        batch = "; for inputs that differ between streams, use jax.vmap" if rows.ndim > 2 else ""
        require(rows.shape == (length, len(self.names)), f"inputs must be {wanted}, not {rows.shape}{batch}")
        require(xp is jnp or np.isfinite(rows).all(), "an input is NaN or infinite")
        return dataclasses.replace(self, rows=jnp.asarray(rows))

    def _moves(self, rows: Float[Array, "rows inputs"]) -> tuple[Array, Array]:
        """For each row and channel, the logarithm of the factor, and what is added."""
        sums = einsum("ti,ic->tc", (rows - self.centres.value[None]) / self.spreads.value[None], self.effects)
        return jnp.where(self.units.value[None] > 0, 0, sums), sums * self.units.value[None]

    def advance(self, plan: Any, state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        state, columns = self.model.advance(plan, state, noise.fork(0), steps)
        values = jnp.stack(columns, axis=1)
        if self.rows is not None:
            places = jnp.minimum(noise.position[0] + lax.iota(jnp.uint32, steps), len(self.rows) - 1)
            logs, added = self._moves(self.rows[places])
            values = values * jnp.exp(logs) + added
        rounded = jnp.floor(values) + (noise.fork(1).uniform(steps, len(columns)) < values % 1).astype(values.dtype)
        return state, tuple(jnp.where(np.array([self.whole]), rounded + (values - lax.stop_gradient(values)), values).T)

    def inputs_of(self, trace: Trace) -> np.ndarray:
        lacking = ", ".join(name for name in self.names if name not in trace.channels)
        require(not lacking, f"the trace lacks the model's input {lacking}; read it with columns=")
        inner, own = self.model.inputs_of(trace), [trace[name] for name in self.names]
        return np.column_stack(own if inner is None else [inner, *own])

    def undo(self, events: Events) -> Events:
        given, count = events.inputs, len(self.names)
        advice = "give a trace that has them, or inputs= to jt.observe or jt.log_prob"
        require(given is not None and given.shape[1] >= count, f"the model needs {', '.join(self.names)}: {advice}")
        assert given is not None
        logs, added = self._moves(given[:, -count:])
        inner = given[:, :-count] if given.shape[1] > count else None
        return Events((events.values - added) * jnp.exp(-logs), events.count, events.log_slopes - logs, inner)

    def summary(self) -> str:
        """Of each input, its strongest effect."""
        said, units = [self.model.summary()], np.asarray(self.units)
        for name, effects, spread in zip(self.names, np.asarray(self.effects), np.asarray(self.spreads), strict=True):
            at = int(abs(effects).argmax())
            slope, channel = float(effects[at] / spread), self.channels[at]
            move = f"adds {slope * units[at]:.3g} to" if units[at] else f"adds {slope:.3g} to the logarithm of"
            said.append(f"a unit of {name} {move} {channel}")
        return "; ".join(said)

    def check(self) -> None:
        inputs, channels = (len(self.names),), (len(self.channels),)
        shapes = self.effects.shape, self.centres.shape, self.spreads.shape, self.units.shape, (len(self.whole),)
        require(shapes == (inputs + channels, inputs, inputs, channels, channels), "each input needs its effects")
        require(np.min(self.spreads) > 0, "each input needs a positive spread")
