"""Events whose kind follows a repeating pattern, such as the frames of a group of pictures."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import einsum, require
from jtraffic.engine.process import Columns, to_correlation, whole_lags
from jtraffic.filtering.events import Events, Start
from jtraffic.filtering.scores import side_by_side
from jtraffic.latent.base import Latent
from jtraffic.marginals.base import Marginal, expansions, variances, why_no_density
from jtraffic.models.base import Model
from jtraffic.models.wrappers.base import Continued

_PERIODS = 16  # over which the evidence for a history's place in the pattern fades


class _InPattern(Start):
    latent: Start
    phase: Float[Array, ""]

    def draw(self, state: tuple[Any, Array], noise: Noise) -> tuple[Any, Array]:
        return self.latent.draw(state[0], noise), jnp.round(self.phase).astype(state[1].dtype)


class Periodic(Model):
    """A background process, and for each channel a marginal for each kind of event.

    `pattern` lists the kinds over one period, and `marginals[channel]` has one entry for each kind, or one for all.
    `columns` has the same layout, and names the column of the latent process that each marginal reads. A stream
    starts at a random place in the pattern, which makes it stationary; the closed forms are averages over that place.
    """

    latent: Latent
    marginals: tuple[tuple[Marginal, ...], ...]
    pattern: tuple[int, ...] = eqx.field(static=True, converter=tuple)
    columns: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    channels: tuple[str, ...] = eqx.field(static=True, converter=tuple)

    @property
    def endless(self) -> bool:
        return self.latent.endless

    @property
    def granule(self) -> int:
        return self.latent.granule

    def prepare(self, steps: int) -> tuple[Any, list[list[Any]]]:
        return self.latent.prepare(steps), [[marginal.prepare() for marginal in row] for row in self.marginals]

    def start(self, plan: Any, noise: Noise) -> tuple[Any, Array]:
        return self.latent.start(plan[0], noise.fork(0)), noise.fork(1).below(len(self.pattern))

    def advance(self, plan: Any, state: tuple[Any, Array], noise: Noise, steps: int) -> tuple[Any, Columns]:
        latent, gaussians = self.latent.advance(plan[0], state[0], noise.fork(0), steps)
        repeated = np.resize(np.array(self.pattern, np.uint8), steps + len(self.pattern))
        kinds = lax.dynamic_slice_in_dim(repeated, state[1], steps)
        columns = []
        for channel, row in enumerate(self.marginals):
            laws = zip(row, plan[1][channel], self.columns[channel], strict=True)
            values, *others = (law.sample(own, gaussians[column], noise.fork(channel + 1)) for law, own, column in laws)
            for kind, other in enumerate(others, 1):
                values = jnp.where(kinds == kind, other, values)
            columns.append(values)
        return (latent, (state[1] + steps % len(self.pattern)) % len(self.pattern)), tuple(columns)

    def why_no_filter(self, density: bool) -> str | None:
        """An event shows only some of the latent process's columns, so it needs no noise for each."""
        return self.latent.why_no_filter(False) or why_no_density(self._flat if density else ())

    def prior(self) -> tuple[Any, Array]:
        """With the evidence that the next event is at each place of the pattern."""
        return self.latent.prior(), jnp.zeros(len(self.pattern))

    def observe(self, belief: tuple[Any, Array], events: Events) -> tuple[Any, Float[Array, " rows"]]:
        """The events are read at the place that suits them and those before them best."""
        period, steps, pattern = len(self.pattern), np.arange(len(events.values)), jnp.array(self.pattern)
        channels = zip(self.marginals, events.values.T, events.log_slopes.T, strict=True)
        by_kind = [side_by_side([marginal.scores(*seen) for marginal in row]) for row, *seen in channels]
        plain = (scores._replace(log_factor=jnp.nan_to_num(scores.log_factor)) for scores in by_kind)
        fits = sum(scores.log_density() for scores in plain) + jnp.zeros(max(self.pattern) + 1)
        fading, places = 1 - 1 / (_PERIODS * period), np.arange(period)
        weights = events.is_real * fading ** jnp.maximum(events.count - 1 - steps, 0)
        folded = jax.ops.segment_sum(lax.stop_gradient(fits) * weights[:, None], steps % period, period)
        at_each_place = folded[places, pattern[(places[:, None] + places) % period]].sum(1)
        evidence = belief[1] * fading**events.count + at_each_place
        kinds = pattern[(evidence.argmax() + steps) % period]

        def own(of_kinds: Array) -> Array:
            return of_kinds[steps % len(of_kinds), jnp.minimum(kinds, of_kinds.shape[1] - 1)]

        seen = side_by_side([jax.tree.map(own, scores) for scores in by_kind])
        columns = jnp.stack([own(jnp.array([row])) for row in self.columns], axis=1)
        inner, log_densities = self.latent.filter(belief[0], seen, events.count, columns)  # type: ignore[call-arg]
        return (inner, jnp.roll(evidence, events.count)), log_densities

    def given(self, belief: tuple[Any, Array]) -> Model:
        return Continued(self, _InPattern(self.latent.given(belief[0])[1], belief[1].argmax().astype(belief[1].dtype)))

    def mean(self) -> Float[Array, " channels"]:
        return self._moments()[0].mean(axis=0)

    def variance(self) -> Float[Array, " channels"]:
        return self._moments()[2]

    def correlation(self, lags: Any) -> Float[Array, "lags channels channels"]:
        lags = whole_lags(lags)
        return self._over_places(self.latent.covariance(expansions(self._flat), sum(self.columns, ()), lags), lags)

    def correlation_by_kind(self, lags: Any) -> Float[Array, "lags marginals marginals"]:
        """Between the marginals, channel by channel and kind by kind, as if every event had a value of each."""
        lags, expanded = whole_lags(lags), expansions(self._flat)
        covariance = self.latent.covariance(expanded, sum(self.columns, ()), lags)
        return to_correlation(covariance, variances(self._flat, expanded), lags)

    @jax.jit
    def _over_places(self, covariance: Float[Array, "lags marginals marginals"], lags: Array) -> Array:
        _, swings, variance = self._moments()
        used, period = jnp.asarray(self._used), len(self.pattern)
        later = (lags[:, None] % period + np.arange(period)) % period
        within = covariance[np.arange(len(lags))[:, None, None, None], used[later][..., None], used[:, None]]
        total = within.mean(axis=1) + einsum("hpi,pj->hij", swings[later], swings) / len(self.pattern)
        return to_correlation(total, variance, lags)

    @jax.jit
    def _moments(self) -> tuple[Float[Array, "period channels"], Float[Array, "period channels"], Array]:
        """The mean at each place, the same less the overall mean, and the overall variance."""
        expanded = expansions(self._flat)
        means = expanded.mean[self._used]
        swings = means - means[0] - (means - means[0]).mean(axis=0)
        return means, swings, (variances(self._flat, expanded)[self._used] + swings**2).mean(axis=0)

    @property
    def _flat(self) -> tuple[Marginal, ...]:
        return tuple(marginal for row in self.marginals for marginal in row)

    @property
    def _used(self) -> np.ndarray:
        """For each place and channel, the index of its marginal in `_flat`."""
        sizes = np.array([len(row) for row in self.marginals])
        return np.cumsum(sizes) - sizes + np.outer(self.pattern, sizes > 1)

    def summary(self) -> str:
        kinds = max(self.pattern) + 1
        return f"periodic: {kinds} kinds of event in a period of {len(self.pattern)}; {self.latent.summary()}"

    def check(self) -> None:
        super().check()
        columns = sum(self.columns, ())
        whole = all(type(index) is int and 0 <= index < 256 for index in (*self.pattern, *columns))
        require(whole and self.pattern, "a pattern and the columns must be lists of small whole numbers")
        sizes = [len(row) for row in self.marginals]
        require(sizes == [len(row) for row in self.columns], "each marginal needs a column")
        require(set(sizes) <= {1, max(self.pattern) + 1}, "each kind needs a marginal")
