"""Video as scenes: two AR(1) terms, and a chain of scene changes that each last two frames."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from jtraffic.engine.control import loops
from jtraffic.engine.control.recurrence import automaton, autoregression
from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import is_traced, numbers, parameter, require
from jtraffic.engine.process import Columns, at_whole_lags, to_correlation
from jtraffic.engine.xla.fusion import safely_in_one_kernel
from jtraffic.models.base import Model
from jtraffic.models.stochastic_matrix import applied_powers, draw_state

_HERMITE_TERMS = 48
_FAR = 6.0  # standard deviations from zero at which the cut no longer matters


class _Plan(NamedTuple):
    """A term of variance 1 changes by `drifts` times itself and `gains` times its shock, at each frame."""

    drifts: Float[Array, " 2"]
    gains: Float[Array, " 2"]
    spreads: Float[Array, " 4"]
    chance: Float[Array, ""]


class SceneVideo(Model):
    """Within a scene, a frame is `means[0]` plus the two terms. Then come two Gaussian frames, about the other means.

    The terms run on through a change. Frames are cut off at zero unless `signed`, and the closed forms allow for that.
    `poles` holds the inverse tanh of the terms' coefficients, `spreads` the logarithms of the standard deviations of
    the two terms and the two frames, and `change` the logit of the chance that a scene ends at a frame.
    """

    means: Float[Array, " 3"] = parameter(unit=lambda model: jnp.maximum(abs(model.means), model.deviations()))
    poles: Float[Array, " 2"] = parameter()
    spreads: Float[Array, " 4"] = parameter()
    change: Float[Array, ""] = parameter()
    signed: bool = eqx.field(static=True, default=False)
    channels: tuple[str, ...] = eqx.field(static=True, converter=tuple, default=("size",))

    def stationary(self) -> Float[Array, " 3"]:
        """The shares of frames in a scene, and first and second in a change."""
        chance = jax.nn.sigmoid(self.change)
        return jnp.where(np.arange(3) == 0, 1, chance) / (1 + 2 * chance)

    def deviations(self) -> Float[Array, " 3"]:
        """Of each kind of frame, before the cut at zero."""
        spreads = jnp.exp(self.spreads)
        return jnp.append(jnp.hypot(spreads[0], spreads[1]), spreads[2:])

    def prepare(self, steps: int) -> _Plan:
        drifts, gains = -2 * jax.nn.sigmoid(-2 * self.poles), 1 / jnp.cosh(jnp.clip(self.poles, -40, 40))
        return _Plan(drifts, gains, jnp.exp(self.spreads), jax.nn.sigmoid(self.change))

    def start(self, plan: _Plan, noise: Noise) -> tuple[Array, list[Float[Array, "1 1"]]]:
        terms = [noise.fork(index).normal(1) for index in range(2)]
        return draw_state(self.stationary(), noise.fork(2).uniform(1)[0, 0]), terms

    def advance(self, plan: _Plan, state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        *shocks, shock = (noise.fork(branch).normal(steps)[:, 0] for branch in (0, 1, 3))
        first, ends = (state[0], *(term[0, 0] for term in state[1])), noise.fork(2).uniform(steps)[:, 0] < plan.chance
        walk = loops.in_turn_or_at_once(_walk_in_one_kernel, _walk_at_once)
        (kind, *terms), (kinds, swings) = walk(plan, first, (ends, *shocks))
        change = jnp.where(kinds == 1, self.means[1] + plan.spreads[2] * shock, self.means[2] + plan.spreads[3] * shock)
        frames = jnp.where(kinds == 0, self.means[0] + swings, change).astype(noise.dtype)
        return (kind, [term[None, None] for term in terms]), (frames if self.signed else jnp.maximum(frames, 0),)

    def _kinds(self) -> tuple[Array, Array, Array]:
        """Each kind of frame's distance from the cut in standard deviations, and its mean and variance after it."""
        deviations = self.deviations()
        if self.signed:
            return jnp.full_like(deviations, _FAR), self.means, deviations**2
        distance = jnp.clip(self.means / deviations, -_FAR, _FAR)
        kept, density = norm.cdf(distance), norm.pdf(distance)
        gain = density - distance * norm.cdf(-distance)
        means = jnp.maximum(self.means + deviations * gain, 0)
        return distance, means, deviations**2 * jnp.maximum(kept - gain * (distance + gain), 0)

    @jax.jit
    def mean(self) -> Float[Array, " 1"]:
        return jnp.sum(self.stationary() * self._kinds()[1], keepdims=True)

    @jax.jit
    def variance(self) -> Float[Array, " 1"]:
        _, means, variances = self._kinds()
        return jnp.sum(self.stationary() * (variances + (means - self.mean()) ** 2), keepdims=True)

    @at_whole_lags
    def correlation(self, lags: Any) -> Float[Array, "lags 1 1"]:
        lags = abs(lags)
        (distance, means, _), law, chance = self._kinds(), self.stationary(), jax.nn.sigmoid(self.change)
        moves = jnp.zeros((3, 3), law.dtype).at[0, 1].set(chance).at[1, 2].set(1).at[2, 0].set(1)
        moved = applied_powers(moves, law, jnp.stack([means, jnp.zeros_like(means).at[0].set(1)], axis=1), lags)
        of_chain = jnp.sum(moved[:, 0] * law * (means - self.mean()), axis=1)
        both_in_scene = law[0] * (moved[:, 1, 0] + law[0])
        # log|tanh| from the pole's own parameter, as a float32 coefficient near 1 has lost its digits.
        decays = jnp.log1p(-2 * jax.nn.sigmoid(-2 * jnp.maximum(abs(self.poles), 1e-6)))
        powers = jnp.exp(lags[:, None] * decays) * jnp.where((self.poles < 0) & (lags[:, None] % 2 == 1), -1, 1)
        gaussian = jnp.sum(powers * jax.nn.softmax(2 * self.spreads[:2]), axis=1)
        of_scene = self.deviations()[0] ** 2 * _cut_covariance(distance[0], gaussian)
        return to_correlation((of_chain + both_in_scene * of_scene)[:, None, None], self.variance(), lags)

    def summary(self) -> str:
        poles = " and ".join(f"{pole:.5g}" for pole in np.tanh(np.asarray(self.poles, np.float64)))
        return f"scene video: AR coefficients {poles}; a scene lasts {1 / jax.nn.sigmoid(self.change):.4g} frames"

    def check(self) -> None:
        super().check()
        fits = (self.means.shape, self.poles.shape, self.spreads.shape, self.change.shape) == ((3,), (2,), (4,), ())
        require(fits, "scene video needs 3 means, 2 poles, 4 spreads and 1 chance of change")
        require(self.spreads.max() < 43, "a standard deviation is over 1e18: give sizes in a larger unit")


def scene_video(
    *,
    mean: Any,
    ar: Any,
    deviations: Any,
    change: Any,
    change_means: Any,
    change_deviations: Any,
    signed: bool = False,
) -> SceneVideo:
    """Frame sizes as scenes: two AR(1) terms about a mean, and two larger frames at each change of scene.

    A term written X[n] = a·X[n-1] + b·w[n], whose noise has mean μ and variance 1, has the deviation b / √(1 - a²) and
    adds b·μ / (1 - a) to `mean`. The terms run on through a change. The closed forms include the cut at zero.

    Args:
        mean: Of a frame within a scene, in units of size.
        ar: The coefficients of the two terms, between -1 and 1.
        deviations: Their standard deviations.
        change: The chance that a scene ends at a frame.
        change_means: Of the two frames of a change.
        change_deviations: Their standard deviations.
        signed: Whether a frame may be negative. Otherwise it is cut off at zero.

    Returns:
        A model with the one channel `size`.

    Raises:
        InputError: If a value is out of range, or a pair is not two numbers.
    """
    mean, change = numbers("mean", mean), numbers("change", change)
    require(len(mean) == len(change) == 1, "mean and change must be single numbers")
    pairs = {"ar": ar, "deviations": deviations, "change_means": change_means, "change_deviations": change_deviations}
    for name, given in pairs.items():
        pairs[name] = numbers(name, given)
        require(len(pairs[name]) == 2, f"{name} must be two numbers, not {given!r}")
    traced = is_traced((mean, change, pairs))
    xp: Any = jnp if traced else np
    spreads = xp.append(pairs["deviations"], pairs["change_deviations"])
    if not traced:
        require(np.all(abs(pairs["ar"]) < 1), f"ar must lie between -1 and 1 for a stationary process, not {ar!r}")
        require(np.all(spreads >= 0) and spreads.any(), f"standard deviations must be positive or zero, not {spreads}")
        require(0 <= change[0] < 1, f"change is a chance, from 0 to under 1, not {change[0]}")
    chance = xp.maximum(change[0], 1e-20)
    logs = xp.log(xp.maximum(spreads, 1e-8 * spreads.max()))
    means = xp.append(mean, pairs["change_means"])
    return SceneVideo(means, xp.arctanh(pairs["ar"]), logs, xp.log(chance / (1 - chance)), bool(signed))


def _walk(plan: _Plan, first: tuple[Array, ...], drawn: tuple[Array, ...]) -> Any:
    """Step the kind of frame and the two terms. Give the last of each, and each frame's kind and sum of terms."""

    def frame(before: tuple[Array, ...], drawn: tuple[Array, ...]) -> tuple[Any, Any]:
        (kind, *terms), (ends, *shocks) = before, drawn
        one, other = (terms[at] + (plan.drifts[at] * terms[at] + plan.gains[at] * shocks[at]) for at in range(2))
        following = jnp.where(kind == 0, ends, 2 * (kind == 1)).astype(kind.dtype)
        return (following, one, other), (kind, plan.spreads[0] * one + plan.spreads[1] * other)

    return loops.scan(frame, first, drawn)


def _walk_at_once(plan: _Plan, first: tuple[Array, ...], drawn: tuple[Array, ...]) -> Any:
    """`_walk`, in parallel over time."""
    (kind, *terms), (ends, *shocks) = first, drawn
    one, other = (autoregression(plan.drifts[at], terms[at], plan.gains[at] * shocks[at]) for at in range(2))
    from_scene = ends.astype(kind.dtype)
    following = automaton(kind, [from_scene, jnp.full_like(from_scene, 2), jnp.zeros_like(from_scene)])
    kinds = jnp.concatenate([kind[None], following[:-1]])
    return (following[-1], one[-1], other[-1]), (kinds, plan.spreads[0] * one + plan.spreads[1] * other)


@jax.custom_jvp
def _walk_in_one_kernel(plan: _Plan, first: tuple[Array, ...], drawn: tuple[Array, ...]) -> Any:
    return safely_in_one_kernel(_walk, plan, first, drawn)


@_walk_in_one_kernel.defjvp
def _differentiate(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """By the plain loop, since JAX would cut the kernel in two, and either half might ignore an argument."""
    return _walk_in_one_kernel(*primals), jax.jvp(_walk, primals, tangents)[1]


def _cut_covariance(distance: Array, correlation: Array) -> Array:
    """The covariance of max(distance + Y, 0) at two standard Gaussians Y, as a Hermite series.

    From the second on, the coefficients are φ·He_(n-2)/√n!.
    """

    def add_term(carry: Any, n: Array) -> tuple[Any, None]:
        lower, hermite, power, total = carry
        higher = (distance * hermite - jnp.sqrt(n - 2) * lower) / jnp.sqrt(n - 1)
        return (hermite, higher, power * correlation, total + hermite**2 / (n * (n - 1)) * power), None

    start = jnp.zeros_like(distance), norm.pdf(distance), correlation**2, norm.cdf(distance) ** 2 * correlation
    return loops.scan(add_term, start, jnp.arange(2, _HERMITE_TERMS, dtype=distance.dtype))[0][3]
