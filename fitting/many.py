"""Many traces, a model for each, by one `jax.vmap` of the code that solves the problem of one default fit.

A fit decides as it goes how many problems it has, and of what shape. So each fit runs on a thread of its own, until it
poses a problem or ends. Then all that were posed are solved together, and the fits go on.
"""

import contextvars
import functools
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jtraffic.engine import backend
from jtraffic.engine.parallel import devices, threads
from jtraffic.engine.parameters import count, require
from jtraffic.engine.sizes import ceil_div
from jtraffic.engine.xla.compiling import Program
from jtraffic.errors import InputError
from jtraffic.fitting.default.settings import Settings
from jtraffic.fitting.default.source.model import Problem, Solution, shared_solver, solve
from jtraffic.fitting.fit import fit
from jtraffic.models.base import Model
from jtraffic.recordings import checked_recordings
from jtraffic.trace import Trace

# The fits that are under way at once, for each device. Each holds its training examples, which take about 30 MB.
_ON_A_CPU, _ON_AN_ACCELERATOR = 32, 256
_A_CORE = 4  # problems that a core of a CPU solves side by side

Posed = tuple[Problem, tuple[int, ...], Settings]


def fit_many(traces: Sequence[Trace], *, seed: int = 0, mesh: Mesh | None = None) -> list[Model]:
    """The default fit of each of many traces, by one `jax.vmap` of its descent.

    Each model is what `fit` gives, but for rounding in the descent, whatever the other traces are. Those of traces with
    the same channels go into one `stack`.

    Args:
        traces: The traces. They may differ in length and in channels.
        seed: For the fits' random choices.
        mesh: Devices that share the descent.

    Returns:
        A model for each trace, in order.

    Raises:
        InputError: If a trace cannot be fitted. The error gives its place in the list.
    """
    require(isinstance(traces, list | tuple) and traces, "fit_many takes a list of traces")
    seed, room = count("seed", seed, 0, 2**31 - 1), _ON_A_CPU if backend.is_cpu() else _ON_AN_ACCELERATOR
    room *= devices.device_count(mesh)
    for index, trace in enumerate(traces):
        require(isinstance(trace, Trace), f"trace {index} is a {type(trace).__name__}; jt.read_trace makes a trace")
        with _named(index), warnings.catch_warnings(action="ignore"):  # the fit itself warns
            checked_recordings(trace)

    def fit_one(index: int) -> Model:
        with _named(index):
            return fit(traces[index], seed=seed)

    # Traces of like length train for like numbers of steps, and a batch lasts as long as its longest.
    order, models = sorted(range(len(traces)), key=lambda index: len(traces[index])), dict[int, Model]()
    for batch in (order[first : first + room] for first in range(0, len(order), room)):
        models.update(zip(batch, fit_together([functools.partial(fit_one, i) for i in batch], mesh), strict=True))
    return [models[index] for index in range(len(traces))]


@contextmanager
def _named(index: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"trace {index}: {error}") from None


def fit_together(fits: Sequence[Callable[[], Model]], mesh: Mesh | None) -> list[Model]:
    """On a CPU each core takes a share of its own, so that one's Python runs beside another's descent."""
    cores = threads.cores()
    if not _is_on_cores(mesh):
        return _in_step(fits, mesh, cores)
    shares = min(cores, ceil_div(len(fits), _A_CORE))
    with ThreadPoolExecutor(shares) as pool:
        run = backend.as_here(_in_step)
        parts = [pool.submit(contextvars.copy_context().run, run, fits[at::shares], None, 1) for at in range(shares)]
    return [parts[index % shares].result()[index // shares] for index in range(len(fits))]


def _is_on_cores(mesh: Mesh | None) -> bool:
    return mesh is None and threads.on_host()


def _in_step(fits: Sequence[Callable[[], Model]], mesh: Mesh | None, at_once: int) -> list[Model]:
    running, models = [_Paused(fit) for fit in fits], dict[int, Model]()
    answers: dict[int, Solution | None] = dict.fromkeys(range(len(fits)))
    try:
        while answers:
            with ThreadPoolExecutor(at_once) as pool:
                outcomes = {index: pool.submit(running[index].resume, answers[index]) for index in sorted(answers)}
            by_shape: dict[Any, dict[int, Problem]] = {}
            for index, outcome in outcomes.items():
                if isinstance(found := outcome.result(), Model):
                    models[index] = found
                else:
                    by_shape.setdefault((found[1:], *map(np.shape, jax.tree.leaves(found[0]))), {})[index] = found[0]
            answers = {}
            for (fixed, *_), problems in by_shape.items():
                answers.update(zip(problems, _solved(list(problems.values()), fixed, mesh), strict=True))
    finally:
        for fit in running:
            fit.abandon()
    return [models[index] for index in range(len(fits))]


def solve_many(problems: Problem, totals: tuple[int, ...], settings: Settings) -> Solution:
    """Every array has the problems along its first axis."""
    return jax.vmap(lambda problem: solve(problem, totals, settings))(problems)


_solve_many = Program(solve_many, (1, 2), level="quick", one_core=True)
_compiling = threading.Lock()


def _solved(problems: list[Problem], fixed: tuple[Any, ...], mesh: Mesh | None) -> list[Solution]:
    """An accelerator or a mesh takes all at once. A core of a CPU takes a few at a time."""
    on_cores = _is_on_cores(mesh)
    width = _A_CORE if on_cores else len(problems) + -len(problems) % devices.device_count(mesh)

    def batch(first: int) -> Problem:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *(problems[first:] + problems[-1:] * width)[:width])

    if on_cores:
        with _compiling:  # or each core would
            _solve_many.compile(batch(0), *fixed)
        parts = [jax.device_get(_solve_many(batch(first), *fixed)) for first in range(0, len(problems), width)]
    else:
        parts = [devices.collect(_solve_many(batch(0) if mesh is None else devices.spread(batch(0), mesh), *fixed))]
    rows = [divmod(index, width) for index in range(len(problems))]
    return [jax.tree.map(lambda leaf: leaf[row], parts[part]) for part, row in rows]  # noqa: B023


class _Abandoned(BaseException):
    """Ends a fit whose result is no longer wanted."""


class _Paused:
    """A fit that stops whenever it has a problem to solve."""

    def __init__(self, fit: Callable[[], Model]) -> None:
        self._answers: SimpleQueue[Solution | None] = SimpleQueue()
        self._outcome: Future[Model | Posed] = Future()
        self._thread = threading.Thread(
            target=contextvars.copy_context().run, args=(backend.as_here(self._run), fit), daemon=True
        )

    def resume(self, answer: Solution | None) -> Model | Posed:
        """Run until the fit ends or poses another. The first call starts it, and has no answer to give."""
        self._outcome = Future()
        if answer is None:
            self._thread.start()
        else:
            self._answers.put(answer)
        return self._outcome.result()

    def abandon(self) -> None:
        self._answers.put(None)

    def _run(self, fit: Callable[[], Model]) -> None:
        shared_solver.set(self._ask)
        try:
            model = fit()
        except _Abandoned:
            return
        except Exception as error:
            self._outcome.set_exception(error)
        else:
            self._outcome.set_result(model)

    def _ask(self, *posed: Any) -> Solution:
        self._outcome.set_result(posed)
        if (answer := self._answers.get()) is None:
            raise _Abandoned
        return answer
