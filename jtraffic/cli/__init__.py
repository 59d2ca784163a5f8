"""The `jtraffic` command. Commands import heavy libraries inside their functions, so `--help` is instant."""

import atexit
import gc
import os
import signal
import sys
import threading
import warnings
from collections import Counter
from contextlib import ExitStack
from importlib import import_module
from typing import Any

import click

from jtraffic import __version__
from jtraffic.cli.options.device import say_device, spare_the_gpu
from jtraffic.errors import InputError, is_out_of_memory
from jtraffic.messages import ON_COMMAND_LINE, escaped

# The module of this package that defines each command, under the command's name.
_MODULES = {name: name for name in ("describe", "dimension", "generate")}
_MODULES |= dict.fromkeys(["fit", "report", "backtest", "demo"], "fit")
_MODULES |= dict.fromkeys(["models", "mix", "scale", "anonymise"], "models")
_CONTEXT = {"help_option_names": ["-h", "--help"], "max_content_width": 120}


def say(text: object, *, err: bool = False) -> None:
    """Print with control characters escaped, so that text from a user's file cannot steer the terminal."""
    click.echo(escaped(str(text), "\n"), err=err)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_MODULES)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return getattr(import_module(f"jtraffic.cli.{_MODULES[name]}"), name) if name in _MODULES else None

    def resolve_command(self, ctx: click.Context, args: list[str]) -> tuple[Any, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            _warn_of_repeats(command, rest)
            if not any(option.name == "device" for option in command.params):
                spare_the_gpu()
        return name, command, rest

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with ExitStack() as undo:
                _set_up_the_process(undo)
                return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly, as `| head` expects
        except InputError as error:
            message, status = f"error: {error}", 1
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            message, status = f"error: {place}{error.strerror or error}", 1
        except MemoryError:
            message, status = "error: out of memory; use a shorter trace or ask for less", 1
        except KeyboardInterrupt:
            message, status = "interrupted", 128 + signal.SIGINT
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            message, status = "error: the device is out of memory; ask for less, or on a GPU give --device cpu", 1
        say(message, err=True)
        raise click.exceptions.Exit(status)


def _warn_of_repeats(command: click.Command, args: list[str]) -> None:
    """Click keeps the last value of a flag, and says nothing of the others."""
    values, _, order = command.make_parser(click.Context(command, resilient_parsing=True)).parse_args(list(args))
    for option, times in Counter(order).items():
        if times > 1 and isinstance(option, click.Option) and not (option.multiple or option.is_flag):
            flag, last = max(option.opts, key=len), values.get(option.name or "")
            say(f"warning: {flag} is given {times} times, and only the last, {last}, counts", err=True)


def _set_up_the_process(undo: ExitStack) -> None:
    if "numpy" not in sys.modules:  # its matrices are small, and OpenBLAS's idle threads would spin on our cores
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "jax" not in sys.modules:  # JAX would claim three quarters of a card that others may share
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    undo.callback(ON_COMMAND_LINE.reset, ON_COMMAND_LINE.set(True))
    undo.enter_context(warnings.catch_warnings())
    warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}", err=True)
    # Unwind on SIGTERM, which by default would leave half-written temporary files behind.
    if threading.current_thread() is threading.main_thread():
        previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
        undo.callback(signal.signal, signal.SIGTERM, previous)
    # Importing and tracing make many objects that live on, and each collection of garbage would walk them all.
    undo.callback(gc.set_threshold, *gc.get_threshold())
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)  # as would the last one, when Python ends


@click.group(cls=_Commands, result_callback=say_device, context_settings=_CONTEXT)
@click.version_option(__version__, prog_name="jtraffic")
def main() -> None:
    """Fit a small model to one traffic trace, then generate thousands of streams that load a queue as it does."""
