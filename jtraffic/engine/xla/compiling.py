"""What the compiler may be asked for, and when."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp

from jtraffic.engine.parameters import is_traced

Result = TypeVar("Result")

# Unoptimised, the default model compiles in a quarter of the time and runs in nine times as much. On `ethernet-2` that
# stops paying at about these sizes.
_FEW = {"streams": 2**12, "events": 3 * 2**20}

_few: ContextVar[frozenset[str]] = ContextVar("few", default=frozenset())


@contextmanager
def one_off(*, streams: float, events: float) -> Iterator[None]:
    """Say that the work within will not be repeated, and how much there is in all. Results change by rounding only."""
    sizes = {"streams": streams, "events": events}
    before = _few.set(frozenset(unit for unit, size in sizes.items() if size <= _FEW[unit]))
    try:
        yield
    finally:
        _few.reset(before)


class Program(Generic[Result]):
    """`jax.jit`, which spares the optimiser in a `one_off` that has few of the unit that the cost `grows_with`.

    With `options` it cannot be called under another transformation.
    """

    def __init__(
        self,
        function: Callable[..., Result],
        static_argnums: Sequence[int] = (),
        *,
        grows_with: str = "events",
        options: Callable[[], dict[str, Any]] = dict,
        donate_argnums: Sequence[int] = (),
    ) -> None:
        @functools.cache  # not at import, which must start no back end
        def jitted(hasty: bool) -> Any:
            chosen = options() | (hasty_options() if hasty else {})
            return jax.jit(
                function, static_argnums=static_argnums, donate_argnums=donate_argnums, compiler_options=chosen or None
            )

        self._jitted, self._grows_with = jitted, grows_with

    def __call__(self, *arguments: Any) -> Result:
        return self._chosen(arguments)(*arguments)

    def lower(self, *arguments: Any) -> jax.stages.Lowered:
        return self._chosen(arguments).lower(*arguments)

    def _chosen(self, arguments: tuple[Any, ...]) -> Any:
        few = self._grows_with in _few.get()
        return self._jitted(few and jax.default_backend() == "cpu" and not is_being_traced(arguments))


def is_one_off() -> bool:
    return bool(_few.get())


def is_being_traced(*arguments: Any) -> bool:
    """Whether a call is part of a larger JAX program, even if its own arguments are constants."""
    return is_traced((arguments, jnp.zeros(())))


def quick_options() -> dict[str, Any]:
    """Compile a fit's thousand small loops a third sooner on a CPU."""
    return _known(xla_cpu_use_fusion_emitters=False)


def brisk_options() -> dict[str, Any]:
    """For a program that runs for a second or so: 0.6 of the time to compile, and up to twice as long to run."""
    return quick_options() | _known(xla_backend_optimization_level=1, xla_cpu_parallel_codegen_split_count=2)


def hasty_options() -> dict[str, Any]:
    """For a program that hardly runs at all."""
    return quick_options() | _known(xla_backend_optimization_level=0, xla_cpu_parallel_codegen_split_count=1)


def thread_options() -> dict[str, Any]:
    """For a program that has one core to itself: the widest vectors, and matrix products that start no threads."""
    return _known(
        xla_cpu_prefer_vector_width=512, xla_cpu_experimental_ynn_fusion_type="", xla_cpu_multi_thread_eigen=False
    )


def _known(**options: Any) -> dict[str, Any]:
    """Keep the options that the installed XLA accepts, since they change between its versions."""
    return {name: value for name, value in options.items() if _takes(name, value)}


@functools.cache
def _takes(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value})()
    except jax.errors.JaxRuntimeError:
        return False
    return True
