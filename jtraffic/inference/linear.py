"""Models whose latent process is white noise through a linear system, for which the Kalman filter is exact."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jtraffic.engine.control import loops
from jtraffic.engine.noise import GRANULE, Noise
from jtraffic.engine.parameters import einsum, require
from jtraffic.inference.beliefs import Belief, Inferred
from jtraffic.inference.kalman import Rooted, System, run_filter
from jtraffic.inference.scores import Scores, scores_of, side_by_side
from jtraffic.latent.linear import Linear
from jtraffic.latent.mixed import Mixed
from jtraffic.models.periodic import Periodic

MOST_STATES = 512

_DOUBLINGS = 32
_PERIODS = 16  # from which the place in a pattern is read


class LinearBelief(Belief):
    law: Rooted

    def draw(self, state: Any, noise: Noise) -> Any:
        """The filter's state is the leaves of the process's own, end to end."""
        leaves, structure = jax.tree.flatten(state)
        parts = jnp.split(self.law.draw(noise), np.cumsum([leaf.size for leaf in leaves])[:-1])
        return jax.tree.unflatten(structure, [x.reshape(leaf.shape) for x, leaf in zip(parts, leaves, strict=True)])


class PatternBelief(Belief):
    latent: Belief
    phase: Float[Array, ""]

    def draw(self, state: tuple[Any, Array], noise: Noise) -> tuple[Any, Array]:
        return self.latent.draw(state[0], noise), jnp.round(self.phase).astype(state[1].dtype)


def noise_count(latent: Linear | Mixed) -> int:
    """With fewer independent noises than channels, some channels follow from the others, and there is no density."""
    return latent.taps.shape[2] if isinstance(latent, Mixed) else latent.weights.shape[1]


def infer_linear(latent: Linear | Mixed, seen: Scores, columns: Array | None = None) -> Inferred:
    if noise_count(latent) < seen.low.shape[1]:  # a real trace does not keep the tie that such a model expects
        seen = seen._replace(noise=seen.noise + 0.01)
    found = run_filter(_mixed_system(latent) if isinstance(latent, Mixed) else _system(latent), seen, columns)
    return Inferred(LinearBelief(found.last.rooted()), found.log_densities.sum(axis=1))


def infer_periodic(model: Periodic, values: Float[Array, "events channels"]) -> Inferred:
    """Given the place in the pattern that suits the last events best."""
    period, events, pattern = len(model.pattern), len(values), jnp.array(model.pattern)
    by_kind = [
        side_by_side([scores_of(law, x) for law in laws]) for laws, x in zip(model.marginals, values.T, strict=True)
    ]
    recent = np.arange(max(0, events - _PERIODS * period), events)
    fits = sum(scores.log_density()[recent] for scores in by_kind) + jnp.zeros((len(recent), max(model.pattern) + 1))
    folded = jax.ops.segment_sum(fits, recent % period, period)
    places = np.arange(period)
    first = folded[places, pattern[(places[:, None] + places) % period]].sum(axis=1).argmax()
    kinds = pattern[(first + np.arange(events)) % period]

    def own(of_kinds: Array) -> Array:
        return jnp.take_along_axis(of_kinds, jnp.minimum(kinds, of_kinds.shape[1] - 1)[:, None], axis=1)[:, 0]

    seen = side_by_side([jax.tree.map(own, scores) for scores in by_kind])
    columns = jnp.stack([own(jnp.broadcast_to(jnp.array(row), (events, len(row)))) for row in model.columns], axis=1)
    assert isinstance(model.latent, Linear | Mixed)
    found = infer_linear(model.latent, seen, columns)
    return found._replace(belief=PatternBelief(found.belief, ((first + events) % period).astype(values.dtype)))


def _system(latent: Linear) -> System:
    (drift, gain), readout = latent.system(), latent.readout
    copies, states = jnp.eye(readout.shape[1], dtype=gain.dtype), readout[0].size
    _check_size(states)
    shocks = jnp.kron(copies, jnp.outer(gain, gain))
    return System(jnp.kron(copies, drift), shocks, readout.reshape(-1, states), jnp.eye(states, dtype=gain.dtype))


def _mixed_system(latent: Mixed) -> System:
    """The state is each filter's, and then each noise's recent values, the latest last."""
    plan = latent.prepare(GRANULE)
    (lags, columns, noises), order = plan.taps.shape, plan.gain.shape[1]
    filters, kept = columns * order, noises * (lags - 1)
    _check_size(filters + kept)
    from_recent = einsum("ia,mij->iajm", plan.gain, plan.taps[:0:-1]).reshape(filters, kept)
    shift = np.kron(np.eye(noises), np.eye(lags - 1, k=1)) - np.eye(kept)
    drift = block_diag(*plan.drift, jnp.asarray(shift, plan.gain.dtype)).at[:filters, filters:].set(from_recent)
    latest = np.kron(np.eye(noises), (np.arange(lags - 1) == lags - 2)[:, None]).astype(plan.gain.dtype)
    gain = jnp.concatenate([einsum("ia,ij->iaj", plan.gain, plan.taps[0]).reshape(filters, noises), latest])
    readout = jnp.pad(block_diag(*(one.readout[0] for one in latent.filters)), ((0, 0), (0, kept)))
    shocks = einsum("aj,bj->ab", gain, gain)

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        """From the covariance that n steps of shocks leave, and the drift over them, to those of 2n steps."""
        total, drift = carry
        later = total + einsum("ab,bc->ac", drift, total)
        return (total + later + einsum("ac,dc->ad", later, drift), 2 * drift + einsum("ab,bc->ac", drift, drift)), None

    return System(drift, shocks, readout, loops.scan(double, (shocks, drift), length=_DOUBLINGS)[0][0])


def _check_size(states: int) -> None:
    advice = "fit it with fewer channels, a lower order or fewer lags of mixing"
    require(states <= MOST_STATES, f"the model has {states} states, and its filter takes {MOST_STATES}; {advice}")
