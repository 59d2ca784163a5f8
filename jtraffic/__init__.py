"""Fit a small model to one traffic trace, then generate thousands of streams that load a queue as it does."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jtraffic import stats as stats
    from jtraffic.engine.generate import generate as generate
    from jtraffic.engine.stream import stream as stream
    from jtraffic.errors import InputError as InputError
    from jtraffic.fitting.correlation_loss import CorrelationLoss as CorrelationLoss
    from jtraffic.fitting.descent import minimise as minimise
    from jtraffic.fitting.fit import fit as fit
    from jtraffic.fitting.loss import Loss as Loss
    from jtraffic.io.export import export as export
    from jtraffic.io.model_file import load as load
    from jtraffic.io.model_file import save as save
    from jtraffic.io.read import read_trace as read_trace
    from jtraffic.latent.arma import Arma as Arma
    from jtraffic.latent.pole_bank import PoleBank as PoleBank
    from jtraffic.marginals.polynomial import Polynomial as Polynomial
    from jtraffic.marginals.table import Table as Table
    from jtraffic.models.base import Model as Model
    from jtraffic.models.mmpp import markov_arrivals as markov_arrivals
    from jtraffic.models.mmpp import mmpp as mmpp
    from jtraffic.models.slotted import Slotted as Slotted
    from jtraffic.models.transformed import TransformedGaussian as TransformedGaussian
    from jtraffic.models.transformed import tarma as tarma
    from jtraffic.trace import Trace as Trace

# Names load on first use, so that reading a trace or asking for --help does not import JAX.
_HOMES = {
    "Arma": "latent.arma",
    "CorrelationLoss": "fitting.correlation_loss",
    "InputError": "errors",
    "Loss": "fitting.loss",
    "Model": "models.base",
    "PoleBank": "latent.pole_bank",
    "Polynomial": "marginals.polynomial",
    "Slotted": "models.slotted",
    "Table": "marginals.table",
    "Trace": "trace",
    "TransformedGaussian": "models.transformed",
    "export": "io.export",
    "fit": "fitting.fit",
    "generate": "engine.generate",
    "load": "io.model_file",
    "markov_arrivals": "models.mmpp",
    "minimise": "fitting.descent",
    "mmpp": "models.mmpp",
    "read_trace": "io.read",
    "save": "io.model_file",
    "stats": "stats",
    "stream": "engine.stream",
    "tarma": "models.transformed",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jtraffic' has no attribute {name!r}")
    home = import_module(f"jtraffic.{_HOMES[name]}")
    globals()[name] = value = home if _HOMES[name] == name else getattr(home, name)
    return value


def __dir__() -> list[str]:
    return __all__
