"""An envelope that stores no timeline: each block's rates are a transformed ARMA process."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jtraffic.engine.parameters import Constant, Part, constant, einsum, parameter, require
from jtraffic.engine.xla.fusion import stored
from jtraffic.latent.banked import poles
from jtraffic.latent.banked.curves import KNOTS, SCORE, Curves, at_every_score, exact_rates, mean_totals
from jtraffic.latent.banked.poles import FAST, POLES, STATE

STRETCHES = (0.001, 1000)
MOST_SPREAD = 10

_WEIGHT_BITS = 10  # of a quantity's largest weight, which keeps every sum under 2^31


class Plan(NamedTuple):
    """An envelope's numbers as the exact recursion reads them."""

    rates: Float[Array, " poles"]
    weights: Int[Array, "poles quantities quantities"]
    norms: Int[Array, " quantities"]
    fast_norms: Int[Array, " quantities"]
    spread: Float[Array, ""]
    table: Int[Array, "curves scores"]
    gains: Float[Array, " totals"]


class BankEnvelope(Part):
    """A bank of poles gives each block a Gaussian score for each quantity, and curves turn those into its rates.

    `weights[p, i, j]` is what the j-th autoregression of pole p adds to the score of quantity i. Scores are scaled to a
    variance of 1, so weights move variance between time scales and tie quantities together, and leave the law of a
    block's rates nearly as it is. `stretch` multiplies every time scale. Both train.

    `rates` are the poles' own, as `poles` explains, and the five curves are those of `curves`. `spread` multiplies the
    poles that are slower than the trace. `gains` multiply the totals, so that their means stay the trace's.
    """

    weights: Float[Array, "poles quantities quantities"] = parameter()
    stretch: Float[Array, ""] = parameter(unit=lambda envelope: abs(envelope.stretch))
    rates: Constant = constant()
    spread: Constant = constant()
    gains: Constant = constant()
    body: Constant = constant()
    excess: Constant = constant()
    centre: Constant = constant()
    scale: Constant = constant()
    residual: Constant = constant()

    @property
    def curves(self) -> Curves:
        return Curves._make(getattr(self, name).value for name in Curves._fields)

    def pole_rates(self) -> Float[Array, " poles"]:
        """Stretched. No pole gets faster than white noise, unless it already alternates."""
        own = self.rates.value.astype(self.stretch.dtype)
        stretched = own / jnp.clip(abs(self.stretch), *STRETCHES)
        return jnp.where(stretched > jnp.maximum(own, 1), jnp.maximum(own, 1), stretched)

    def loadings(self) -> Float[Array, "poles quantities quantities"]:
        """The weights as they act: scaled to a variance of 1, and then with the spread."""
        norms = lax.rsqrt(jnp.sum(self.weights**2, axis=(0, 2), keepdims=True) + 1e-12)
        spread = jnp.where(np.arange(POLES) < FAST, 1, self.spread.value.astype(self.weights.dtype))
        return self.weights * norms * spread[:, None, None]

    def covariance(self, lags: Float[Array, " lags"]) -> Float[Array, "lags quantities quantities"]:
        """Of the scores, in closed form, at whole lags that are counted in blocks."""
        loadings = self.loadings()
        return einsum("lp,pik,pjk->lij", poles.decay(self.pole_rates(), abs(lags)), loadings, loadings)

    def prepare(self) -> Plan:
        weights = lax.stop_gradient(self.weights).astype(jnp.float32)
        exponents = jnp.frexp(abs(weights).max(axis=(0, 2), keepdims=True) + 1e-12)[1]
        powers = ((127 + _WEIGHT_BITS - exponents) << 23).astype(jnp.int32).view(jnp.float32)
        whole = jnp.round(weights * powers).astype(jnp.int32)
        norms, fast_norms = (whole_root(jnp.sum(w * w, axis=(0, 2), dtype=jnp.int32)) for w in (whole, whole[:FAST]))
        spread, gains = (field.value.astype(jnp.float32) for field in (self.spread, self.gains))
        return Plan(self.pole_rates(), whole, norms, fast_norms, spread, at_every_score(self.curves), gains)

    @jax.jit
    def with_spread(self, factor: Any) -> "BankEnvelope":
        """The envelope with its slow poles multiplied, and with gains that keep the totals' means."""
        wider = dataclasses.replace(self, spread=jnp.minimum(self.spread.value * factor, MOST_SPREAD))
        before, after = (envelope._mean_totals() + 1e-6 for envelope in (self, wider))
        return dataclasses.replace(wider, gains=self.gains.value * before / after)

    def _mean_totals(self) -> Float[Array, " totals"]:
        """Before the gains."""
        variances = jnp.sum(self.loadings() ** 2, axis=2)[:, : self.body.shape[0]]
        return mean_totals(self.curves, *(jnp.sqrt(part.sum(axis=0)) for part in (variances[:FAST], variances[FAST:])))

    def check(self) -> None:
        totals, channels = self.body.shape[0], self.centre.shape[0]
        shapes = [getattr(self, name).shape for name in ("weights", "stretch", "rates", "spread", "gains")]
        expected = [(POLES, totals + channels, totals + channels), (), (POLES,), (), (totals,)]
        shapes += [getattr(self, name).shape for name in Curves._fields]
        expected += [(totals, len(KNOTS))] * 2 + [(channels, len(KNOTS))] * 3
        require(shapes == expected, "an envelope's weights and curves do not fit together")
        rates, gains = np.asarray(self.rates), np.asarray(self.gains)
        require(np.all((rates > 0) & (rates < 2)), "the rates of an envelope's poles must lie between 0 and 2")
        require(0 <= np.asarray(self.spread) <= MOST_SPREAD, f"an envelope's spread must be from 0 to {MOST_SPREAD}")
        require(np.all((gains > 0) & (gains < 1e6)), "an envelope's gains must be positive, and under a million")
        require(np.all(abs(np.concatenate(self.curves)) < 2**15), "an envelope's curves are out of range")
        require(np.all(abs(np.asarray(self.weights)) < 1e6), "an envelope's weights are out of range")


def block_rates(
    plan: Plan, totals: tuple[int, ...], states: Int[Array, "blocks poles quantities"]
) -> tuple[Float[Array, "quantities blocks"], Int[Array, "quantities blocks"]]:
    """Each block's rates, and its scores in `SCORE` units."""
    rounded = stored(coarse, states.reshape(len(states), -1))
    weights, split = plan.weights.transpose(1, 0, 2).reshape(states.shape[2], 1, -1), FAST * states.shape[2]
    parts = slice(split), slice(split, None)
    fast, slow = (stored(_weighted_sums, weights[..., part], rounded[:, part]) for part in parts)
    slow = jnp.round(_divided(slow, plan.norms).astype(jnp.float32) * plan.spread).astype(jnp.int32)
    scores = _divided(fast, plan.norms) + slow
    return exact_rates(plan.table, plan.gains, totals, scores, _divided(fast, plan.fast_norms)), scores


def coarse(states: Int[Array, "..."]) -> Int[Array, "..."]:
    """Round states to `SCORE` units."""
    return jnp.clip(states + STATE // SCORE // 2 >> (STATE // SCORE).bit_length() - 1, -7 * SCORE, 7 * SCORE)


def _weighted_sums(weights: Array, states: Array) -> Int[Array, "quantities blocks"]:
    return jnp.sum(weights * states[None], axis=2, dtype=jnp.int32)


def _divided(sums: Int[Array, "quantities blocks"], norms: Int[Array, " quantities"]) -> Array:
    return (sums + norms[:, None] // 2) // norms[:, None]


def whole_root(square: Int[Array, "..."]) -> Int[Array, "..."]:
    """The nearest whole number to the square root, whatever the last bit of the back end's own. At least 1."""
    root = jnp.round(jnp.sqrt(square.astype(jnp.float32))).astype(jnp.int32)
    root += (square > root * (root + 1)).astype(jnp.int32) - (square <= root * (root - 1)).astype(jnp.int32)
    return jnp.maximum(root, 1)
