"""Run a model's filter over a user's events, a chunk at a time, so that one compiled program serves every length."""

import functools
import math
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jtraffic.engine.control import loops
from jtraffic.engine.noise import GRANULE
from jtraffic.engine.parameters import Module, is_traced, require
from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.request import check_model
from jtraffic.engine.sizes import ceil_div
from jtraffic.engine.xla.compiling import Program, closed_form, is_being_traced, one_off
from jtraffic.errors import InputError
from jtraffic.filtering.events import CHUNK, Events
from jtraffic.models.base import Model
from jtraffic.trace import Trace

_EVENT_COST = 64  # in generated events: on `ethernet-3`, optimising a filter pays from about 50,000 events on


class Belief(Module):
    """What is known of a source after some events. It is a pytree of arrays, whose shapes no event changes."""

    state: Any

    def state_for(self, model: Model) -> Any:
        """For use inside a compiled program, which then checks it only once."""
        own, wanted = (jax.tree.flatten(jax.tree.map(jnp.shape, each)) for each in (self, _prior(model)))
        require(own == wanted, "the belief is of another kind of model; observe the events with this one")
        return self.state


@standard_promotion
def observe(
    model: Model,
    events: Trace | Float[ArrayLike, "events channels"],
    belief: Belief | None = None,
    *,
    mask: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
) -> Belief:
    """Take in more events, at a cost that does not grow with the past. `forecast` and `log_prob` go on from the result.

    Any argument may be traced, so a belief can be the state of a `lax.scan`.

    Args:
        model: A default fit, an ARMA filter or a pole bank under any laws, or Markov arrivals.
        events: A trace, or an array with a column for each of `model.channels`. Each later recording of a trace starts
            afresh.
        belief: What an earlier call gave. With none, these are the first events.
        mask: For each event, whether it counts. The others are padding, and may hold anything.
        inputs: A row for each event, if the model takes covariates.

    Returns:
        A pytree of arrays. Its layout is internal.

    Raises:
        InputError: If the model is of another family, or the events or the belief do not suit it.

    Example:
        >>> import jax, jtraffic as jt
        >>> model = jt.tarma(ar=[0.9])
        >>> belief = jt.observe(model, [[2.0]], jt.observe(model, [[0.0]]))
        >>> round(float(jt.forecast(model, belief, jax.random.key(0), streams=4096, length=1).mean()), 1)
        1.8
    """
    check_served(model, "observe")
    pieces = _checked(model, events, mask, inputs)
    return _filtered(model, belief if len(pieces) == 1 else None, *pieces[-1], density=False)[0]


@standard_promotion
def log_prob(
    model: Model,
    trace: Trace | Float[ArrayLike, "events channels"],
    *,
    belief: Belief | None = None,
    mask: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
) -> Float[Array, " events"]:
    """The log density of each event, given the events before it. Any argument may be traced.

    It is exact for Markov arrivals, and for ARMA filters and pole banks under monotone, continuous formulas. It is an
    approximation for a default fit and for a table; the guide to forecasts says which.

    The density is per unit of each channel, so a whole number or a tick has the probability of its cell over the cell's
    width. Another repeated value has its probability. One that the model never gives has a very low but finite result.

    Args:
        model: The source.
        trace: A trace, or an array with a column for each of `model.channels`. Each recording starts afresh.
        belief: What `observe` made of the events before these.
        mask: For each event, whether it counts. The others are padding, may hold anything, and get 0.
        inputs: A row for each event, if the model takes covariates.

    Returns:
        A natural logarithm for each event. Their sum is the trace's log likelihood.

    Raises:
        InputError: If the model is of another family, one of its laws is not monotone, or the trace lacks a channel.

    Example:
        >>> import numpy as np, jtraffic as jt
        >>> poisson = jt.mmpp(rates=[2.0], switching=[[0.0]])
        >>> round(float(jt.log_prob(poisson, jt.Trace(("gap",), np.array([[0.5]])))[0]), 3)  # log(2) - 2 * 0.5
        -0.307
    """
    check_served(model, "log_prob")
    pieces = enumerate(_checked(model, trace, mask, inputs))
    found = [_filtered(model, None if at else belief, *piece, density=True)[1] for at, piece in pieces]
    return jnp.concatenate(found) if is_traced(found) else jax.device_put(np.concatenate(found))


def once(trace: Trace) -> AbstractContextManager[None]:
    """Say that the trace will be filtered only once, so that a short one does not wait for the optimiser."""
    return one_off(streams=math.inf, events=_EVENT_COST * len(trace))


def check_served(model: Model, caller: str) -> None:
    check_model(model)
    reason = model.why_no_filter(density=caller == "log_prob")
    require(not reason, f"{caller} cannot use this model: {reason}")


def _filtered(
    model: Model, belief: Belief | None, values: Any, mask: Any, inputs: Any, *, density: bool
) -> tuple[Belief, Any]:
    """The belief after the events, and if `density` their log densities.

    Outside a JAX program NumPy cuts the chunks, since each of JAX's own operations would compile for the length.
    """
    require(isinstance(belief, Belief | None), f"belief must come from jt.observe, not be a {type(belief).__name__}")
    belief, in_program = (
        _prior(model) if belief is None else belief,
        is_being_traced(model, values, mask, inputs, belief),
    )
    xp: Any = jnp if in_program else np
    length, count = len(values), mask.sum(dtype=np.int32)
    rows = min(CHUNK, ceil_div(length, GRANULE) * GRANULE) if in_program else CHUNK
    places = np.arange(ceil_div(length, rows) * rows, dtype=np.int32).reshape(-1, rows)
    # The events that count come first, and the last of them fills the rest.
    order = xp.argsort(~mask, stable=True)[xp.clip(places, 0, xp.maximum(count - 1, 0))]
    arrays = jax.tree.map(lambda array: xp.where(count > 0, xp.asarray(array)[order], 1), (values, inputs))
    chunks = *arrays, xp.clip(count - places[:, 0], 0, rows)

    if in_program:
        belief, found = loops.scan(jax.checkpoint(lambda *both: _step(model, *both, density)), belief, chunks)
    else:
        found = []
        for at in range(len(places)):
            belief, own = _step(model, belief, tuple(None if each is None else each[at] for each in chunks), density)
            found.append(own)
    if not density:
        return belief, None
    return belief, xp.where(mask, xp.asarray(found).ravel()[xp.cumsum(mask) - 1], 0)


def working(model: Model) -> Model:
    """The model in JAX's default floats, which are those of a filter."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model)


@closed_form
def _prior(model: Model) -> Belief:
    return Belief(jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), working(model).prior()))


@functools.partial(Program, static_argnums=(3,), level="brisk")
def _step(model: Model, belief: Belief, chunk: tuple[Array, Array | None, Array], density: bool) -> tuple[Belief, Any]:
    (values, inputs, count), before = chunk, belief.state_for(model)
    state, found = working(model).observe(before, Events(values, count, jnp.zeros_like(values), inputs))
    return Belief(jax.tree.map(lambda new, old: new.astype(old.dtype), state, before)), found if density else None


def _checked(model: Model, events: Any, mask: Any, inputs: Any) -> list[tuple[Any, Any, Any]]:
    """Each recording's values, mask and inputs. The arrays are NumPy's unless JAX is tracing them."""
    lengths = []
    if isinstance(events, Trace):
        require(inputs is None or events.start is None, "a dated trace brings its inputs as channels, not as inputs=")
        lengths = [len(piece) for piece in events.pieces[:-1]]
        events, inputs = _values_for(model, events), model.inputs_of(events) if inputs is None else inputs
    values, names = _array("the events", events, float), ", ".join(model.channels)
    fits = values.ndim == 2 and values.shape[1] == len(model.channels)
    advice = "; map over a batch with jax.vmap" if values.ndim > 2 else ""
    require(fits, f"expected a trace, or an array with a column for each of {names}, not {values.shape}{advice}")
    require(len(values), "there are no events")
    mask = np.ones(len(values), bool) if mask is None else _array("mask", mask, bool)
    require(mask.shape == values.shape[:1], f"mask needs the shape ({len(values)},), and has {mask.shape}")
    if inputs is not None:
        inputs = _array("inputs", inputs, float)
        fits = inputs.ndim == 2 and len(inputs) == len(values)
        require(fits, f"inputs need a row for each event, not {inputs.shape}")
    if not is_traced((values, mask)):
        require(np.isfinite(values[mask]).all(), "an event is NaN or infinite; leave it out with mask=")
    edges = np.cumsum([0, *lengths]).tolist()
    rows = map(slice, edges, [*edges[1:], None])
    return [(values[own], mask[own], None if inputs is None else inputs[own]) for own in rows]


def _array(name: str, given: Any, kind: type) -> Any:
    try:
        return jnp.asarray(given, kind) if is_traced(given) else np.asarray(given, jnp.result_type(kind))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {given!r:.60}; jt.read_trace reads a file or a table") from None


def _values_for(model: Model, trace: Trace) -> np.ndarray:
    """The model's channels in its order, with labels numbered as it does. One that it does not know is -1."""
    missing = ", ".join(name for name in model.channels if name not in trace.channels)
    advice = "read it as the model's own trace was, with jt.read_trace(path, like=model)"
    require(not missing, f"the trace lacks the model's channel {missing}; it has {', '.join(trace.channels)}: {advice}")

    def column(name: str) -> np.ndarray:
        if name not in model.labels or name not in trace.labels:
            require(name not in trace.labels, f"the channel {name} holds text in the trace, and numbers in the model")
            return trace[name]
        codes = {label: code for code, label in enumerate(model.labels[name])}
        return np.array([codes.get(label, -1) for label in trace.labels[name]])[trace[name].astype(int)]

    return np.column_stack([column(name) for name in model.channels])
