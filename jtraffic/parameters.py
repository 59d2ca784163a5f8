"""What every part of a model shares: how its numbers are stored, checked and multiplied."""

import functools
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jtraffic.errors import InputError

einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
"""Every product of matrices goes through this: a GPU's default, TF32, has too few digits for slow poles."""


if TYPE_CHECKING:

    class Module:
        """mypy does not know converters of fields, and would refuse the lists and numbers that they accept."""

        __dataclass_fields__: ClassVar[dict[str, Any]]

        def __init__(self, *fields: Any, **named: Any) -> None: ...

else:
    Module = eqx.Module


class Part(Module):
    """A model or a piece of one. Its leaves are float arrays, so `jax.grad` and Optax take it as it is."""

    def check(self) -> None:
        """Raise `InputError` unless the fields make sense. Called on parts that come from a file."""


def parameter() -> Any:
    """A field that holds a float array."""
    return eqx.field(converter=lambda value: jnp.asarray(value, float))


def require(condition: Any, complaint: str) -> None:
    if not condition:
        raise InputError(complaint)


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
