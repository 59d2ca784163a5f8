"""Rules between channels that every event keeps: caps, sums, and portions such as the cached tokens of a prompt."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jtraffic.engine import simulated
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import Constant, constant, einsum, require
from jtraffic.engine.process import Columns, to_correlation, whole_lags
from jtraffic.filtering.events import Events
from jtraffic.models.wrappers.base import Reversible
from jtraffic.stats.rules import Cap, Sum


class Ruled(Reversible):
    """Cuts channels of the inner model down to `caps`, and then adds them up to the channels `names`.

    `terms` has the inner channels of each name. A cap is (capped, other, sign, whole), as in `Cap`, and has an entry
    in `limits`. With no caps the figures are closed forms; what a cap changes is measured on streams of a fixed key.
    """

    limits: Constant = constant()
    caps: tuple[tuple[str, str, int, bool], ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    terms: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    @property
    def channels(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.names

    def prepare(self, steps: int) -> tuple[Any, Array]:
        return self.model.prepare(steps), self.limits.value

    def start(self, plan: tuple[Any, Array], noise: Noise) -> Any:
        return self.model.start(plan[0], noise)

    def advance(self, plan: tuple[Any, Array], state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        state, columns = self.model.advance(plan[0], state, noise, steps)
        capped = self._capped(plan[1], columns)
        return state, tuple(sum((capped[name] for name in terms[1:]), capped[terms[0]]) for terms in self.terms)

    def _capped(self, limits: Array, columns: Any) -> Mapping[str, Array]:
        named = dict(zip(self.model.channels, columns, strict=True))
        for _ in range(min(len(self.caps), 3)):  # a cut can lower the room of a channel that was cut before it
            for (capped, other, sign, whole), limit in zip(self.caps, limits, strict=True):
                room = limit.astype(named[other].dtype) + sign * named[other]
                room += jax.lax.stop_gradient(jnp.floor(room) - room) if whole else 0
                named[capped] = jnp.minimum(named[capped], room)
        return named

    def undo(self, events: Events) -> Events:
        """Sums with the fewest terms are used first, which cancels least. A value that a cap cut stands as it is."""
        adding, rows = self._adding, list[int]()
        for row in np.argsort(adding.sum(axis=1), kind="stable"):
            if np.linalg.matrix_rank(adding[[*rows, row]]) > len(rows):
                rows.append(row)
        inverse, used = np.linalg.pinv(adding[rows]).round(5), np.array(rows)
        values = jnp.sum(events.values[:, None, used] * inverse, axis=2)
        return events._replace(values=values, log_slopes=events.log_slopes[:, used[adding[rows].argmax(axis=0)]])

    def mean(self) -> Float[Array, " channels"]:
        return einsum("oi,i->o", self._adding, self._inner_mean())

    def variance(self) -> Float[Array, " channels"]:
        return jnp.diagonal(self._covariance(np.zeros(1, np.int32))[0])

    def correlation(self, lags: Any) -> Float[Array, "lags channels channels"]:
        lags = whole_lags(lags)
        return to_correlation(self._covariance(lags), self.variance(), lags)

    def _covariance(self, lags: Any) -> Float[Array, "lags channels channels"]:
        spread = jnp.sqrt(self._inner_variance() + 1e-36)
        inner = self._capped_correlation(lags) if self.caps else self.model.correlation(lags)
        return einsum("oi,lij,pj->lop", self._adding * spread, inner, self._adding * spread)

    @jax.jit
    def _inner_mean(self) -> Array:
        """Of the inner channels, once capped. It is apart from their variance, which can take long to compile."""
        if not self.caps:
            return self.model.mean()
        free, capped = self._simulated()
        return self.model.mean() + (capped - free).mean(axis=(1, 2))

    @jax.jit
    def _inner_variance(self) -> Array:
        if not self.caps:
            return self.model.variance()
        free, capped = (series.var(axis=(1, 2)) + 1e-36 for series in self._simulated())
        return self.model.variance() * (capped / free)

    @simulated.at_any_lags
    def _capped_correlation(self, lags: Array, distant: bool) -> Array:
        free, capped = self._simulated()
        drivers = simulated.Drivers(free, self.model.correlation(lags)) if distant else None
        return simulated.correlation(capped, lags, drivers)

    def _simulated(self) -> tuple[simulated.Series, simulated.Series]:
        """The inner model's streams, before and after the caps."""
        free = simulated.streams(self.model)
        return free, jnp.stack(list(self._capped(self.limits.value, free).values()))

    @property
    def _adding(self) -> np.ndarray:
        """The matrix that adds the inner channels up to the outer ones."""
        return np.array([[name in terms for name in self.model.channels] for terms in self.terms], np.float32)

    def summary(self) -> str:
        sums = [Sum(name, terms) for name, terms in zip(self.names, self.terms, strict=True) if terms != (name,)]
        caps = [Cap(*cap[:3], limit) for cap, limit in zip(self.caps, np.asarray(self.limits).tolist(), strict=True)]
        return f"{self.model.summary()}; always {', '.join(map(str, [*caps, *sums]))}"

    def check(self) -> None:
        super().check()
        used = {name for terms in self.terms for name in terms} | {name for cap in self.caps for name in cap[:2]}
        require(used <= set(self.model.channels) and all(self.terms), "a rule names a channel that the model lacks")
        require(all(cap[2] in (-1, 1) for cap in self.caps), "the sign of a cap must be 1 or -1")


class Portion(Reversible):
    """The inner model's channel `part` is a fraction from 0 to 1, which this multiplies by the channel `whole`.

    If `tick` is not 0, the product is rounded to the nearest multiple of it that is not over the whole. The part's mean
    and variance, and all correlations, are measured on streams of a fixed key.
    """

    tick: Constant = constant()
    part: str = eqx.field(static=True)
    whole: str = eqx.field(static=True)

    def prepare(self, steps: int) -> tuple[Any, Array]:
        return self.model.prepare(steps), self.tick.value

    def start(self, plan: tuple[Any, Array], noise: Noise) -> Any:
        return self.model.start(plan[0], noise)

    def advance(self, plan: tuple[Any, Array], state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        state, columns = self.model.advance(plan[0], state, noise, steps)
        index = self.channels.index(self.part)
        return state, (*columns[:index], self._part(plan[1], columns), *columns[index + 1 :])

    def _part(self, tick: Array, columns: Sequence[Array] | Array) -> Array:
        fraction, whole = (columns[self.channels.index(name)] for name in (self.part, self.whole))
        exact, step = jnp.clip(fraction, 0, 1) * whole, jnp.where(tick > 0, tick, 1).astype(whole.dtype)
        rounded = jnp.minimum(jnp.round(exact / step), jnp.floor(whole / step)) * step
        # The second term is 0, and passes on the gradient that rounding would lose.
        return jnp.where(tick > 0, jax.lax.stop_gradient(rounded) + (exact - jax.lax.stop_gradient(exact)), exact)

    def undo(self, events: Events) -> Events:
        index, whole = self.channels.index(self.part), events.values[:, self.channels.index(self.whole)]
        whole = jnp.where(whole > 0, whole, 1)
        shares = events.values[:, index] / whole
        return events.with_channel(index, shares, jnp.where((shares > 0) & (shares < 1), -jnp.log(whole), 0))

    @jax.jit
    def mean(self) -> Float[Array, " channels"]:
        part = self._part(self.tick.value, simulated.streams(self.model))
        return self.model.mean().at[self.channels.index(self.part)].set(part.mean())

    @jax.jit
    def variance(self) -> Float[Array, " channels"]:
        part = self._part(self.tick.value, simulated.streams(self.model))
        return self.model.variance().at[self.channels.index(self.part)].set(part.var())

    @simulated.at_any_lags
    def correlation(self, lags: Array, distant: bool) -> Float[Array, "lags channels channels"]:
        inner = simulated.streams(self.model)
        drivers = simulated.Drivers(inner, self.model.correlation(lags)) if distant else None
        series = inner.at[self.channels.index(self.part)].set(self._part(self.tick.value, inner))
        return simulated.of_channels(series, lags, drivers)

    def summary(self) -> str:
        return f"{self.model.summary()}; {self.part} is a portion of {self.whole}"

    def check(self) -> None:
        known = self.part != self.whole and {self.part, self.whole} <= set(self.channels)
        require(known, "a portion needs two different channels of the model")
        require(self.tick.shape == () and np.asarray(self.tick) >= 0, "a portion's tick must be 0 or more")
