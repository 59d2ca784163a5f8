"""Which device runs the work, and so which of the two paths computes it. Nothing else asks JAX for its platform.

A CPU pays for cache misses, and for a fused loop that is run again for each consumer. An accelerator pays for launches,
for waits on the host and for trips to memory. The loops, branches and products of `control` and `xla` have a form for
each, and both give the same streams, to rounding. A model uses those, and never this module.
"""

import functools
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

# JAX counts it in the keys of its traces, so that one path never gets a function that was traced for the other.
_forced = jax.make_user_context(os.environ.get("JTRAFFIC_FORCE_ACCELERATOR") == "1")


def device() -> Any:
    """Where JAX puts work now: the device of `jax.default_device`, or else the first."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def platform() -> str:
    chosen = jax.default_device.value
    return jax.default_backend() if chosen is None else chosen if isinstance(chosen, str) else chosen.platform


def is_cpu() -> bool:
    """Whether the CPU's compiler gets the programs, whichever path they take."""
    return platform() == "cpu"


def is_accelerated() -> bool:
    """Whether work takes the accelerator's path."""
    return _forced.value or not is_cpu()


def forced_accelerator(forced: bool = True) -> AbstractContextManager[None]:
    """Take the accelerator's path on a CPU, in this thread. `JTRAFFIC_FORCE_ACCELERATOR=1` does so for a process."""
    return _forced(forced)


def on_one_path(function: Function) -> Function:
    """For an entry to the engine: all that is traced within is filed under the path that holds at the call."""

    @functools.wraps(function)
    def filed(*arguments: Any, **keywords: Any) -> Any:
        with _forced(is_accelerated()):
            return function(*arguments, **keywords)

    return cast(Function, filed)


def as_here(function: Function) -> Function:
    """The function, for another thread to run with this thread's device, path and precision."""
    chosen, forced, wide = jax.default_device.value, _forced.value, jax.dtypes.canonicalize_dtype(float).itemsize == 8

    def moved(*arguments: Any) -> Any:
        with jax.default_device(chosen), _forced(forced), jax.enable_x64(wide):
            return function(*arguments)

    return cast(Function, moved)


def identity() -> tuple[Any, ...]:
    """All that a compiled program owes to its device and its path."""
    here = device()
    return platform(), here.device_kind, here.id, here.client.platform_version, is_accelerated()


def description() -> str:
    """For people."""
    if is_cpu():
        return "cpu, on the accelerator's path" if is_accelerated() else "cpu"
    return f"{platform()} ({device().device_kind})"


def memory() -> int | None:
    """The bytes that JAX may take on the device, if it says. A CPU does not."""
    return (device().memory_stats() or {}).get("bytes_limit")
