"""The number of busy servers in an M/G/∞ queue, as load per slot."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jtraffic.engine.control import loops
from jtraffic.engine.noise import GRANULE, Noise
from jtraffic.engine.parameters import is_traced, numbers, parameter, require
from jtraffic.engine.process import Columns, at_whole_lags
from jtraffic.engine.promotion import standard_promotion
from jtraffic.models import busy_servers
from jtraffic.models.base import Model
from jtraffic.models.counting import binomial, poisson, with_slope_of
from jtraffic.models.service import GivenService, Mixture, ParetoService, Service

MAX_BUSY = 1e7  # float32 counts exactly to 2^24

State = tuple[Float[Array, " classes"], Float[Array, " slots"]]


class MGInfinity(Model):
    """Customers arrive at exp(`log_rate`) a slot and stay for their service; each adds exp(`log_scale`) to the load.

    The state counts the customers in each geometric class of the service law, and those with 1, 2, 3 and more slots
    to go, so a slot costs the same however many servers are busy.

    Pareto service is 32 geometric classes. Its mean is right to 0.03%, and its correlations to 0.2% out to a million
    slots. Services of over a billion slots share the slowest class.
    """

    log_rate: Float[Array, ""] = parameter()
    log_scale: Float[Array, ""] = parameter()
    service: Service
    channels: tuple[str, ...] = eqx.field(static=True, converter=tuple, default=("size",))

    def prepare(self, steps: int) -> tuple[Mixture, Array]:
        head, tail, decays = self.service.mixture()
        return Mixture(head * jnp.exp(self.log_rate), tail * jnp.exp(self.log_rate), decays), self.busy()

    def start(self, plan: tuple[Mixture, Array], noise: Noise) -> State:
        """In equilibrium all these counts are independent and Poisson."""
        rates = plan[0]
        means = jnp.append(rates.tail / rates.leaving, jnp.cumsum(rates.head[::-1])[::-1] + rates.tail.sum())
        counts = poisson(noise.uniform(len(means))[:, 0], means)
        return counts[: len(rates.tail)], counts[len(rates.tail) :]

    def advance(self, plan: tuple[Mixture, Array], state: State, noise: Noise, steps: int) -> tuple[State, Columns]:
        rates = plan[0]
        classes, means = len(rates.tail), jnp.append(rates.tail, rates.head)

        def slot(state: State, drawn: tuple[Array, Array]) -> tuple[State, Array]:
            (lingering, timed), (arrivals, uniforms) = state, drawn
            leaving = binomial(uniforms, lingering, rates.leaving)
            if len(timed):  # the order of a service's two parts does not matter, so the geometric one comes first
                timed = jnp.append(timed[1:], leaving.sum()) + arrivals[classes:]
            lingering += arrivals[:classes] - leaving
            return (lingering, timed), lingering.sum() + timed.sum()

        def granule(state: State, first: Array) -> tuple[State, Array]:
            here = noise.after(first)
            arrivals = poisson(here.fork(0).uniform(GRANULE, len(means)), means)
            return loops.scan(slot, state, (arrivals, here.fork(1).uniform(GRANULE, max(classes, 1))[:, :classes]))

        state, busy = loops.scan(granule, state, jnp.arange(0, steps, GRANULE, dtype=jnp.uint32))
        return state, (with_slope_of(busy.ravel(), plan[1]) * jnp.exp(self.log_scale),)

    @jax.jit
    def busy(self) -> Float[Array, ""]:
        """The mean number of busy servers, which is also its variance."""
        return jnp.exp(self.log_rate) * self.service.mixture().excess(np.zeros(1, int))[0]

    def mean(self) -> Float[Array, " 1"]:
        return (self.busy() * jnp.exp(self.log_scale))[None]

    def variance(self) -> Float[Array, " 1"]:
        return (self.busy() * jnp.exp(2 * self.log_scale))[None]

    @at_whole_lags
    def correlation(self, lags: Any) -> Float[Array, "lags 1 1"]:
        excess = self.service.mixture().excess(jnp.append(abs(lags), 0))
        return (excess[:-1] / excess[-1])[:, None, None]

    def summary(self) -> str:
        return f"M/G/∞: {self.busy():.4g} busy servers of {jnp.exp(self.log_scale):.4g} each; {self.service.summary()}"

    def check(self) -> None:
        super().check()
        require(self.log_rate.ndim == self.log_scale.ndim == 0, "rate and scale must be single numbers")
        advice = f"{self.busy():.3g} servers are busy, over {MAX_BUSY:.0e}: lower the rate and raise the scale"
        require(self.busy() <= MAX_BUSY, advice)
        require(abs(self.log_scale) < 43, "the scale must be from 1e-18 to 1e18")


class ParetoMGInfinity(MGInfinity):
    """The same queue for Pareto service, whose streams come from the far faster algorithm of `busy_servers`."""

    @property
    def granule(self) -> int:
        return busy_servers.BLOCK

    def prepare(self, steps: int) -> Any:
        return busy_servers.Rates.of(self.service.mixture().tail * jnp.exp(self.log_rate)), self.busy()

    def start(self, plan: Any, noise: Noise) -> Any:
        return busy_servers.in_equilibrium(plan[0], noise)

    def advance(self, plan: Any, state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        state, busy = busy_servers.advance(plan[0], state, noise, steps)
        return state, (with_slope_of(busy, plan[1]) * jnp.exp(self.log_scale),)

    def check(self) -> None:
        require(isinstance(self.service, ParetoService), "this kind of M/G/∞ model needs Pareto service")
        super().check()


@standard_promotion
def mginf(
    *,
    rate: Any = None,
    scale: Any = None,
    mean: Any = None,
    variance: Any = None,
    hurst: Any = None,
    shape: Any = None,
    service: Any = None,
) -> MGInfinity:
    """Load per slot as the number of busy servers in an M/G/∞ queue.

    Give `rate` and perhaps `scale`, or else `mean` and `variance`; and one of `hurst`, `shape` and `service`.

    A given `service` is rounded up to whole slots. It is exact in its first slots, up to 4,096, and its covariances are
    right to 0.3%, or to 0.003% of the variance if that is more. A law with a peak beyond those slots is refused.

    Args:
        rate: Arrivals a slot.
        scale: The load of a busy server; by default 1.
        mean: Of the load in a slot.
        variance: Of the load in a slot.
        hurst: For Pareto service, (3 - shape) / 2.
        shape: Of Pareto service, from 1.001 to 4.
        service: A frozen SciPy law in slots, or the chances of 1, 2, 3 and more slots.

    Returns:
        A model with the one channel `size`.

    Raises:
        InputError: If the arguments do not go together, or one is out of range.

    Example:
        >>> import jtraffic as jt
        >>> round(float(jt.mginf(rate=2, service=[0.5, 0.5]).mean()[0]), 3)
        3.0
    """
    require(sum(law is not None for law in (hurst, shape, service)) == 1, "give one of hurst, shape and service")
    by_rate = rate is not None and mean is None and variance is None
    by_moments = rate is None and scale is None and mean is not None and variance is not None
    require(by_rate or by_moments, "give either rate, and perhaps scale, or else mean and variance")
    law: Service
    if service is not None:
        law = GivenService.from_law(service)
    elif hurst is not None:
        law = ParetoService(jnp.log(2 - 2 * _within("hurst", hurst, 0.5, 0.9995)))
    else:
        law = ParetoService(jnp.log(_within("shape", shape, 1.001, 4) - 1))
    if by_moments:
        mean, variance = _within("mean", mean, 1e-18, 1e18), _within("variance", variance, 1e-36, 1e36)
        scale = variance / mean
        rate = mean / scale / law.mixture().excess(np.zeros(1, int))[0]
    scale = _within("scale", 1.0 if scale is None else scale, 1e-18, 1e18)
    kind = ParetoMGInfinity if service is None else MGInfinity
    model = kind(jnp.log(_within("rate", rate, 1e-9, 1e18)), jnp.log(scale), law)
    if not is_traced(model):
        model.check()
    return model


def _within(name: str, given: Any, low: float, high: float) -> Any:
    value = numbers(name, given)
    fits = len(value) == 1 and (is_traced(value) or low <= value[0] <= high)
    require(fits, f"{name} must be a number from {low:g} to {high:g}, not {given!r}")
    return value[0]
