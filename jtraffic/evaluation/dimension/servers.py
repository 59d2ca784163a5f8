"""Several servers behind one first-in, first-out queue, and the time that each event needs from one."""

import functools
import re
from collections.abc import Mapping
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jtraffic.engine.parameters import require
from jtraffic.errors import InputError
from jtraffic.models.base import Model
from jtraffic.naming import spans, tokens
from jtraffic.trace import Trace

MAX_SERVERS = 2**14
Service = Mapping[str, float] | str
Events = Float[np.ndarray, "streams events"]

_CONSTANT = "constant"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def service_weights(model: Model | Trace, service: Service) -> tuple[Float[np.ndarray, " channels"], float]:
    """The seconds for a unit of each channel, and those for every event."""
    require(isinstance(service, str | Mapping), f"service must be a formula or a dictionary, not {service!r}")
    places = {name: index for index, name in enumerate(model.channels) if name != "gap" and name not in model.labels}
    if found := tokens.find_channels(model.channels, model.labels):
        places = {"input": places[found[0]], "output": places[found[1]]} | places
    weights, constant = np.zeros(len(model.channels)), 0.0
    for name, factor in _terms(service) if isinstance(service, str) else service.items():
        valid, known = isinstance(factor, Real) and 0 <= factor < np.inf, [*places, _CONSTANT]
        require(valid, f"the factor of {name} must be 0 or more: {factor!r}")
        require(name in known, f"the service time names {name!r}; choose from {', '.join(known)}")
        if name in places:
            weights[places[name]] += factor
        else:
            constant += factor
    require(constant or weights.any(), "the service time is 0; give a factor above 0")
    return weights, constant


def _terms(formula: str) -> list[tuple[str, float]]:
    terms = []
    for term in re.split(r"(?<![\d.][eE])[+,]", formula):
        if re.fullmatch(rf"\s*{_NUMBER}\s*", term):
            terms.append((_CONSTANT, float(term)))
        elif (span := spans.duration(term)) is not None:
            terms.append((_CONSTANT, span))
        elif match := re.fullmatch(rf"\s*(?P<factor>{_NUMBER})\s*[*·]\s*(?P<name>[^*]+?)\s*", term) or re.fullmatch(
            rf"\s*(?P<name>[^*/=\s][^*/=]*?)\s*(?:(?P<sign>[*/=])\s*(?P<factor>{_NUMBER})\s*)?", term
        ):
            factor, divides = float(match["factor"] or 1), match.groupdict().get("sign") == "/"
            require(factor or not divides, f"the service time divides by 0 in {term.strip()!r}")
            terms.append((match["name"], 1 / factor if divides else factor))
        else:
            raise InputError(f"cannot read {term.strip()!r} in the service time; write 0.05 + 0.0002*input + output/50")
    return terms


def serve(
    gap: Events, service: Events, servers: Int[np.ndarray, " streams"] | int, room: np.ndarray | float = np.inf
) -> tuple[Events, Bool[np.ndarray, "streams events"]]:
    """Each event's seconds in the system, and whether it was dropped. The servers start idle.

    An event is dropped if its service and all the work in the system exceed `room` seconds.
    """
    width = 1 << (int(np.max(servers)) - 1).bit_length()  # which serves many counts with one compilation
    servers, room = np.broadcast_to(servers, len(gap)).astype(np.int32), np.broadcast_to(room, len(gap))
    finite = room.astype(np.float32) if np.isfinite(room).any() else None
    delay = np.asarray(_delays(gap.T.astype(np.float32), service.T.astype(np.float32), servers, finite, width)).T
    return delay, delay < 0


def most_at_once(gap: Events, service: Events) -> Int[np.ndarray, " streams"]:
    """The number of servers with which no event waits."""

    def of_stream(gap: np.ndarray, service: np.ndarray) -> int:
        arrivals = np.cumsum(gap, dtype=np.float64)
        return int(np.max(np.arange(1, len(gap) + 1) - np.searchsorted(np.sort(arrivals + service), arrivals)))

    return np.array([of_stream(*stream) for stream in zip(gap, service, strict=True)])


@functools.partial(jax.jit, static_argnums=4)
def _delays(gap: Array, service: Array, servers: Array, room: Array | None, width: int) -> Array:
    """Kiefer and Wolfowitz's recursion on the servers' sorted backlogs. A dropped event has the delay -1."""
    present = jnp.arange(width, dtype=jnp.int32)[:, None] < servers[None]

    def arrive(backlogs: Array, event: tuple[Array, Array]) -> tuple[Array, Array]:
        backlogs = jnp.maximum(backlogs - event[0][None], 0)
        delay = backlogs[0] + event[1]
        later = jnp.pad(backlogs[1:], ((0, 1), (0, 0)), constant_values=np.inf)
        joined = jnp.minimum(jnp.maximum(backlogs, delay[None]), later)
        if room is None:
            return joined, delay
        fits = jnp.where(present, backlogs, 0).sum(axis=0) + event[1] <= room
        return jnp.where(fits[None], joined, backlogs), jnp.where(fits, delay, -1)

    return lax.scan(arrive, jnp.where(present, 0, np.inf).astype(gap.dtype), (gap, service))[1]
