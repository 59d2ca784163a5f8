"""The one exception that bad input raises."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """A trace, a file or an argument cannot be used. The message names the cause and the way out."""


def require(condition: Any, complaint: str) -> None:
    if not condition:
        raise InputError(complaint)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether JAX found no room on its device. It says so only in words, and as either of two types."""
    return isinstance(error, RuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(error)


def first_line(error: BaseException) -> str:
    """A library's message without its advice, which is about that library's own options."""
    return str(error).strip().partition("\n")[0][:200]


@contextmanager
def refusing(errors: type[BaseException] | tuple[type[BaseException], ...], complaint: str) -> Iterator[None]:
    """Turn a library's errors into an `InputError`. Its own words take the place of `{reason}` in the complaint."""
    try:
        yield
    except errors as error:
        raise InputError(complaint.replace("{reason}", first_line(error))) from None
