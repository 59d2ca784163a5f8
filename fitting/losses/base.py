"""Losses that add and scale."""

import abc
import functools
from collections.abc import Callable
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jtraffic.engine.parameters import Module, is_traced, parameter, require

Term = Callable[[Any, Key[Array, ""]], Float[Array, ""]]


class Loss(Module):
    """How far a model is from a target: a function of `(model, key)` that gives one number.

    Add and subtract losses, plain functions of `(model, key)` and numbers; multiply and divide losses by numbers. To
    write your own, subclass this and define `__call__`.

    Example:
        >>> import jtraffic as jt
        >>> mean, square = (jt.JointMomentLoss.from_targets({(power, 0, 0): 4.0}) for power in (1, 2))
        >>> loss = sum([mean, square]) / 2
        >>> round(float(loss(jt.tarma(polynomial=[2.0]), None)), 3)
        0.125
    """

    __array_ufunc__ = None  # so that a NumPy number on the left hands over to the loss

    @abc.abstractmethod
    def __call__(self, model: Any, key: Key[Array, ""]) -> Float[Array, ""]:
        """The key is fresh at each step of a descent, for losses that simulate."""

    @property
    def renewal_interval(self) -> int | None:
        """If set, `minimise` calls `renewed` before every so many steps."""
        return None

    def renewed(self, model: Any, key: Key[Array, ""]) -> "Loss":
        """The loss brought up to date with the model, by work that cannot be compiled or differentiated."""
        return self if _needs_renewal(self) else renew(self, model, key)

    def __add__(self, other: Term | float) -> "Loss":
        return _Sum((self, _term(other)), (1, 1))

    def __sub__(self, other: Term | float) -> "Loss":
        return _Sum((self, _term(other)), (1, -1))

    def __rsub__(self, other: Term | float) -> "Loss":
        return -self + other

    def __mul__(self, weight: float) -> "Loss":
        require(_is_number(weight), f"a loss can be multiplied by one finite number, not by {weight!r:.80}")
        return _Sum((self,), (weight,))

    def __truediv__(self, divisor: float) -> "Loss":
        valid = _is_number(divisor) and (is_traced(divisor) or divisor != 0)
        require(valid, f"a loss can be divided by one finite number other than 0, not by {divisor!r:.80}")
        return self * (1 / divisor)

    def __neg__(self) -> "Loss":
        return self * -1

    __radd__ = __add__
    __rmul__ = __mul__


class _Sum(Loss):
    terms: tuple[Term | Array, ...]
    weights: Float[Array, " terms"] = parameter()

    def __call__(self, model: Any, key: Any = None) -> Float[Array, ""]:
        values = (term(model, key) if callable(term) else term for term in self.terms)
        return functools.reduce(jnp.add, map(jnp.multiply, self.weights, values))


def renewal_intervals(loss: Term) -> list[int]:
    """Of those terms of a loss that need renewing."""
    return [term.renewal_interval for term in jax.tree.leaves(loss, is_leaf=_needs_renewal) if _needs_renewal(term)]


def renew(loss: Term, model: Any, key: Key[Array, ""]) -> Any:
    return jax.tree.map(lambda x: x.renewed(model, key) if _needs_renewal(x) else x, loss, is_leaf=_needs_renewal)


def _needs_renewal(term: Any) -> bool:
    return isinstance(term, Loss) and term.renewal_interval is not None


def _term(given: Any) -> Term | Array:
    valid = callable(given) or _is_number(given)
    require(valid, f"a loss adds to a loss, a function of (model, key) or a number, not to {given!r:.80}")
    return given if callable(given) else jnp.asarray(given, float)


def _is_number(given: Any) -> bool:
    single = isinstance(given, Real) or (isinstance(given, np.ndarray | jax.Array) and given.ndim == 0)
    return single and (is_traced(given) or bool(np.isfinite(given)))
