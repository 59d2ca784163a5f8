"""Refuse a gradient that would otherwise be zero or wrong in silence."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jtraffic.errors import InputError


def held(where: Any, values: Array) -> Array:
    """The same values, with no gradient in these places."""
    return jnp.where(where, jax.lax.stop_gradient(values), values)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def without_gradient(tree: Any, complaint: str) -> Any:
    """The same arrays. Differentiating through them raises an `InputError` with the complaint."""
    return tree


@without_gradient.defjvp
def _refuse(complaint: str, primals: Any, tangents: Any) -> Any:
    raise InputError(complaint)
