"""Undo a model's wrappers on a trace, and hand what is left to the filter of the model's family."""

import functools
import math
from contextlib import AbstractContextManager
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jtraffic.engine.parameters import parts_of, require
from jtraffic.engine.request import check_model
from jtraffic.engine.xla.compiling import Program, one_off
from jtraffic.errors import InputError
from jtraffic.inference import textured
from jtraffic.inference.beliefs import Inferred
from jtraffic.inference.blocks import envelope_belief
from jtraffic.inference.linear import infer_linear, infer_periodic, noise_count
from jtraffic.inference.markov import infer_markov
from jtraffic.inference.phases import CycleBelief, without_cycle
from jtraffic.inference.scores import scores_of, side_by_side, why_no_density
from jtraffic.latent.banked.process import BankTextured
from jtraffic.latent.fractional import FractionalNoise
from jtraffic.latent.linear import Linear
from jtraffic.latent.mixed import Mixed
from jtraffic.latent.textured.process import Textured
from jtraffic.marginals.base import Marginal
from jtraffic.models.base import Model
from jtraffic.models.markov.arrivals import MarkovArrivals
from jtraffic.models.periodic import Periodic
from jtraffic.models.transformed import TransformedGaussian
from jtraffic.models.wrappers.base import Annotation, Wrapper, layers
from jtraffic.models.wrappers.cyclic import Cyclic
from jtraffic.models.wrappers.mix.model import Mix
from jtraffic.models.wrappers.portion import Portion
from jtraffic.models.wrappers.ruled import Ruled
from jtraffic.models.wrappers.scaled import Scaled
from jtraffic.models.wrappers.scheduled import Scheduled
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.models.wrappers.spread import Respread
from jtraffic.trace import Trace

Purpose = Literal["forecast", "log_prob"]

_WRAPPERS = Annotation, Respread, Scaled, Slotted, Ruled, Portion, Cyclic
_SERVED = "it takes default fits, ARMA filters and pole banks under any laws, and Markov arrivals"
_EVENT_COST = 64  # in generated events: on `ethernet-3`, optimising a filter pays from about 50,000 events on


def once(trace: Trace) -> AbstractContextManager[None]:
    """Say that the trace will be filtered only once, so that a short one does not wait for the optimiser."""
    return one_off(streams=math.inf, events=_EVENT_COST * len(trace))


def infer(model: Model, trace: Trace, purpose: Purpose) -> Inferred:
    """For one recording. The model must have passed `check_served`."""
    return _infer(model, _values_for(model, trace), purpose)


def check_served(model: Model, trace: Trace, purpose: Purpose) -> None:
    check_model(model)
    require(isinstance(trace, Trace), f"expected a trace, not {type(trace).__name__}; jt.read_trace makes one")
    require(len(trace), "the trace has no events")
    missing = ", ".join(name for name in model.channels if name not in trace.channels)
    advice = "read it as the model's own trace was, with jt.read_trace(path, like=model)"
    require(not missing, f"the trace lacks the model's channel {missing}; it has {', '.join(trace.channels)}: {advice}")
    if reason := why_not_served(model, purpose):
        raise InputError(f"{purpose} cannot use this model: {reason}")


def why_not_served(model: Model, purpose: Purpose) -> str | None:
    *wrappers, inner = layers(model)
    for layer in (*wrappers, inner):
        if isinstance(layer, Scheduled):
            return "its schedule sets the rate; use the model without it"
        if isinstance(layer, Mix):
            return "it is a mix; use each source with its own events, or fit without groups"
    latent = getattr(inner, "latent", None)
    if isinstance(latent, Textured):
        return "it is a replica, or a default fit of release 0.3.0, which replays a timeline; fit the default again"
    if isinstance(latent, FractionalNoise):
        return "exact fractional noise has no finite state; use jt.fgn(hurst, endless=True), or fit the default"
    is_linear = isinstance(inner, TransformedGaussian | Periodic) and isinstance(latent, Linear | Mixed)
    is_default = isinstance(inner, TransformedGaussian) and isinstance(latent, BankTextured)
    is_known = is_linear or is_default or isinstance(inner, MarkovArrivals)
    unknown = [layer for layer in wrappers if not isinstance(layer, _WRAPPERS)]
    if not is_known:
        unknown.append(latent or inner)
    if unknown:
        return f"{_SERVED}, and this has the part {type(unknown[0]).__name__}"
    if purpose == "forecast":
        return None
    if isinstance(latent, Linear | Mixed) and not isinstance(inner, Periodic) and noise_count(latent) < latent.width:
        return "it has fewer independent noises than channels, so its events have no density; give it one for each"
    for law in (part for part in parts_of(inner) if isinstance(part, Marginal)):
        if reason := why_no_density(law):
            return f"{reason}, so a value does not settle the Gaussian behind it; use a table, as the family arta does"
    return None


def _values_for(model: Model, trace: Trace) -> Float[np.ndarray, "events channels"]:
    """The model's channels in its order, with labels numbered as it does. One that it does not know is -1."""

    def column(name: str) -> np.ndarray:
        if name not in model.labels or name not in trace.labels:
            require(name not in trace.labels, f"the channel {name} holds text in the trace, and numbers in the model")
            return trace[name]
        codes = {label: code for code, label in enumerate(model.labels[name])}
        return np.array([codes.get(label, -1) for label in trace.labels[name]])[trace[name].astype(int)]

    return np.column_stack([column(name) for name in model.channels]).astype(jnp.result_type(float))


@functools.partial(Program, static_argnums=(2,), level="brisk")
def _infer(model: Model, values: Float[Array, "events channels"], purpose: Purpose) -> Inferred:
    found = _through_layers(jax.tree.map(lambda leaf: leaf.astype(values.dtype), model), values, purpose)
    return Inferred(found.belief, None) if purpose == "forecast" else Inferred(None, found.log_densities)


def _through_layers(model: Model, values: Float[Array, "events channels"], purpose: Purpose) -> Inferred:
    if not isinstance(model, Wrapper):
        return _of_family(model, values, purpose)
    place = None
    log_slopes: Array | float
    if isinstance(model, Cyclic):
        index = model.channels.index("gap")
        gaps, log_slopes, place = without_cycle(model, values[:, index])
        values = values.at[:, index].set(gaps)
    else:
        values, log_slopes = _undone(model, values)
    belief, log_densities = _through_layers(model.model, values, purpose)
    belief = belief if place is None or belief is None else CycleBelief(belief, place)
    return Inferred(belief, None if log_densities is None else log_densities + log_slopes)


def _undone(model: Wrapper, values: Float[Array, "events channels"]) -> tuple[Array, Array | float]:
    """The inner model's values, and the logarithm of the factor by which the wrapper changes their density."""
    if isinstance(model, Scaled):
        return values / abs(model.factors), -jnp.log(abs(model.factors)).sum()
    if isinstance(model, Slotted):
        return values[:, 1:], 0.0
    if isinstance(model, Ruled):  # a value that a cap has cut is taken as it stands
        adding = [[name in terms for name in model.model.channels] for terms in model.terms]
        return _solved(np.array(adding, float), values), 0.0
    if isinstance(model, Portion):
        part, whole = model.channels.index(model.part), values[:, model.channels.index(model.whole)]
        whole = jnp.where(whole > 0, whole, 1)
        shares = values[:, part] / whole
        return values.at[:, part].set(shares), jnp.where((shares > 0) & (shares < 1), -jnp.log(whole), 0)
    return values, 0.0


def _solved(adding: Float[np.ndarray, "outer inner"], values: Float[Array, "events outer"]) -> Array:
    """The channels that add up to the values. Those with the fewest terms are used first, which cancels least."""
    rows: list[int] = []
    for row in np.argsort(adding.sum(axis=1), kind="stable"):
        if np.linalg.matrix_rank(adding[[*rows, row]]) > len(rows):
            rows.append(row)
    inverse = np.linalg.pinv(adding[rows]).round(6).astype(values.dtype)
    return jnp.sum(values[:, None, np.array(rows)] * inverse, axis=2)


def _of_family(model: Model, values: Float[Array, "events channels"], purpose: Purpose) -> Inferred:
    if isinstance(model, MarkovArrivals):
        return infer_markov(model, values)
    if isinstance(model, Periodic):
        return infer_periodic(model, values)
    assert isinstance(model, TransformedGaussian)
    latent, seen = (
        model.latent,
        side_by_side([scores_of(*pair) for pair in zip(model.marginals, values.T, strict=True)]),
    )
    if isinstance(latent, Linear | Mixed):
        return infer_linear(latent, seen)
    assert isinstance(latent, BankTextured)
    seen = jax.tree.map(lambda leaf: leaf.T[np.argsort(latent.columns)], seen)
    if purpose == "forecast":
        return Inferred(envelope_belief(latent, seen.middle), None)
    return Inferred(None, textured.log_densities(latent, seen))
