"""What a command shows: text, JSON, and on a terminal a bar for each stage and a line while a program is compiled."""

import json
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import click

from jtraffic.messages import PROGRESS

if TYPE_CHECKING:
    from rich.progress import Progress

_COMPILING = "/jax/core/compile/"  # JAX's events for tracing, lowering and compiling all start so


@contextmanager
def fitting_progress() -> Iterator[Callable[[str, float], None]]:
    """A function that a fit reports to. Its bars stay on a terminal, and elsewhere each stage gets a line."""
    if _is_terminal():
        with _bars(transient=False) as report:
            yield report
        return
    begun: set[str] = set()

    def announce(stage: str, done: float) -> None:
        if stage not in begun:
            begun.add(stage)
            click.echo(f"fitting: {stage}", err=True)

    yield announce


@contextmanager
def passing_progress() -> Iterator[None]:
    """Show what the work within tells `report_progress`, on a terminal only, and clear it at the end."""
    with ExitStack() as stack:
        if _is_terminal():
            stack.callback(PROGRESS.reset, PROGRESS.set(stack.enter_context(_bars(transient=True))))
        yield


def _is_terminal() -> bool:
    from rich.console import Console

    return Console(stderr=True).is_terminal


@contextmanager
def _bars(*, transient: bool) -> Iterator[Callable[[str, float], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    columns = "{task.description:<14}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    # Results go to standard output, which may be a pipe or a file.
    bars = Progress(*columns, console=Console(stderr=True), transient=transient, redirect_stdout=False)
    stages: dict[str, Any] = {}

    def report(stage: str, done: float) -> None:
        if stage not in stages:
            stages[stage] = bars.add_task(stage, total=1.0)
        bars.update(stages[stage], completed=done)

    with bars, _showing_compilation(bars):
        yield report


@contextmanager
def _showing_compilation(bars: "Progress") -> Iterator[None]:
    """JAX reports the start of each step as a scalar, and its end as a duration. Steps nest and overlap."""
    from jax import monitoring

    task, lock, under_way = bars.add_task("compiling", total=None, visible=False), threading.Lock(), 0

    def listener(change: int) -> Callable[..., None]:
        def note(event: str, *_: Any, **__: Any) -> None:
            nonlocal under_way
            if event.startswith(_COMPILING):
                with lock:
                    under_way = max(0, under_way + change)  # a step may have begun before we listened
                    bars.update(task, visible=under_way > 0)

        return note

    began, ended = listener(1), listener(-1)
    monitoring.register_scalar_listener(began)
    monitoring.register_event_duration_secs_listener(ended)
    try:
        yield
    finally:
        monitoring.unregister_scalar_listener(began)
        monitoring.unregister_event_duration_listener(ended)
        bars.update(task, visible=False)


def json_text(result: dict[str, Any]) -> str:
    return json.dumps(finite(result), indent=2, allow_nan=False)


def finite(value: Any) -> Any:
    """JSON has no NaN and no infinity, so they become null."""
    if isinstance(value, dict):
        return {name: finite(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
