"""The one exception that bad input raises."""

from typing import Any


class InputError(ValueError):
    """A trace, a file or an argument cannot be used. The message names the cause and the way out."""


def require(condition: Any, complaint: str) -> None:
    if not condition:
        raise InputError(complaint)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether JAX found no room on its device. It says so only in words, and as either of two types."""
    return isinstance(error, RuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(error)
