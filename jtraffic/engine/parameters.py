"""What every part of a model shares: how its numbers are stored, checked and multiplied."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jtraffic.engine.promotion import relax_methods
from jtraffic.errors import InputError, require

einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
"""Every product of matrices goes through this: a GPU's default, TF32, has too few digits for slow poles."""

_BITS = np.uint32(1) << np.arange(32, dtype=np.uint32)
_MIXED = 0.36  # of a sign's full size: just over what two models against one leave
_CLEAR = 0.9  # the same, for a bit on which all but a twentieth of the weight agrees


if TYPE_CHECKING:

    class Module:
        """mypy does not know converters of fields, and would refuse the lists and numbers that they accept."""

        __dataclass_fields__: ClassVar[dict[str, Any]]

        def __init__(self, *fields: Any, **named: Any) -> None: ...

else:

    class Module(eqx.Module):
        def __init_subclass__(cls, **options: Any) -> None:
            super().__init_subclass__(**options)
            relax_methods(cls)


class Part(Module):
    """A model or a piece of one. Its leaves are float arrays, so `jax.grad` and Optax take it as it is.

    Declare each array field with `parameter()` or `constant()`, and everything else static.
    """

    def check(self) -> None:
        """Raise `InputError` unless the fields make sense. Called on parts that come from a file."""

    def check_arithmetic(self) -> None:
        """Raise `InputError` if averaging or noise has spoilt this part. Called before use, so it must be quick."""

    def saved_fields(self) -> dict[str, Any]:
        """What a model file holds of this part: keywords for its constructor."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value.saved() if isinstance(value, Constant) else value for name, value in fields.items()}


def parameter(*, unit: Callable[[Any], ArrayLike] | None = None, trains: bool = True, **options: Any) -> Any:
    """A field that holds a float array, any finite value of which is valid.

    Args:
        unit: Without it, a change of 1 must be large and one of 0.001 small, as for a logarithm, a logit or a weight.
            For a field in a channel's own unit, it maps the part to the size of a large change.
        trains: False keeps the field out of `trainable`. Its part must then give it no gradient beside the others.
        **options: For `dataclasses.field`, such as a default.
    """
    metadata = {"unit": unit, "trains": trains}
    return eqx.field(converter=_floats, metadata=metadata, **options)


def _floats(value: Any, dtype: Any = float) -> Array:
    """Like `jnp.asarray`, but without compiling a program for each new shape of a NumPy array."""
    if isinstance(value, np.ndarray) and jax.sharding.get_abstract_mesh().empty and not is_traced(jnp.zeros(())):
        return jax.device_put(value.astype(jax.dtypes.canonicalize_dtype(dtype)))
    return jnp.asarray(value, dtype)


def constant() -> Any:
    """A field of numbers that no optimiser may change. It takes an array and holds a `Constant`."""
    return eqx.field(converter=Constant.of)


class Constant(Module):
    """Float32 numbers that no optimiser can change. Read `value` once, in `prepare`.

    A static field would compile anew for each value, and could not be stacked for `vmap`. A plain leaf would shrink
    under weight decay. So the leaf holds each number's bits as signs, which have no gradient and survive any decay.

    In an average of models, a bit on which they disagree is near 0, and counts as a half. The bits of a float rise
    with its logarithm, so that gives about the geometric mean, or 0 between opposite signs. A side with over two thirds
    of the weight wins outright, and noise that is small beside 1 changes nothing.
    """

    signs: Float[Array, "... 32"]

    @classmethod
    def of(cls, value: Any) -> "Constant":
        if isinstance(value, Constant):
            return value
        xp: Any = jnp if is_traced(value) else np
        words = xp.asarray(value, np.float32)[..., None].view(np.uint32)
        return cls(_floats(xp.where(words & xp.broadcast_to(_BITS, (*words.shape[:-1], 32)), 1.0, -1.0)))

    @property
    def value(self) -> Float[Array, "..."]:
        xp: Any = jnp if is_traced(self) else np
        signs = xp.asarray(self.signs)
        least, bits = _MIXED * abs(signs[..., :1]), xp.broadcast_to(_BITS, signs.shape)  # decay shrinks all alike
        words = xp.where(signs > least, bits, xp.where(signs >= -least, bits >> 1, np.uint32(0)))
        words = xp.where(abs(signs[..., -1:]) > least, words, np.uint32(0))
        value = words.sum(axis=-1, dtype=np.uint32, keepdims=True).view(np.float32)[..., 0]
        return _floats(value, np.promote_types(self.signs.dtype, np.float32))

    def value_in_one_pass(self) -> Float[Array, "..."]:
        """`value` by one sum, for which XLA need not store a copy of the signs for each row of a `vmap`.

        It cannot see the signs' own size first, so it misreads an average of unlike fits that decay has also shrunk.
        """
        signs = self.signs.reshape(*self.shape, 2, 16)
        low, high = (jnp.broadcast_to(bits, signs.shape) for bits in np.split(_BITS, 2))
        first, second = jnp.unstack((low * (signs > 0) | high * (abs(signs) > _MIXED)).sum(-1, np.uint32), axis=-1)
        ones, clear = first << 16 >> 16 | second << 16, first >> 16 | second >> 16 << 16
        mean = jnp.where(clear >= _BITS[-1], (ones & clear) + (~clear >> 1), 0)
        return jnp.where(clear > 0, mean, ones).view(jnp.float32)

    def floors(self) -> np.ndarray:
        """For an average of models, numbers below all of theirs, if those are positive. It must not be traced."""
        signs = np.asarray(self.signs, np.float32)
        bits = np.where(signs > _CLEAR * abs(signs[..., :1]), _BITS, np.uint32(0))
        return bits.sum(axis=-1, dtype=np.uint32, keepdims=True).view(np.float32)[..., 0]

    def saved(self) -> np.ndarray:
        sizes, advice = abs(np.asarray(self.signs)), "fit their traces together, or refit one on the other's with init="
        require(np.all(sizes > _MIXED * sizes[..., :1]), f"an average of different fits cannot be saved; {advice}")
        return np.asarray(self)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.signs.shape[:-1]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        with jax.core.eval_context():  # a caller's `jit` may close over the model
            return np.array(self.value, dtype)


def parts_of(tree: Any, kind: Any = Part) -> Iterator[Any]:
    """Every part of a kind in a pytree, each before those within it."""
    if isinstance(tree, kind):
        yield tree
    for child in jax.tree.leaves(tree, is_leaf=lambda child: child is not tree and isinstance(child, kind)):
        if child is not tree and isinstance(child, kind):
            yield from parts_of(child, kind)


def map_parts(change: Callable[[Any], Any], tree: Any, kind: Any) -> Any:
    """The pytree with each outermost part of a kind changed."""
    return jax.tree.map(lambda x: change(x) if isinstance(x, kind) else x, tree, is_leaf=lambda x: isinstance(x, kind))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def numbers(name: str, given: ArrayLike | Any) -> np.ndarray | Array:
    """A user's list of finite numbers, in float64 unless JAX is tracing it."""
    if is_traced(given):
        return jnp.atleast_1d(jnp.asarray(given, float))
    try:
        array = np.atleast_1d(np.asarray(given, np.float64))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a list of numbers, not {given!r}") from None
    require(array.ndim == 1 and np.isfinite(array).all(), f"{name} must be a flat list of finite numbers: {given!r}")
    return array


def count(name: str, given: Any, least: int = 1, most: int = 2**40) -> int:
    """A user's whole number."""
    whole = isinstance(given, int | np.integer) and not isinstance(given, bool)
    require(whole and least <= given <= most, f"{name} must be a whole number from {least} to {most:,}, not {given!r}")
    return int(given)
