"""What the compiler may be asked for, and when."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, Literal, TypeVar

import jax
import jax.numpy as jnp

from jtraffic.engine import backend
from jtraffic.engine.parameters import is_traced
from jtraffic.engine.xla import cache

Result = TypeVar("Result")
Level = Literal["full", "quick", "brisk", "hasty"]

_QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_LEVELS: dict[Level, dict[str, Any]] = {
    "full": {},
    # A fit's thousand small loops compile a third sooner.
    "quick": _QUICK,
    # For a program that runs for a second or so: 0.6 of the time to compile, and up to twice as long to run.
    "brisk": _QUICK | {"xla_backend_optimization_level": 1, "xla_cpu_parallel_codegen_split_count": 2},
    # For a program that hardly runs at all.
    "hasty": _QUICK | {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1},
}
# The widest vectors, and matrix products that start no threads.
_ONE_CORE = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}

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
    """`jax.jit` with options for the CPU's compiler, whose work the command line keeps between runs.

    It spares the optimiser in a `one_off` that has few of the unit that the cost `grows_with`. Under another
    transformation, or on another back end, it takes no options. It may decorate a method.
    """

    def __init__(
        self,
        function: Callable[..., Result],
        static_argnums: Sequence[int] = (),
        *,
        grows_with: str | None = "events",
        level: Level = "full",
        one_core: bool = False,
        donate_argnums: Sequence[int] = (),
    ) -> None:
        self._function, self._grows_with, self._level, self._one_core = function, grows_with, level, one_core
        self._static, self._donated = tuple(static_argnums), tuple(donate_argnums)
        self._traceable = jax.jit(function, static_argnums=static_argnums, donate_argnums=donate_argnums)
        self._jits = functools.cache(self._jit)  # not at import, which must start no back end
        self._kept: dict[str, jax.stages.Compiled] = {}
        self._locks: dict[str, threading.Lock] = {}
        functools.update_wrapper(self, function, updated=())

    def __get__(self, instance: Any, owner: Any = None) -> Callable[..., Result]:
        return self if instance is None else functools.partial(self, instance)

    def __call__(self, *arguments: Any) -> Result:
        if is_being_traced(arguments):
            return self._traceable(*arguments)
        return self.for_shapes_of(*arguments)(*arguments)

    def compile(self, *arguments: Any) -> Any:
        """Get ready for a call with arguments of these shapes, and give the shapes of its result."""
        if cache.folder() is None:
            lowered = self._jitted().lower(*arguments)
            lowered.compile()
            return lowered.out_info
        return self._from_cache(arguments).out_info

    def for_shapes_of(self, *arguments: Any) -> Callable[..., Result]:
        """The program for untraced arguments of these shapes and static values. Finding it takes as long as a tile."""
        if cache.folder() is None or any(map(_is_on_a_mesh, jax.tree.leaves(arguments))):
            return self._jitted()
        compiled = self._from_cache(arguments)
        return lambda *given: compiled(*self._dynamic(given))

    def _level_now(self) -> Level:
        return "hasty" if self._grows_with in _few.get() else self._level

    def _jitted(self) -> Any:
        return self._jits(self._level_now()) if backend.is_cpu() else self._traceable

    def _jit(self, level: Level) -> Any:
        options = cpu_options(level, one_core=self._one_core)
        return self._jit_with(self._function, self._static, options) if options else self._traceable

    def _jit_with(self, function: Callable[..., Result], static: Sequence[int], options: dict[str, Any]) -> Any:
        return jax.jit(function, static_argnums=static, donate_argnums=self._donated, compiler_options=options or None)

    def _dynamic(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(None if place in self._static else argument for place, argument in enumerate(arguments))

    def _from_cache(self, arguments: tuple[Any, ...]) -> jax.stages.Compiled:
        level, static = self._level_now(), {place: arguments[place] for place in self._static}
        source = self._function.__module__, self._function.__qualname__
        name = cache.key(source, self._donated, level, self._one_core, static, arguments=self._dynamic(arguments))

        def jitted(label: str) -> Any:
            def bound(*dynamic: Any) -> Result:
                return self._function(*(static.get(place, argument) for place, argument in enumerate(dynamic)))

            bound.__name__ = f"{self._function.__name__}_{label}"
            return self._jit_with(bound, (), cpu_options(level, one_core=self._one_core))

        with self._locks.setdefault(name, threading.Lock()):  # a second thread waits for the first one's work
            if name not in self._kept:
                self._kept[name] = cache.program(name, jitted, self._dynamic(arguments))
        return self._kept[name]


def closed_form(formula: Callable[..., Result]) -> Program[Result]:
    """`jax.jit` for a formula that takes far longer to compile than to run."""
    return Program(formula, grows_with=None, level="hasty")


def _is_on_a_mesh(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf.sharding, jax.sharding.SingleDeviceSharding)


def is_one_off() -> bool:
    return bool(_few.get())


def is_being_traced(*arguments: Any) -> bool:
    """Whether a call is part of a larger JAX program, even if its own arguments are constants."""
    return is_traced((arguments, jnp.zeros(())))


def cpu_options(level: Level, *, one_core: bool = False) -> dict[str, Any]:
    """The options of a level that the installed XLA accepts, since they change between its versions.

    `one_core` is for a program that has a core to itself. Any other back end gets no options.
    """
    if not backend.is_cpu():
        return {}
    options = _LEVELS[level] | (_ONE_CORE if one_core else {})
    if not options or _takes(*options.items()):
        return options
    return {name: value for name, value in options.items() if _takes((name, value))}


@functools.cache
def _takes(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
