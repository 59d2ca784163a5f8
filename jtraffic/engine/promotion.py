"""Keep a user's strict rules of promotion, which are meant for the user's own code, away from ours."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def standard_promotion(function: Function) -> Function:
    """Run a function with NumPy's broadcasting and JAX's standard promotion of types.

    Parts and losses get this on all their methods. A public function that computes in JAX needs it, and so does a
    rule of differentiation, which JAX calls after the function has returned.
    """

    @functools.wraps(function)
    def relaxed(*arguments: Any, **keywords: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **keywords)

    return cast(Function, relaxed)


def relax_methods(kind: type) -> None:
    """Put `standard_promotion` on the public methods that one of our classes defines."""
    if not kind.__module__.startswith("jtraffic."):
        return
    for name, member in list(vars(kind).items()):
        if name.startswith("_") and name != "__call__":
            continue
        if isinstance(member, classmethod):
            setattr(kind, name, classmethod(standard_promotion(member.__func__)))
        elif callable(member) and hasattr(member, "__get__"):
            setattr(kind, name, standard_promotion(member))
