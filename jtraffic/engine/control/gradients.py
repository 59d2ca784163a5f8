"""Refuse a gradient that would otherwise be zero or wrong in silence."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jtraffic.errors import InputError

Tree = TypeVar("Tree")


def held(where: Any, values: Array) -> Array:
    """The same values, with no gradient in these places."""
    return jnp.where(where, jax.lax.stop_gradient(values), values)


def without_gradient(tree: Tree, complaint: str) -> Tree:
    """The same arrays. Differentiating through them raises an `InputError` with the complaint."""
    return _passed_on(complaint, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _passed_on(complaint: str, tree: Tree) -> Tree:
    return tree


@_passed_on.defjvp
def _refuse(complaint: str, primals: Any, tangents: Any) -> Any:
    raise InputError(complaint)
