"""The transformed-Gaussian family: TARMA, ARTA and CAPP are this one model with different marginals."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import numbers, require
from jtraffic.engine.process import Columns, to_correlation, whole_lags
from jtraffic.engine.xla.compiling import closed_form
from jtraffic.filtering.events import Events
from jtraffic.filtering.scores import side_by_side
from jtraffic.latent.arma import Arma
from jtraffic.latent.banked.process import BankTextured, opens
from jtraffic.latent.base import Latent
from jtraffic.latent.textured.process import Textured
from jtraffic.marginals import law
from jtraffic.marginals.base import Marginal, expansions, variances, why_no_density
from jtraffic.marginals.hermite import expand
from jtraffic.marginals.phase_type import PhaseType
from jtraffic.marginals.polynomial import Polynomial
from jtraffic.marginals.table import Table
from jtraffic.models.base import Model
from jtraffic.models.wrappers.base import Continued
from jtraffic.stats.moments import Order, moment_orders


class TransformedGaussian(Model):
    """A latent Gaussian vector, and for each channel a map from its Gaussian to its values.

    The latent process sets the correlations and the marginals set the laws, neither disturbing the other. Lulls and
    bursts are mirror images in a Gaussian process, so one-sided bursts need the latent process of `jt.fit`.

    Args:
        latent: The Gaussian process, with a column for each channel.
        marginals: A law for each channel.
        channels: Their names.

    Raises:
        InputError: If the three differ in number.
    """

    latent: Latent
    marginals: tuple[Marginal, ...] = eqx.field(converter=tuple)
    channels: tuple[str, ...] = eqx.field(static=True, converter=tuple)

    def __check_init__(self) -> None:
        sizes = self.latent.width, len(self.marginals), len(self.channels)
        require(len(set(sizes)) == 1, "{} latent columns, {} marginals and {} channels do not match".format(*sizes))

    @property
    def endless(self) -> bool:
        return self.latent.endless

    @property
    def granule(self) -> int:
        return self.latent.granule

    def prepare(self, steps: int) -> tuple[Any, ...]:
        return self.latent.prepare(steps), [marginal.prepare() for marginal in self.marginals]

    def start(self, plan: tuple[Any, ...], noise: Noise) -> Any:
        return self.latent.start(plan[0], noise)

    def advance(self, plan: tuple[Any, ...], state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        if not (isinstance(self.latent, BankTextured) and self.latent.opening and "gap" in self.channels):
            state, gaussians = self.latent.advance(plan[0], state, noise.fork(0), steps)
            return state, self._channels_from(plan, gaussians, noise)
        # A stream that starts at a random instant has only a part of its first gap left.
        gap = self.channels.index("gap")
        to_gaps = functools.partial(self.marginals[gap].sample, plan[1][gap], noise=noise.fork(gap + 1))
        left = jnp.where(opens(plan[0], state), (noise.fork(2**8).below(2**16).astype(noise.dtype) + 0.5) / 2**16, 1)
        state, gaussians = self.latent.advance(plan[0], state, noise.fork(0), steps, to_gaps)
        columns = self._channels_from(plan, gaussians, noise)
        return state, (*columns[:gap], columns[gap] * jnp.where(jnp.arange(steps) == 0, left, 1), *columns[gap + 1 :])

    def _channels_from(self, plan: tuple[Any, ...], gaussians: Columns, noise: Noise) -> Columns:
        laws = enumerate(self.marginals)
        return tuple(each.sample(plan[1][at], gaussians[at], noise.fork(at + 1)) for at, each in laws)

    def why_no_filter(self, density: bool) -> str | None:
        return self.latent.why_no_filter(density) or why_no_density(self.marginals if density else ())

    def prior(self) -> Any:
        return self.latent.prior()

    def observe(self, belief: Any, events: Events) -> tuple[Any, Float[Array, " rows"]]:
        channels = zip(self.marginals, events.values.T, events.log_slopes.T, strict=True)
        return self.latent.filter(belief, side_by_side([each.scores(*seen) for each, *seen in channels]), events.count)

    def given(self, belief: Any) -> Model:
        latent, first = self.latent.given(belief)
        return Continued(dataclasses.replace(self, latent=latent), first)

    @closed_form
    def mean(self) -> Float[Array, " channels"]:
        return expansions(self.marginals).mean

    @jax.jit
    def variance(self) -> Float[Array, " channels"]:
        return variances(self.marginals, expansions(self.marginals))

    def correlation(self, lags: Any) -> Float[Array, "lags channels channels"]:
        lags, expanded = whole_lags(lags), expansions(self.marginals)
        covariance = self.latent.covariance(expanded, tuple(range(len(self.channels))), lags)
        return to_correlation(covariance, variances(self.marginals, expanded), lags)

    def joint_moments(self, orders: Any, *, channel: str | None = None, unit: Any = 1.0) -> Float[Array, " orders"]:
        """For each (k, l, h), E[Z[t]^k · Z[t+h]^l], where Z is a channel, by default the first, divided by `unit`.

        A unit near the mean keeps high powers within the range of float32.
        """
        known = channel is None or channel in self.channels
        require(known, f"the model has no channel {channel!r}; it has {', '.join(self.channels)}")
        return self._joint_moments(moment_orders(orders), 0 if channel is None else self.channels.index(channel), unit)

    @eqx.filter_jit
    def _joint_moments(self, orders: tuple[Order, ...], column: int, unit: Any) -> Array:
        # At lag 0 both factors are one value, with the marginal's own randomness in common.
        table = np.array([(k, m, h) if h else (k + m, 0, 0) for k, m, h in orders], np.int32)
        powers, function = np.unique(table[:, :2], return_inverse=True)
        lags, lag = np.unique(table[:, 2], return_inverse=True)
        expanded = expand(jnp.stack([self.marginals[column].cell_means(k) / unit**k for k in powers.tolist()]))
        covariance = self.latent.covariance(expanded, (column,) * len(powers), lags)
        earlier, later = function.reshape(-1, 2).T
        return covariance[lag, later, earlier] + expanded.mean[earlier] * expanded.mean[later]

    def summary(self) -> str:
        kinds = dict.fromkeys("Table" if isinstance(each, Table) else type(each).__name__ for each in self.marginals)
        if isinstance(self.latent, BankTextured | Textured):
            return self.latent.summary()
        return f"transformed Gaussian: {self.latent.summary()}; marginals: {', '.join(kinds)}"


def tarma(*, ar: Any = (), ma: Any = (), polynomial: Any = (0.0, 1.0), channel: str = "value") -> TransformedGaussian:
    """One channel: a polynomial, given from the constant term up, of an ARMA process scaled to unit variance.

    Laner, Svoboda and Rupp, "Parsimonious Network Traffic Modeling By Transformed ARMA Models".

    Args:
        ar: Coefficients of y[t-1], y[t-2] and so on, with the textbook's signs.
        ma: Coefficients of e[t-1], e[t-2] and so on.
        polynomial: Coefficients in the channel's unit, from the constant term up.
        channel: The name of the one channel. Call it "gap" or "size" to feed a queue.

    Returns:
        The model.

    Raises:
        InputError: If the filter is unstable, or a coefficient is no finite number.

    Example:
        >>> import jtraffic as jt
        >>> round(float(jt.tarma(ar=[0.9], polynomial=[1.0, 0.5, 0.1]).mean()[0]), 3)
        1.1
    """
    marginal = Polynomial(numbers("polynomial", polynomial))
    marginal.check()
    return TransformedGaussian(Arma.from_coefficients(ar, ma), (marginal,), (channel,))


def arta(distribution: Any, *, ar: Any = (), ma: Any = (), channel: str = "value") -> TransformedGaussian:
    """One channel with the law of a SciPy distribution or of a sample: F⁻¹(Φ(Y)), where Y is the ARMA process.

    Cario and Nelson, "Autoregressive to anything: Time-series input processes for simulation".

    Args:
        distribution: Anything that `marginal` takes.
        ar: Coefficients of y[t-1], y[t-2] and so on, with the textbook's signs.
        ma: Coefficients of e[t-1], e[t-2] and so on.
        channel: The name of the one channel. Call it "gap" or "size" to feed a queue.

    Returns:
        The model.

    Raises:
        InputError: If the filter is unstable, or the distribution is not one.

    Example:
        >>> import jtraffic as jt, scipy.stats
        >>> round(float(jt.arta(scipy.stats.expon(scale=2), ar=[0.8]).mean()[0]), 2)
        2.0
    """
    return TransformedGaussian(Arma.from_coefficients(ar, ma), (law.marginal(distribution),), (channel,))


def capp(distribution: Any, *, ar: Any = (), ma: Any = (), channel: str = "value") -> TransformedGaussian:
    """One channel with an acyclic phase-type law, a `PhaseType` or a pair (π, D0), whose series the ARMA process picks.

    Kriege and Buchholz, "Traffic Modeling with a Combination of Phase-Type Distributions and ARMA Processes".

    Args:
        distribution: A `PhaseType`, or start probabilities and a generator.
        ar: Coefficients of y[t-1], y[t-2] and so on, with the textbook's signs.
        ma: Coefficients of e[t-1], e[t-2] and so on.
        channel: The name of the one channel. Call it "gap" or "size" to feed a queue.

    Returns:
        The model.

    Raises:
        InputError: If the filter is unstable, or the generator has a cycle.
    """
    if not isinstance(distribution, PhaseType):
        pair = isinstance(distribution, tuple | list) and len(distribution) == 2
        require(pair, f"expected a jt.PhaseType or a pair (pi, D0), not {distribution!r:.80}")
        distribution = PhaseType.from_matrix(*distribution)
    return arta(distribution, ar=ar, ma=ma, channel=channel)
