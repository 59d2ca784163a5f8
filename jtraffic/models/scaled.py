"""What-if: a model at another rate, size or burstiness."""

import dataclasses
import math
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from jtraffic.engine.noise import Noise
from jtraffic.latent.arma import Arma
from jtraffic.latent.base import Latent
from jtraffic.latent.modulated import Modulated
from jtraffic.latent.pole_bank import PoleBank
from jtraffic.models.base import Model
from jtraffic.models.wrapper import Wrapper
from jtraffic.parameters import is_traced, parameter, require
from jtraffic.process import Columns


class Scaled(Wrapper):
    """A model with each channel multiplied by the absolute value of its factor."""

    factors: Float[Array, " channels"] = parameter()

    def advance(self, plan: Any, state: Any, noise: Noise, steps: int) -> tuple[Any, Columns]:
        state, columns = self.model.advance(plan, state, noise, steps)
        return state, tuple(column * abs(self.factors[index]) for index, column in enumerate(columns))

    def mean(self) -> Float[Array, " channels"]:
        return self.model.mean() * abs(self.factors)

    def variance(self) -> Float[Array, " channels"]:
        return self.model.variance() * self.factors**2

    def summary(self) -> str:
        pairs = zip(self.channels, self.factors.tolist(), strict=True)
        return "; ".join([self.model.summary(), *(f"{name} times {by:.4g}" for name, by in pairs if by != 1)])

    def check(self) -> None:
        require(self.factors.shape == (len(self.channels),), "a scaled model needs a factor for each channel")


def scale(model: Model, *, rate: float = 1.0, size: float = 1.0, burstiness: float = 1.0) -> Model:
    """The model with `rate` times the events a second, `size` times the sizes, and spells `burstiness` times as long.

    Burstiness stretches every time scale of the latent process, counted in events, and leaves each channel's law as it
    is. It needs a family with an ARMA filter or a pole bank.
    """
    require(isinstance(model, Model), f"expected a model, not {type(model).__name__}")
    for name, value in {"rate": rate, "size": size, "burstiness": burstiness}.items():
        valid = (is_traced(value) and name != "burstiness") or (isinstance(value, Real) and 1e-6 <= value <= 1e6)
        require(valid, f"{name} must be a factor from 1e-6 to 1e6, not {value!r}")
    if burstiness != 1:
        parts, tree = jax.tree.flatten(model, is_leaf=lambda part: isinstance(part, Latent))
        require(
            any(isinstance(part, Latent) for part in parts),
            f"burstiness needs a latent process, unlike: {model.summary()}",
        )
        model = jax.tree.unflatten(
            tree, [_stretch(part, burstiness) if isinstance(part, Latent) else part for part in parts]
        )
    factors = {name: by for name, by in (("gap", 1 / rate), ("size", size)) if is_traced(by) or by != 1}
    for name in factors:
        require(name in model.channels, f"there is no {name} to scale: the channels are {', '.join(model.channels)}")
    return Scaled(model, jnp.array([factors.get(name, 1.0) for name in model.channels])) if factors else model


def _stretch(latent: Latent, factor: float) -> Latent:
    """Move each pole and zero by the all-pass map that multiplies long time constants by the factor."""
    shift = (factor - 1) / (factor + 1)

    def moved(roots: np.ndarray) -> np.ndarray:
        return (roots + shift) / (1 + shift * roots)

    if isinstance(latent, Modulated):
        factors = {"factor": _stretch(latent.factor, factor), "carrier": _stretch(latent.carrier, factor)}
        return dataclasses.replace(latent, **factors, period=int(np.clip(round(latent.period * factor), 2, 2**24)))  # type: ignore[arg-type]
    if isinstance(latent, PoleBank):
        lives, turns = np.asarray(latent.pairs, np.float64).reshape(-1, 2).T
        logs = np.log(moved(np.exp(-np.exp(-lives) + 1j * np.pi * scipy.special.expit(turns))))
        pairs = np.stack([-np.log(-logs.real), scipy.special.logit(logs.imag / np.pi)], axis=1)
        return PoleBank(latent.real + math.log(factor) / 2, pairs, latent.weights)
    require(isinstance(latent, Arma), f"burstiness needs an ARMA filter or a pole bank, not {latent.summary()}")
    ar, ma = latent.coefficients()  # type: ignore[attr-defined]
    order = max(len(ar), len(ma) + 1)
    poles, zeros = (
        np.roots(np.pad([1, *side], (0, count - len(side)))) for side, count in ((-ar, order), (ma, order - 1))
    )
    return Arma.from_coefficients(-np.poly(moved(poles)).real[1:], np.atleast_1d(np.poly(moved(zeros))).real[1:])
