"""The options that several commands share."""

import functools
from collections.abc import Callable
from typing import Any

Decorator = Callable[[Any], Any]


def together(*options: Decorator) -> Decorator:
    """One decorator that adds all these options, in this order."""
    return lambda command: functools.reduce(lambda inner, option: option(inner), reversed(options), command)
