"""What the compiler may be asked for, and when."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jtraffic.parameters import is_traced


def is_being_traced(*arguments: Any) -> bool:
    """Whether a call is part of a larger JAX program, even if its own arguments are constants."""
    return is_traced((arguments, jnp.zeros(())))


def quick_options() -> dict[str, Any]:
    """Compile a fit's thousand small loops a third sooner on a CPU."""
    return _known(xla_cpu_use_fusion_emitters=False)


def thread_options() -> dict[str, Any]:
    """For a program that has one core to itself: the widest vectors, and matrix products that start no threads."""
    return _known(
        xla_cpu_prefer_vector_width=512, xla_cpu_experimental_ynn_fusion_type="", xla_cpu_multi_thread_eigen=False
    )


def _known(**options: Any) -> dict[str, Any]:
    """Those that this XLA still takes: its options come and go."""
    return {name: value for name, value in options.items() if _takes(name, value)}


@functools.cache
def _takes(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value})()
    except jax.errors.JaxRuntimeError:
        return False
    return True
