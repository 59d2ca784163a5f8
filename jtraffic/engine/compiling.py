"""What the compiler may be asked for, and when."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jtraffic.parameters import is_traced


def is_being_traced(*arguments: Any) -> bool:
    """Whether a call is part of a larger JAX program, even if its own arguments are constants."""
    return is_traced((arguments, jnp.zeros(())))


@functools.cache
def quick_options() -> dict[str, Any] | None:
    """Options that compile a fit's thousand small loops a third sooner on a CPU, if this XLA still knows them."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:
        return None
    return options
