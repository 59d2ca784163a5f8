"""Fit a small model to one traffic trace, then generate thousands of streams that load a queue as it does."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jtraffic.errors import InputError as InputError
    from jtraffic.io.read import read_trace as read_trace
    from jtraffic.trace import Trace as Trace

# Names load on first use, so that reading a trace or asking for --help does not import JAX.
_HOMES = {
    "InputError": "errors",
    "Trace": "trace",
    "read_trace": "io.read",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jtraffic' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"jtraffic.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
