"""Many traces, a model for each, by one `jax.vmap` of the code that solves the problem of one default fit.

A fit decides as it goes how many problems it has, and of what shape. So each fit runs on a thread of its own, until it
poses a problem or ends. Then all that were posed are solved together, and the fits go on.
"""

import contextvars
import functools
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from operator import itemgetter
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
_compiling = threading.Lock()

FitOne = Callable[[int], Model]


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
            checked_recordings(trace, is_wide=True)

    def fit_one(index: int) -> Model:
        with _named(index):
            return fit(traces[index], seed=seed)

    # Traces of like length train for like numbers of steps, and a batch lasts as long as its longest.
    order, models = sorted(range(len(traces)), key=lambda index: len(traces[index])), dict[int, Model]()
    for first in range(0, len(order), room):
        models |= _fit_together(fit_one, order[first : first + room], mesh)
    return [models[index] for index in range(len(traces))]


@contextmanager
def _named(index: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"trace {index}: {error}") from None


def _fit_together(fit_one: FitOne, indices: list[int], mesh: Mesh | None) -> dict[int, Model]:
    """On a CPU each core takes a share of its own, so that one's Python runs beside another's descent."""
    if not _is_on_cores(mesh):
        return _in_step(fit_one, indices, mesh, threads.cores())
    shares = min(threads.cores(), ceil_div(len(indices), _A_CORE))
    with ThreadPoolExecutor(shares) as pool:
        parts = [_start(pool, _in_step, fit_one, indices[at::shares], None, 1) for at in range(shares)]
    return {index: model for part in parts for index, model in part.result().items()}


def _is_on_cores(mesh: Mesh | None) -> bool:
    return mesh is None and threads.on_host()


def _start(pool: ThreadPoolExecutor, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Fits wait for work that they give to `threads.submit`, so they must not fill its pool themselves."""
    return pool.submit(contextvars.copy_context().run, backend.as_here(work), *arguments)


def _in_step(fit_one: FitOne, indices: list[int], mesh: Mesh | None, at_once: int) -> dict[int, Model]:
    """None on a fit's queue of problems says that it has ended, and on its queue of answers that it must."""
    turns = threading.Semaphore(at_once)
    posed, answers = ({index: SimpleQueue[Any]() for index in indices} for _ in range(2))

    def ask(index: int, *problem: Any) -> Solution:
        posed[index].put(problem)
        turns.release()
        answer = answers[index].get()
        turns.acquire()
        if answer is None:
            raise CancelledError
        return answer

    def run(index: int) -> Model:
        shared_solver.set(functools.partial(ask, index))
        try:
            with turns:
                return fit_one(index)
        finally:
            posed[index].put(None)

    with ThreadPoolExecutor(len(indices)) as pool:
        try:
            models, running = {index: _start(pool, run, index) for index in indices}, indices
            while running:
                by_shape: dict[Any, dict[int, Problem]] = {}
                for index in running:
                    if (found := posed[index].get()) is None:
                        models[index].result()  # which raises any error now
                    else:
                        problem, *fixed = found
                        by_shape.setdefault((*fixed, *map(np.shape, jax.tree.leaves(problem))), {})[index] = problem
                for (totals, settings, *_), problems in by_shape.items():
                    solutions = _solved(list(problems.values()), totals, settings, mesh)
                    for index, solution in zip(problems, solutions, strict=True):
                        answers[index].put(solution)
                running = [index for index in running if any(index in problems for problems in by_shape.values())]
        finally:
            for queue in answers.values():
                queue.put(None)
    return {index: model.result() for index, model in models.items()}


@functools.partial(Program, static_argnums=(1, 2), level="quick", one_core=True)
def _solve_many(problems: Problem, totals: tuple[int, ...], settings: Settings) -> Solution:
    """Every array has the problems along its first axis."""
    return jax.vmap(lambda problem: solve(problem, totals, settings))(problems)


def _solved(problems: list[Problem], totals: tuple[int, ...], settings: Settings, mesh: Mesh | None) -> list[Solution]:
    """An accelerator or a mesh takes all at once. A core of a CPU takes a few at a time."""
    on_cores, solutions = _is_on_cores(mesh), list[Solution]()
    width = _A_CORE if on_cores else len(problems) + -len(problems) % devices.device_count(mesh)
    for first in range(0, len(problems), width):
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *(problems[first:] + problems[-1:] * width)[:width])
        if on_cores and not first:
            with _compiling:  # or each core would
                _solve_many.compile(batch, totals, settings)
        solved = devices.collect(_solve_many(batch if mesh is None else devices.spread(batch, mesh), totals, settings))
        solutions += [jax.tree.map(itemgetter(row), solved) for row in range(width)]
    return solutions[: len(problems)]
