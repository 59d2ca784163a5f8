"""The optimiser loop: Adam on a cosine schedule, many steps to a compiled call."""

import functools
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any, Literal, TypedDict, TypeVar, Unpack, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jtraffic.engine.control import loops
from jtraffic.engine.parameters import count, is_traced, require
from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.sizes import ceil_div
from jtraffic.engine.xla.compiling import cpu_options, is_being_traced
from jtraffic.fitting.losses.base import Term, renew, renewal_intervals
from jtraffic.fitting.trainable import trainable, units, warn_of_moved_laws, without_laws

Tree = TypeVar("Tree")

_CALLS = 20  # how often a descent comes back to report, and to notice Ctrl-C
_MOST_STEPS_A_CALL = 128  # a call's record of the loss has this length, so that any number of steps shares its code
_WARM_UP = optax.linear_schedule(0.0, 1.0, transition_steps=10)
_DECAY = optax.cosine_decay_schedule(1.0, decay_steps=1, alpha=0.01)  # of the share of the steps that is done


def _clip_spikes() -> optax.GradientTransformation:
    """Give gradients in units of the first, and none over three times the usual size.

    The first takes out the loss's own unit. The second is for simulated queues, which now and then give a huge
    gradient that would freeze Adam for a hundred steps.
    """

    def update(slope: Any, norms: tuple[Array, Array], params: Any = None) -> tuple[Any, tuple[Array, Array]]:
        largest = optax.tree.norm([jnp.max(abs(leaf), initial=1e-30) for leaf in jax.tree.leaves(slope)], ord="inf")
        slope = optax.tree.scale(1 / largest, slope)  # whose squares then neither overflow nor vanish
        norm = (largest * optax.tree.norm(slope)).astype(jnp.float32)
        first, usual = norms
        begun = usual > 0
        allowed = jnp.where(begun, jnp.minimum(norm, 3 * usual), norm)
        first, usual = jnp.where(begun, first, norm), jnp.where(begun, 0.9 * usual + 0.1 * allowed, norm)
        factor = jnp.where(norm > 0, (allowed / first) * (largest / norm), 0)
        return jax.tree.map(lambda leaf: (leaf * factor).astype(leaf.dtype), slope), (first, usual)

    return optax.GradientTransformation(lambda _: tuple(jnp.zeros(2, jnp.float32)), update)


_ADAM = optax.chain(_clip_spikes(), optax.scale_by_adam(b2=0.99, eps=1e-12))
_OPTIMISER = optax.apply_if_finite(_ADAM, max_consecutive_errors=2**31 - 1)


class _Options(TypedDict, total=False):
    free: Callable[[Any], Any] | None
    keep_laws: bool
    steps: int
    rate: float
    seed: int
    progress: Callable[[float], None] | None


@overload
def minimise(model: Tree, loss: Term, *, history: Literal[False] = ..., **more: Unpack[_Options]) -> Tree: ...
@overload
def minimise(model: Tree, loss: Term, *, history: Literal[True], **more: Unpack[_Options]) -> tuple[Tree, Array]: ...
@standard_promotion
def minimise(
    model: Tree,
    loss: Term,
    *,
    free: Callable[[Tree], Any] | None = None,
    keep_laws: bool = False,
    steps: int = 500,
    rate: float = 0.03,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
    history: bool = False,
) -> Tree | tuple[Tree, Float[Array, " steps"]]:
    """Lower a loss by gradient descent. This works under `jax.jit` and `jax.vmap`, for many fits at once.

    A step whose gradient is NaN or infinite is skipped. If most are, a warning says so, but not under `jit` or `vmap`.

    Args:
        model: The start: a model, or any pytree of float arrays.
        loss: A `Loss`, or any function of `(model, key)` that gives one number. The key is fresh at each step.
        free: Picks the parts that may move, as in `lambda model: model.latent`. By default all that are `trainable`.
        keep_laws: Whether to leave each channel's law as it is, and train only the latent process, which sets the order
            of events and the ties between channels. Without it, a warning names each fitted law that has moved far.
        steps: The number of steps of Adam.
        rate: About the most that a parameter moves in a step. For one in seconds or bytes, it is a share of its size.
        seed: For the keys that the loss gets.
        progress: Called now and then with the share of the steps that is done.
        history: Whether to return the loss before each step too.

    Returns:
        The new model; with `history`, a pair of it and an array of `steps` losses.

    Raises:
        InputError: If `free` picks nothing that trains, or `steps` or `rate` is not positive.

    Example:
        >>> import jtraffic as jt
        >>> start = jt.tarma(ar=[0.5], polynomial=[0.002, 0.0005], channel="gap")
        >>> model, losses = jt.minimise(start, lambda model, key: (model.mean()[0] - 0.004) ** 2, history=True)
        >>> round(float(model.mean()[0]), 5), losses.shape
        (0.004, (500,))
    """
    steps = count("steps", steps, 1, 2**30)
    positive = isinstance(rate, Real | np.ndarray | jax.Array) and 0 < float(rate) < np.inf
    require(positive, f"rate must be a positive number, not {rate!r}")
    require(callable(loss), f"the loss must be a function of (model, key), not {loss!r:.80}")
    mask = trainable(jax.tree.map(_as_float, model), free)
    moving, frozen = eqx.partition(model, without_laws(mask) if keep_laws else mask)
    require(jax.tree.leaves(moving), "there is nothing to train: no parameter is free")
    moving = jax.tree.map(_as_float, moving)

    key, state, losses = jax.random.key(seed), _OPTIMISER.init(moving), list[Any]()
    nested = is_being_traced(model, loss)
    intervals = [] if nested else renewal_intervals(loss)
    share, room = (steps, steps) if nested else (min(ceil_div(steps, _CALLS), _MOST_STEPS_A_CALL, *intervals), None)
    for first in range(0, steps, share):
        if intervals:
            loss = renew(loss, eqx.combine(moving, frozen), jax.random.fold_in(key, steps + first))
        last = min(first + share, steps)
        span = np.array([first, last, steps], np.int32)
        moving, state, seen = _compiled(nested)(moving, state, frozen, loss, key, span, np.float32(rate), room)
        if history:
            losses.append(seen[: last - first])
        jax.block_until_ready(seen)
        if progress:
            progress(last / steps)
    moved = eqx.combine(moving, frozen)
    if not is_traced((state, moved)):
        _warn_of_skipped(int(state.total_notfinite), steps)
        warn_of_moved_laws(model, moved)
    return (moved, jnp.concatenate(losses)) if history else moved


def _as_float(leaf: Any) -> Any:
    """A number in a user's own pytree is a parameter, even if it is written without a point."""
    number = (eqx.is_array(leaf) or isinstance(leaf, Real)) and jnp.issubdtype(jnp.result_type(leaf), np.number)
    return jnp.asarray(leaf, jnp.result_type(leaf, float)) if number else leaf


def _warn_of_skipped(skipped: int, steps: int) -> None:
    if 2 * skipped > steps:
        outcome = "the model is returned as it was" if skipped == steps else "it may be far from the least loss"
        what = f"the gradient was NaN or infinite in {skipped:,} of {steps:,} steps, so {outcome}"
        advice = "look for a root, a logarithm or a division at zero in the loss, or lower the rate"
        warnings.warn(f"{what}; {advice}", RuntimeWarning, stacklevel=3)


def _descend(
    moving: Any, state: Any, frozen: Any, loss: Term, key: Array, span: Any, rate: Any, room: int | None
) -> tuple[Any, Any, Array]:
    """The steps from `span[0]` up to `span[1]`, of `span[2]` in all, and the loss before each."""

    def evaluate(moving: Any, step: Array) -> Array:
        value = loss(eqx.combine(moving, frozen), jax.random.fold_in(key, step))
        require(jnp.shape(value) == (), f"the loss must give one number, not an array of shape {jnp.shape(value)}")
        return value

    def take_step(step: Array, carry: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
        moving, state, losses = carry
        value, slope = jax.value_and_grad(evaluate)(moving, step)
        sizes = units(eqx.combine(moving, frozen))

        def in_units(tree: Any) -> Any:
            return jax.tree.map(lambda size, leaf: None if leaf is None else leaf * size, sizes, tree)

        direction, state = _OPTIMISER.update(in_units(slope), state)
        done, total = step.astype(rate.dtype), span[2].astype(rate.dtype)
        length = rate * _WARM_UP(done + 1) * _DECAY(done / total)
        moved = optax.apply_updates(moving, optax.tree.scale(-length, in_units(direction)))
        return moved, state, losses.at[step - span[0]].set(value.astype(losses.dtype))

    return loops.fori_loop(span[0], span[1], take_step, (moving, state, jnp.zeros(room or _MOST_STEPS_A_CALL)))


@functools.cache
def _compiled(nested: bool) -> Callable[..., tuple[Any, Any, Array]]:
    """JAX allows options of the compiler only on the outermost compiled call."""
    return eqx.filter_jit(_descend, compiler_options=None if nested else cpu_options("quick"))  # type: ignore[call-overload]
