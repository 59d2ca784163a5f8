"""What-if: a model at another rate, size, burstiness or spread."""

import dataclasses
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jtraffic.engine import simulated
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import is_traced, map_parts, parameter, parts_of, require
from jtraffic.engine.process import Columns
from jtraffic.engine.promotion import standard_promotion
from jtraffic.errors import InputError
from jtraffic.filtering.events import Events
from jtraffic.latent.banked.envelope import MOST_SPREAD, BankEnvelope
from jtraffic.latent.banked.level import Level
from jtraffic.latent.base import Latent, stretch
from jtraffic.models.base import Model, origin_of, with_origin
from jtraffic.models.calendar.profile import calendar_of
from jtraffic.models.entities.keyed import with_more_objects, with_more_users
from jtraffic.models.timing.growth import busier, keeps_time, with_growth
from jtraffic.models.wrappers.base import Reversible
from jtraffic.models.wrappers.slotted import Slotted
from jtraffic.naming.vocabulary import work_channel

_MEASURED = 1024, 2048  # streams and events: many short ones, since the slow variation has one value in each


class Scaled(Reversible):
    """A model with each channel multiplied by the absolute value of its factor."""

    factors: Float[Array, " channels"] = parameter(unit=lambda model: abs(model.factors))

    def advance(self, plan: Any, state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        state, columns = self.model.advance(plan, state, noise, steps)
        return state, tuple(column * abs(self.factors[index]) for index, column in enumerate(columns))

    def undo(self, events: Events) -> Events:
        factors = abs(self.factors)
        return events._replace(values=events.values / factors, log_slopes=events.log_slopes - jnp.log(factors))

    def mean(self) -> Float[Array, " channels"]:
        return self.model.mean() * abs(self.factors)

    def variance(self) -> Float[Array, " channels"]:
        return self.model.variance() * self.factors**2

    def summary(self) -> str:
        pairs = zip(self.channels, self.factors.tolist(), strict=True)
        return "; ".join([self.model.summary(), *(f"{name} times {by:.4g}" for name, by in pairs if by != 1)])

    def check(self) -> None:
        require(self.factors.shape == (len(self.channels),), "a scaled model needs a factor for each channel")


class Respread(Reversible):
    """A model whose envelopes have another spread than was fitted.

    Its means are still those of its tables, but its laws are not, so its variances are measured on streams of a fixed
    key.
    """

    @jax.jit
    def variance(self) -> Float[Array, " channels"]:
        streams, length = _MEASURED
        return simulated.streams(self.model, count=streams, length=length).var(axis=(1, 2))

    def summary(self) -> str:
        spread = float(np.asarray(next(parts_of(self, BankEnvelope)).spread))
        return f"{self.model.summary()}; variation slower than the trace times {spread:.3g}"


def has_spread(model: Model) -> bool:
    """Whether the model's streams differ in their level, as other recordings of its source would."""
    return any(parts_of(model, BankEnvelope))


@standard_promotion
def scale(
    model: Model,
    *,
    rate: float = 1.0,
    size: float = 1.0,
    burstiness: float = 1.0,
    spread: float = 1.0,
    objects: float = 1.0,
    users: float = 1.0,
    growth: str | None = None,
) -> Model:
    """The model with `rate` times the events a second, `size` times the sizes, and spells `burstiness` times as long.

    Each factor but `objects`, `users` and `growth` may be traced, so `jax.vmap` gives a stream for each.

    Args:
        model: The source.
        rate: A factor on the events a second. On the calendar it multiplies the load, and days keep their length.
        size: A factor on the work that each event brings.
        burstiness: A factor on the latent process's time scales, counted in events. It leaves each channel's law as it
            is.
        spread: A factor from 0 to 10 on a default fit's variation that is slower than its trace, which makes its
            streams differ in level. 0 removes it. The means stay as they are.
        objects: A factor on the number of objects or addresses, among which the same requests are shared.
        users: A factor on the arrivals of sessions, each of which stays as it is. `rate` shortens their pauses instead.
        growth: A compound trend such as "5%/month", from the end of the fitted history. Without dates it counts from
            the start of each stream.

    Returns:
        The changed model.

    Raises:
        InputError: If a factor but `spread` is not from 1e-6 to 1e6, or the model lacks what it would change.

    Example:
        >>> import jtraffic as jt
        >>> model = jt.tarma(ar=[0.9], polynomial=[0.01, 0.001], channel="gap")
        >>> round(1 / float(jt.scale(model, rate=2).mean()[0]))
        200
    """
    require(isinstance(model, Model), f"expected a model, not {type(model).__name__}")
    rate, size, burstiness = _factor("rate", rate), _factor("size", size), _factor("burstiness", burstiness)
    spread = _factor("spread", spread, "0", str(MOST_SPREAD))
    require(not is_traced((objects, users)), "objects and users cannot be traced, as keys are made in NumPy")
    if (users := _factor("users", users)) != 1:
        model, rate = with_origin(with_more_users(model, users), origin_of(model)), rate * users
    reshaped = is_traced(size) or any(is_traced(by) or by != 1 for by in (burstiness, spread))
    seconds = origin_of(model).seconds
    origin = origin_of(model).scaled(None if is_traced(rate) else rate, None if reshaped else size)
    if (objects := _factor("objects", objects)) != 1:
        model = with_more_objects(model, objects)
    if is_traced(burstiness) or burstiness != 1:
        if not any(parts_of(model, Latent)):
            raise InputError(f"burstiness needs a latent process, and this model has none: {model.summary()}")
        model = stretch(model, burstiness)
    if is_traced(spread) or spread != 1:
        lacking = "spread needs a default fit of 600 events or more, which knows what is slower than its trace"
        require(has_spread(model), f"{lacking}; for another model, burstiness changes the time scales")
        model = map_parts(lambda part: part.with_spread(spread), model, BankEnvelope | Level)
        model = model if isinstance(model, Respread) else Respread(model)
    if growth is not None:
        model, origin = with_growth(model, growth), origin.scaled(1.0, None)
    if (is_traced(rate) or rate != 1) and calendar_of(model):
        require(keeps_time(model), "a part of the model keeps to the calendar; scale before you mix or add a schedule")
        model, rate, origin = busier(model, rate), 1.0, dataclasses.replace(origin, seconds=seconds, queue=None)
    work = work_channel(model.channels) or "size"
    factors = {name: by for name, by in (("gap", 1 / rate), (work, size)) if is_traced(by) or by != 1}
    for name in factors:
        require(name in model.channels, f"there is no {name} to scale: the channels are {', '.join(model.channels)}")
    if not factors:
        return with_origin(model, origin)
    if isinstance(model, Slotted) and not is_traced(rate):  # which stays a model of load per slot
        load = _times(model.model, [size]) if "size" in factors else model.model
        return with_origin(Slotted(load, model.slot / rate), origin)
    return with_origin(_times(model, [factors.get(name, 1.0) for name in model.channels]), origin)


def _factor(name: str, value: Any, least: str = "1e-6", most: str = "1e6") -> Any:
    """A user's factor, checked unless JAX is tracing it. The bounds are given as the error shows them."""
    single = isinstance(value, Real) or getattr(value, "shape", None) == ()
    valid = single and (is_traced(value) or float(least) <= value <= float(most))
    require(valid, f"{name} must be a factor from {least} to {most}, not {value!r}")
    return value if is_traced(value) else float(value)


def mean_gap(model: Model) -> Any:
    """In seconds, and a checked number unless JAX is tracing it."""
    require("gap" in model.channels, f"a rate needs the channel gap, but there is only {', '.join(model.channels)}")
    gap = model.mean()[model.channels.index("gap")]
    if is_traced(gap):
        return gap
    require(0 < float(gap) < float("inf"), f"the model's mean gap is {float(gap):g} s, so it has no rate to change")
    return float(gap)


def at_rate(model: Model, rate: Any) -> Model:
    """The model played at a mean of `rate` events a second."""
    if keeps_time(model):
        return busier(model, rate * mean_gap(model))
    factor = 1 / (rate * mean_gap(model))
    return _times(model, [factor if name == "gap" else 1.0 for name in model.channels])


def _times(model: Model, factors: list[Any]) -> Scaled:
    if isinstance(model, Scaled):
        return Scaled(model.model, model.factors * jnp.array(factors))
    return Scaled(model, jnp.array(factors))
